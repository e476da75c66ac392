"""How many walks a round has."""

import math
from dataclasses import dataclass

from streamspec.contracts import Matrix
from streamspec_operators._pieces.row_sampler import RowSampler

WALK_BYTES = 640
"""For each walk planned. Up to two are made, since a seed has at least one."""
# The index of the paths' ends has 28 for an entry, and the rows that they hop to 16 · 1.5.
_ENTRY_BYTES = 52
_OVERHEAD = 64_000
_FEWEST_WALKS = 64
_MOST_ROUNDS = 64
_MOST_WALKS = 1 << 22
_MOST_HOPS = 1 << 20  # Beyond those that memory pays for. It bounds the time of a hard case.


@dataclass(frozen=True)
class Room:
    walks: int
    entries: int
    """Of all the rows that the paths end at. Seeds get half, as each has two paths."""

    @staticmethod
    def within(memory: int, matrix: Matrix, walk_bytes: int = WALK_BYTES) -> "Room":
        spare = max(memory - _OVERHEAD - _for_long_rows(matrix), 0)
        walks = min(max(spare // _per_walk(matrix, walk_bytes), 1), _MOST_WALKS)
        return Room(walks, max(memory - _OVERHEAD - walks * walk_bytes, 0) // _ENTRY_BYTES)

    def sampler(self, size: int, power: int, seed: int, purpose: str) -> RowSampler:
        entries = max(self.entries // 2, 1)
        return RowSampler(size, power=power, seed=seed, purpose=purpose, max_entries=entries)

    def refuse(self, longest: int) -> str | None:
        if 4 * longest <= self.entries:
            return None
        return f"a row of {longest:,} entries is too long for the memory; raise --memory"

    def next_size(self, done: float, excess: float, rounds: int, steps: int, passes: int) -> int:
        """Walks for another round, or 0 if it is not worth making.

        `rounds` rounds of `done` walks in all left a margin `excess` times too wide, and `passes`
        are left.
        """
        rounds_left = min(passes // (steps + 1), _MOST_ROUNDS - rounds)
        possible = min(self.walks * rounds_left, (_MOST_HOPS + 2 * self.walks) / steps - done)
        wanted = done * (1.3 * min(excess, 1e6) ** 2 - 1)
        if possible < 1 or (wanted > 2 * possible and done >= min(self.walks, possible / 30)):
            return 0
        return math.ceil(min(max(wanted, done / 2), 30 * done, self.walks, possible))


def memory_for(matrix: Matrix, walks: int = _FEWEST_WALKS, walk_bytes: int = WALK_BYTES) -> int:
    return _OVERHEAD + _for_long_rows(matrix) + walks * _per_walk(matrix, walk_bytes)


def _for_long_rows(matrix: Matrix) -> int:
    return 4 * ((matrix.longest_row or 0) + 1) * _ENTRY_BYTES


def _per_walk(matrix: Matrix, walk_bytes: int) -> int:
    length = (matrix.nnz / max(matrix.rows, 1) if matrix.nnz is not None else 10) + 1
    return walk_bytes + math.ceil(2 * length * _ENTRY_BYTES)

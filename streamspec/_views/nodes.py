"""The node table: ids to dense positions, with each node's row sums."""

import numpy as np
from numpy.typing import NDArray

from streamspec._errors import InputError
from streamspec.contracts import kernel

_ID, _PLACE = 0, 1  # The columns of a slot. A place is the position plus 1, so 0 marks it free.
_OFF_DIAGONAL, _DIAGONAL, _ENTRIES = 0, 1, 2
_MOST_LOAD = 0.75
# While the table grows or is sealed, a slot takes this much with its sums and their copies.
_PEAK_BYTES_PER_SLOT = 64


class NodeTable:
    """Fill it with `tally`, then `seal` it: positions then follow the ids in ascending order."""

    ids: NDArray[np.uint64]
    degree: NDArray[np.float64]
    """The sum of absolute weights off the diagonal."""
    diagonal: NDArray[np.float64]
    entries: NDArray[np.int32]

    def __init__(self, memory: int) -> None:
        self._memory, self._count = memory, 0
        self._slots = np.zeros((0, 2), np.uint64)
        self._sums = np.zeros((0, 3))
        self._resize(256)

    def __len__(self) -> int:
        return self._count

    @property
    def nbytes(self) -> int:
        columns = (self._slots, self.ids, self.degree, self.diagonal, self.entries)
        return sum(column.nbytes for column in columns)

    def tally(
        self, ids: NDArray[np.uint64], weight: NDArray[np.float64], loop: NDArray[np.bool_]
    ) -> None:
        positions, done = np.empty(len(ids), np.int32), 0
        while True:
            found, self._count = _locate(
                self._slots, ids[done:], positions[done:], self._count, len(self._sums)
            )
            if (done := done + found) == len(ids):
                break
            self._resize(len(self._slots) * 3 // 2)
        _add_to_sums(self._sums, positions, weight, loop)

    def seal(self) -> None:
        used = np.flatnonzero(self._slots[:, _PLACE])
        used = used[np.argsort(self._slots[used, _ID])]
        self.ids = self._slots[used, _ID]
        order = self._slots[used, _PLACE].view(np.int64) - 1
        self._slots[used, _PLACE] = np.arange(1, len(used) + 1)
        del used
        self.degree = self._sums[order, _OFF_DIAGONAL]
        self.diagonal = self._sums[order, _DIAGONAL]
        self.entries = self._sums[order, _ENTRIES].astype(np.int32)
        del self._sums

    def positions(self, ids: NDArray[np.uint64]) -> NDArray[np.int32]:
        """The position of each id, or -1 where it is no node."""
        positions = np.empty(len(ids), np.int32)
        _locate(self._slots, ids, positions, self._count, -1)
        return positions

    def _resize(self, slots: int) -> None:
        if slots * _PEAK_BYTES_PER_SLOT > self._memory or slots >= 2**31:
            raise InputError(
                f"The matrix has more than {self._count:,} nodes, and their table does not fit. "
                "Raise --memory: allow 300 bytes a node."
            )
        old, self._slots = self._slots, np.zeros((slots, 2), np.uint64)
        _rehash(old, self._slots)
        del old
        sums, self._sums = self._sums, np.zeros((int(slots * _MOST_LOAD), 3))
        self._sums[: len(sums)] = sums


@kernel
def _slot_of(slots: NDArray[np.uint64], node: np.uint64) -> int:
    """Linear probing, from a multiplicative hash scaled to the size of the table."""
    mixed = node * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
    at = np.int64(((mixed >> np.uint64(32)) * np.uint64(len(slots))) >> np.uint64(32))
    while slots[at, _PLACE] and slots[at, _ID] != node:
        at = at + 1 if at + 1 < len(slots) else np.int64(0)
    return int(at)


@kernel
def _locate(
    slots: NDArray[np.uint64],
    ids: NDArray[np.uint64],
    positions: NDArray[np.int32],
    count: int,
    capacity: int,
) -> tuple[int, int]:
    """Add new ids up to `capacity`, or none if that is negative. Returns (ids done, count)."""
    for i in range(len(ids)):
        at = _slot_of(slots, ids[i])
        if not slots[at, _PLACE] and capacity >= 0:
            if count == capacity:
                return i, count
            count += 1
            slots[at, _ID], slots[at, _PLACE] = ids[i], count
        positions[i] = np.int64(slots[at, _PLACE]) - 1
    return len(ids), count


@kernel
def _rehash(old: NDArray[np.uint64], slots: NDArray[np.uint64]) -> None:
    for i in range(len(old)):
        if old[i, _PLACE]:
            at = _slot_of(slots, old[i, _ID])
            slots[at, _ID], slots[at, _PLACE] = old[i, _ID], old[i, _PLACE]


@kernel
def _add_to_sums(
    sums: NDArray[np.float64],
    positions: NDArray[np.int32],
    weight: NDArray[np.float64],
    loop: NDArray[np.bool_],
) -> None:
    for i in range(len(positions)):
        if loop[i]:
            sums[positions[i], _DIAGONAL] = weight[i]
        else:
            sums[positions[i], _OFF_DIAGONAL] += abs(weight[i])
        sums[positions[i], _ENTRIES] += 1

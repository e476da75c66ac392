"""The node table: ids to dense positions."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamspec._errors import TooLargeError
from streamspec.contracts import kernel, prefetch

_FREE = -1
_IDS_AHEAD = 24
_ROOM_PER_ID = 16
Slots = tuple[NDArray[np.int32], bool]
"""Positions, and whether an id is its own slot. That holds while all ids are small."""
# A node takes an id, two slots and its row sums, and while sorting an index and one copy.
PEAK_BYTES_PER_NODE = 8 + 8 + 20 + 16


class NodeTable:
    """A hash table that holds positions only, and checks them against `ids`."""

    def __init__(self, ids: NDArray[np.uint64], entries: NDArray[np.int32]) -> None:
        self.ids = ids
        self.entries = entries
        """How many entries each node's row has."""
        self._slots = _index(ids, len(ids))

    def __reduce__(self) -> tuple[type, tuple[NDArray[np.uint64], NDArray[np.int32]]]:
        return NodeTable, (self.ids, self.entries)

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def nbytes(self) -> int:
        return self._slots[0].nbytes + self.ids.nbytes + self.entries.nbytes

    def positions(self, ids: NDArray[np.uint64]) -> NDArray[np.int32]:
        """The position of each id, or -1 where it is no node."""
        positions = np.empty(len(ids), np.int32)
        _locate(self._slots, self.ids, len(self.ids), False, ids, positions)
        return positions


@dataclass(frozen=True)
class RowSums:
    degree: NDArray[np.float64]
    """The sum of absolute weights off the diagonal."""
    diagonal: NDArray[np.float64]


class NodeTableBuilder:
    """Finds the nodes of entries that come in any order, and sums their rows."""

    def __init__(self, memory: int) -> None:
        self._most, self._count = min(memory // PEAK_BYTES_PER_NODE, 2**31 - 1), 0
        self._ids, self._entries = np.zeros(0, np.uint64), np.zeros(0, np.int32)
        self._degree, self._diagonal = np.zeros(0), np.zeros(0)
        self._slots: Slots
        self._grow()

    def add(
        self, ids: NDArray[np.uint64], weight: NDArray[np.float64], loop: NDArray[np.bool_]
    ) -> None:
        positions = self._admit(ids)
        _add_to_sums(self._degree, self._diagonal, self._entries, positions, weight, loop)

    def merge(self, ids: NDArray[np.uint64], entries: NDArray[np.int32], sums: RowSums) -> None:
        """The ids are distinct."""
        positions = self._admit(ids)
        self._degree[positions] += sums.degree
        self._diagonal[positions] += sums.diagonal
        self._entries[positions] += entries

    def _admit(self, ids: NDArray[np.uint64]) -> NDArray[np.int32]:
        positions, done = np.empty(len(ids), np.int32), 0
        while True:
            found, self._count = _locate(
                self._slots, self._ids, self._count, True, ids[done:], positions[done:]
            )
            if (done := done + found) == len(ids):
                return positions
            # Room for ids that number the nodes spares hashing them while the table is young.
            direct_room = int(ids.max()) // 2 + 1
            if len(self._ids) < direct_room <= min(_ROOM_PER_ID * len(ids), self._most):
                self._grow(1 << (direct_room - 1).bit_length())
            elif self._count == len(self._ids):
                self._grow()
            else:
                self._slots = _index(self._ids[: self._count], len(self._ids), hashed=True)

    def finish(self) -> tuple[NodeTable, RowSums]:
        """Positions follow the ids in ascending order."""
        slots, direct = self._slots
        del self._slots
        order = slots[slots != _FREE] if direct else None  # Direct slots are in the ids' order.
        del slots
        order = np.argsort(self._ids[: self._count]) if order is None else order
        self._ids = self._ids[order]  # One at a time, so that only one copy is alive.
        self._entries = self._entries[order]
        self._degree = self._degree[order]
        self._diagonal = self._diagonal[order]
        return NodeTable(self._ids, self._entries), RowSums(self._degree, self._diagonal)

    def _grow(self, least: int = 256) -> None:
        if self._count == self._most:
            raise TooLargeError(
                f"The matrix has more than {self._count:,} nodes, and their table does not fit. "
                "Raise --memory: allow 250 bytes a node.",
                by_nodes=True,
            )
        capacity = min(max(2 * self._count, least), self._most)
        for column in (self._ids, self._entries, self._degree, self._diagonal):
            column.resize(capacity, refcheck=False)
        self._slots = _index(self._ids[: self._count], capacity)


def _index(ids: NDArray[np.uint64], capacity: int, *, hashed: bool = False) -> Slots:
    slots = np.full(2 * capacity + 1, _FREE, np.int32)
    direct = not hashed and bool(ids.max(initial=0) < len(slots))
    _insert_all(slots, ids, direct)
    return slots, direct


@kernel
def _slot_of(slots: NDArray[np.int32], known: NDArray[np.uint64], node: np.uint64) -> int:
    """Linear probing, from a multiplicative hash scaled to the size of the table."""
    mixed = (node ^ (node >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    at = np.int64(((mixed >> np.uint64(32)) * np.uint64(len(slots))) >> np.uint64(32))
    while slots[at] != _FREE and known[slots[at]] != node:
        at = at + 1 if at + 1 < len(slots) else np.int64(0)
    return int(at)


@kernel
def _insert_all(slots: NDArray[np.int32], ids: NDArray[np.uint64], direct: bool) -> None:
    for position, node in enumerate(ids):
        slots[node if direct else np.uint64(_slot_of(slots, ids, node))] = position


@kernel
def _locate(
    table: Slots,
    known: NDArray[np.uint64],
    count: int,
    append: bool,
    ids: NDArray[np.uint64],
    positions: NDArray[np.int32],
) -> tuple[int, int]:
    """Returns how many ids were done before one found no room, and how many are known now."""
    slots, direct = table
    for i in range(len(ids)):
        if direct and ids[i] >= np.uint64(len(slots)):
            if append:
                return i, count
            positions[i] = _FREE
            continue
        at = ids[i] if direct else np.uint64(_slot_of(slots, known, ids[i]))
        if append and slots[at] == _FREE:
            if count == len(known):
                return i, count
            slots[at], known[count] = count, ids[i]
            count += 1
        positions[i] = slots[at]
    return len(ids), count


@kernel
def _add_to_sums(
    degree: NDArray[np.float64],
    diagonal: NDArray[np.float64],
    entries: NDArray[np.int32],
    positions: NDArray[np.int32],
    weight: NDArray[np.float64],
    loop: NDArray[np.bool_],
) -> None:
    for i in range(len(positions)):
        at, coming = np.uint32(positions[i]), positions[min(i + _IDS_AHEAD, len(positions) - 1)]
        prefetch(degree, coming)
        prefetch(entries, coming)
        if loop[i]:
            diagonal[at] += weight[i]
        else:
            degree[at] += abs(weight[i])
        entries[at] += 1

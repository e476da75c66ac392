"""Updates in columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts._names import Names, texts_of


@dataclass(frozen=True)
class Groups:
    """A column of names for --group-by: update i belongs to the group `names[codes[i]]`.

    A name may be listed twice, or go unused.

    >>> import numpy as np
    >>> groups = Groups(np.int32([1, 0, 1]), ["east", "west"])
    >>> [groups.names[code] for code in groups.codes]
    ['west', 'east', 'west']
    """

    codes: NDArray[np.int32]
    names: Sequence[str]

    def __getitem__(self, which: slice | NDArray[Any]) -> "Groups":
        return Groups(self.codes[which], self.names)


@dataclass(frozen=True)
class Batch:
    """Updates `(src, dst, weight, time)` as columns of equal length.

    `src` and `dst` are uint64 ids made by `node_ids`, except in the tile layouts, where they are
    int32 positions. Weights are finite. `time` is seconds since 1970, NaN for an update without
    one, or None if no update has one.

    >>> import numpy as np
    >>> from streamspec.contracts import node_ids
    >>> batch = Batch(node_ids([1, 2, 3]), node_ids([2, 3, 1]), np.array([1.0, 0.5, -1.0]))
    >>> batch[batch.weight > 0].dst.tolist()
    [2, 3]
    """

    src: NDArray[Any]
    dst: NDArray[Any]
    weight: NDArray[np.float64]
    time: NDArray[np.float64] | None = None
    _order: NDArray[np.int64] | None = field(default=None, kw_only=True)
    """Where in an `ordered` log each update lies. Only the core sets it and reads it."""
    groups: Groups | None = field(default=None, kw_only=True)
    """Set by a source that is given `ReadOptions.group_by`."""
    names: Names | None = field(default=None, kw_only=True, compare=False, repr=False)
    """Set by a source if `ReadOptions.names` asks for it: how the feed spelled these ids."""
    vectors: NDArray[np.float64] | None = field(default=None, kw_only=True)
    """If set, each update appends the dense row at its place here, and has no ids or weight."""

    @staticmethod
    def of_vectors(
        vectors: NDArray[np.float64], time: NDArray[np.float64] | None = None
    ) -> "Batch":
        """Dense rows of finite numbers, for a source whose `Description` has their `width`."""
        ids = np.zeros(len(vectors), np.uint64)
        return Batch(ids, ids, np.ones(len(vectors)), time, vectors=vectors)

    def __len__(self) -> int:
        return len(self.src)

    def __getitem__(self, which: slice | NDArray[Any]) -> "Batch":
        time = None if self.time is None else self.time[which]
        order = None if self._order is None else self._order[which]
        columns = self.src[which], self.dst[which], self.weight[which], time
        groups = self.groups and self.groups[which]
        vectors = None if self.vectors is None else self.vectors[which]
        return Batch(*columns, _order=order, groups=groups, names=self.names, vectors=vectors)

    def with_sides_apart(self) -> "Batch":
        """The same updates in a bipartite graph, where the top bit of an id marks a target.

        A second call changes nothing, so a topic that was published this way reads the same.
        Only the built-in connectors need this, since the core applies --bipartite to any source.
        """
        side = np.uint64(1 << 63)
        return self.with_ids(self.src & ~side, self.dst | side)

    def with_ids(self, src: NDArray[np.uint64], dst: NDArray[np.uint64]) -> "Batch":
        """The same updates under other ids, which keep the names of those that they replace."""
        if (names := self.names) is not None:
            old, new = np.concatenate([self.src, self.dst]), np.concatenate([src, dst])
            if (old != new).any():
                new, first = np.unique(new, return_index=True)
                names = Names([(new, texts_of(names, old[first]))])
        return replace(self, src=src, dst=dst, names=names)

    @staticmethod
    def concatenate(batches: Sequence["Batch"]) -> "Batch":
        """The updates of `batches` in order; of no batches, an empty one."""
        if not batches:
            return Batch(np.empty(0, np.uint64), np.empty(0, np.uint64), np.empty(0))
        times = [np.full(len(b), np.nan) if b.time is None else b.time for b in batches]
        orders = [b._order for b in batches if b._order is not None]
        names = dict.fromkeys(b.names for b in batches if b.names is not None)
        vectors = [b.vectors for b in batches if b.vectors is not None and len(b)]
        return Batch(
            np.concatenate([b.src for b in batches]),
            np.concatenate([b.dst for b in batches]),
            np.concatenate([b.weight for b in batches]),
            np.concatenate(times) if any(b.time is not None for b in batches) else None,
            _order=np.concatenate(orders) if len(orders) == len(batches) else None,
            groups=_joined([b.groups for b in batches if len(b)]),
            names=Names(part for each in names for part in each.parts) if names else None,
            vectors=np.concatenate(vectors) if vectors else None,
        )


def _joined(columns: Sequence[Groups | None]) -> Groups | None:
    names: list[str] = []
    codes = []
    for column in columns:
        if column is None:
            return None
        codes.append(column.codes + len(names))
        names += column.names
    return Groups(np.concatenate(codes), names) if codes else None

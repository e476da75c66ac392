"""Whole rows of a sparse matrix, by 64-bit id."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Batch, kernel
from streamspec_operators._spectrum import Floats

Ids = NDArray[np.uint64]
Ints = NDArray[np.int64]


@dataclass(frozen=True)
class Rows:
    """Rows in compressed form, as in CSR.

    Row `ids[i]` has the Euclidean norm `norms[i]`. Its entries are `cols` and `values` at
    `starts[i]:starts[i + 1]`.

    >>> import numpy as np
    >>> from streamspec.contracts import Batch, node_ids
    >>> rows = Rows.of(Batch(node_ids([1, 1, 2]), node_ids([5, 6, 5]), np.array([3.0, 4.0, 2.0])))
    >>> rows.ids.tolist(), rows.lengths.tolist(), rows.norms.tolist()
    ([1, 2], [2, 1], [5.0, 2.0])
    """

    ids: Ids
    norms: Floats
    starts: Ints
    cols: Ids
    values: Floats

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def lengths(self) -> Ints:
        """How many entries each row has."""
        return np.diff(self.starts)

    @staticmethod
    def of(batch: Batch) -> "Rows":
        """The rows of a batch in the layout ROWS. They share its arrays, which `take` copies."""
        src, cols, values = map(np.ascontiguousarray, (batch.src, batch.dst, batch.weight))
        starts = row_starts(src)
        return Rows(src[starts[:-1]], _norms(starts, values), starts, cols, values)

    @staticmethod
    def concatenate(parts: Sequence["Rows"]) -> "Rows":
        """A copy of the rows of all parts, in order."""
        parts = parts or [Rows.of(Batch.concatenate([]))]
        return Rows(
            np.concatenate([part.ids for part in parts]),
            np.concatenate([part.norms for part in parts]),
            np.cumsum(np.concatenate([[0], *(part.lengths for part in parts)]), dtype=np.int64),
            np.concatenate([part.cols for part in parts]),
            np.concatenate([part.values for part in parts]),
        )

    def take(self, which: NDArray[Any]) -> "Rows":
        """A copy of the rows at the positions `which`."""
        first = self.starts[which]
        lengths = self.starts[which + 1] - first
        starts = np.cumsum(np.append(0, lengths))
        at = np.repeat(first - starts[:-1], lengths) + np.arange(starts[-1])
        return Rows(self.ids[which], self.norms[which], starts, self.cols[at], self.values[at])


def row_starts(src: Ids) -> Ints:
    """Where each run of equal ids starts, and where the last one ends."""
    edges = np.ones(len(src) + 1, np.bool_)
    np.not_equal(src[1:], src[:-1], out=edges[1:-1])
    return np.flatnonzero(edges)


@kernel
def _norms(starts: Ints, values: Floats) -> Floats:
    norms = np.empty(len(starts) - 1)
    for row in range(len(norms)):
        square, unit = 0.0, 1.0
        for at in range(starts[row], starts[row + 1]):
            square += values[at] * values[at]
        if not 1e-280 < square < 1e280:
            square, unit = 0.0, 1e200 if square > 1 else 1e-200
            for at in range(starts[row], starts[row + 1]):
                square += (values[at] / unit) ** 2
        norms[row] = unit * math.sqrt(square)
    return norms

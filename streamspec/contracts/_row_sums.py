"""The fold that a store may answer from its index of rows."""

from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts._batch import Batch
from streamspec.contracts._operator import Fold, Layout


class RowSums(Fold):
    """For each row of M / unit: its diagonal entry, the rest's squared norm, its length, its sum.

    The result has these four rows, and a column for each of the ascending `ids`. A spool notes
    them as it builds the index that serves `Fold.only_rows`, so they cost no pass of their own.

    It is here for the method `sampled-matvec`, and is not meant for other plugins.
    """

    layout = Layout.ROWS

    def __init__(self, ids: NDArray[np.uint64], unit: float = 1.0) -> None:
        self._ids, self._unit, self._table = ids, unit, np.zeros((4, len(ids)))

    def update(self, batch: Batch) -> None:
        if len(batch):
            starts = np.flatnonzero(np.append(True, batch.src[1:] != batch.src[:-1]))
            weights = batch.weight / self._unit
            diagonal = weights * (batch.src == batch.dst)
            terms = diagonal, (weights - diagonal) ** 2, np.ones(len(batch)), weights
            rows = np.searchsorted(self._ids, batch.src[starts])
            self._table[:, rows] = [np.add.reduceat(term, starts) for term in terms]

    def merge(self, other: Self) -> None:
        self._table += other._table

    def result(self) -> NDArray[np.float64]:
        return self._table

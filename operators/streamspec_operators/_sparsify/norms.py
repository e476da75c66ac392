"""The norms of all rows and columns, which set the chance of each entry."""

import math
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Batch, Fold, Layout, Matrix, kernel
from streamspec_operators._lanczos.recurrence import unit_of
from streamspec_operators._spectrum import Floats


class Norms(Fold):
    """For each row and column of A / unit: the ℓ₁ norm, the ℓ₂ norm and the number of entries."""

    layout = Layout.ROWS

    def __init__(self, matrix: Matrix) -> None:
        self.unit = unit_of(matrix)
        self.rows, self.cols = (np.zeros((3, len(ids))) for ids in (matrix.row_ids, matrix.col_ids))
        self._ids = matrix.row_ids, matrix.col_ids

    def by_position(self, batch: Batch) -> Batch:
        rows, cols = map(np.searchsorted, self._ids, (batch.src, batch.dst))
        return Batch(rows.astype(np.int32), cols.astype(np.int32), batch.weight)

    def update(self, batch: Batch) -> None:
        batch, sizes = self.by_position(batch), np.abs(batch.weight) / self.unit
        _add(self.rows, batch.src, sizes)
        _add(self.cols, batch.dst, sizes)

    def merge(self, other: Self) -> None:
        for own, theirs in ((self.rows, other.rows), (self.cols, other.cols)):
            own[::2] += theirs[::2]
            np.hypot(own[1], theirs[1], out=own[1])

    def result(self) -> Self:
        return self

    @property
    def entries(self) -> int:
        return int(self.rows[2].sum())

    @property
    def numerical_sparsity(self) -> float:
        """The largest (‖a‖₁ / ‖a‖₂)² of a row or column."""
        sums, lengths, _ = np.hstack([self.rows, self.cols])
        return float(np.max(sums[lengths > 0] / lengths[lengths > 0], initial=0)) ** 2


def rates(row_sums: Floats, col_sums: Floats) -> tuple[Floats, Floats]:
    """From the ℓ₁ norms. Theorem 3.1.2 samples (i, j) in proportion to |aᵢⱼ| · max(rᵢ, cⱼ).

    That is the largest of three distributions. They bound the largest error of an entry, the
    variance of a row and the variance of a column, which are the terms of Bernstein's inequality.
    """
    rows, cols = (np.maximum(sums / (sums @ sums), 1 / sums.sum()) for sums in (row_sums, col_sums))
    return rows, cols


@kernel
def _add(table: Floats, places: NDArray[np.int32], sizes: Floats) -> None:
    for entry, place in enumerate(places):
        table[0, place] += sizes[entry]
        table[1, place] = math.hypot(table[1, place], sizes[entry])  # A square may underflow.
        table[2, place] += 1

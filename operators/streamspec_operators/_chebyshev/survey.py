"""The one whole pass of `sampled-matvec`: what it must know of each row to sample it."""

import math
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Batch, Fold, Layout, Matrix
from streamspec_operators._lanczos.recurrence import unit_of
from streamspec_operators._pieces.rows import row_starts
from streamspec_operators._spectrum import Floats

_BISECTIONS = 50


class Survey(Fold):
    """Of the rows of A / unit: the diagonal, the squared norm without it, the length, the sum."""

    layout = Layout.ROWS

    def __init__(self, matrix: Matrix) -> None:
        self._ids: NDArray[np.uint64] = matrix.row_ids
        self._unit, self._bounds = unit_of(matrix), matrix.bounds
        self._table = np.zeros((4, len(self._ids)))

    def update(self, batch: Batch) -> None:
        if len(batch):
            starts = row_starts(batch.src)[:-1]
            weights = batch.weight / self._unit
            diagonal = weights * (batch.src == batch.dst)
            terms = diagonal, (weights - diagonal) ** 2, np.ones(len(batch)), weights
            rows = np.searchsorted(self._ids, batch.src[starts])
            self._table[:, rows] = [np.add.reduceat(term, starts) for term in terms]

    def merge(self, other: Self) -> None:
        self._table += other._table

    def result(self) -> "Rows":
        low, high = self._bounds
        return Rows(self._table, (low / self._unit, high / self._unit))


class Rows:
    def __init__(self, table: Floats, bounds: tuple[float, float]) -> None:
        self.diagonal, self._squares, self.lengths, sums = table
        rest = math.sqrt(self._squares.sum())
        self.bounds = (
            max(bounds[0], self.diagonal.min() - rest),
            min(bounds[1], self.diagonal.max() + rest),
        )
        """They enclose the spectrum."""
        # Rayleigh quotients lie within the spectrum: of each basis vector, and of the ones.
        quotients = np.append(self.diagonal, sums.mean())
        # So wide is the spectrum at least, since a basis vector's measure has this deviation.
        width = max(np.ptp(quotients), 2 * math.sqrt(self._squares.max()))
        self.inner = float(quotients.min()), float(quotients.min() + width)
        """As wide as the spectrum at most."""

    def chances(self, rate: float) -> Floats:
        """Proportional to the squared norms. A product then errs by about ‖y‖ / √rate."""
        return np.asarray(np.minimum(rate * self._squares, 1))

    def fraction(self, rate: float) -> float:
        """The expected share of the entries that two independent samples read between them."""
        return float(self.lengths @ (1 - (1 - self.chances(rate)) ** 2) / self.lengths.sum())

    def rate_for(self, fraction: float) -> float:
        low, high = -40.0, 80.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if self.fraction(2**middle) < fraction else (low, middle)
        return math.pow(2, low)

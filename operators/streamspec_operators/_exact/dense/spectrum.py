"""A dense matrix, its spectrum by LAPACK, and how far rounding may have moved that."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from streamspec.contracts import Answer, Batch, Task
from streamspec_operators._components import Components
from streamspec_operators._factorizations import unit_diagonal
from streamspec_operators._known_spectrum import KnownSpectrum
from streamspec_operators._krylov.blocks import NullSpace
from streamspec_operators._spectrum import (
    EPSILON,
    MOST_DENSITY_POINTS,
    NEGLIGIBLE,
    ROUNDING_TOO_LARGE,
    Floats,
    density_edges,
    density_scale,
    padding,
    skew_of,
)
from streamspec_operators._statistics import definition_of, definitions
from streamspec_operators._statistics.definitions import Definition

_ROWS_AT_ONCE = 64


class DenseSpectrum:
    """Each part is computed when a statistic first needs it."""

    def __init__(self, dense: Floats, task: Task) -> None:
        self.skew, self.scaled_skew = skew_of(task.matrix), 0.0
        if self.skew and np.array_equal(dense, dense.T):  # Products alone cannot show this.
            self.skew = 0.0
        self.entries, self.matrix, self.tolerance = dense, task.matrix, task.tolerance
        self.zeros = padding(task.matrix)
        self._spectral_skew = self.skew
        self._singular_values: Floats = np.zeros(0)
        if self.skew:
            self._measure_asymmetry([definition_of(stat) for stat in task.stats])
        if task.matrix.symmetric:  # It may be so only up to rounding.
            halves = dense.T - dense  # Halving the entries themselves could erase a subnormal one.
            halves /= 2
            dense += halves

    def _measure_asymmetry(self, wanted: list[Definition]) -> None:
        """Takes what the statistics need of A itself, before it is replaced by (A + Aᵀ) / 2."""
        dense = self.entries
        if dense.diagonal().max() > 0:
            scaled = unit_diagonal(dense, positive_diagonal(dense))
            self.scaled_skew = float(np.linalg.norm(scaled - scaled.T)) / 2
            del scaled
        if not self.matrix.nearly_symmetric:
            return
        if any(isinstance(each, definitions.Schatten) and each.p < 2 for each in wanted):
            self._singular_values = np.linalg.svd(dense, compute_uv=False).astype(float)
        if any(isinstance(each, definitions.Eigencount) for each in wanted):
            # A, and either triangle mirrored, are this close to (A + Aᵀ) / 2 in the spectral norm.
            self._spectral_skew = float(np.linalg.norm(np.tril(dense - dense.T), 2))

    def of_values(self, formula: Callable[..., Answer], definition: Definition) -> Answer:
        """`formula` is a method of KnownSpectrum."""
        spectrum = self.known
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            return formula(spectrum, definition)

    def schatten(self, definition: definitions.Schatten) -> Answer:
        if definition.p >= 2 or not len(values := self._singular_values):
            return self.of_values(KnownSpectrum.schatten, definition)
        # A root would magnify the asymmetry, so A keeps its own singular values.
        own = KnownSpectrum(values, self.rounding_of(values), self.matrix, self.tolerance)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            return own.schatten(definition)

    def eigencount(self, definition: definitions.Eigencount) -> Answer:
        error = self.rounding + self._spectral_skew
        return self.known.eigencount(definition, error)

    @cached_property
    def known(self) -> KnownSpectrum:
        rounding = self.rounding + self.skew
        return KnownSpectrum(self.values, rounding, self.matrix, self.tolerance)

    @cached_property
    def values(self) -> Floats:
        """Ascending: the eigenvalues, or the singular values if the matrix is not symmetric."""
        if self.matrix.symmetric:
            return np.linalg.eigvalsh(self.entries).astype(float)
        return np.linalg.svd(self.entries, compute_uv=False)[::-1].astype(float)

    @cached_property
    def rounding(self) -> float:
        return self.rounding_of(self.values)

    def rounding_of(self, values: Floats) -> float:
        """How far rounding may move each value: LAPACK is backward stable."""
        steps = 8 + self.matrix.roundoff + math.sqrt(max(self.entries.shape))
        return 4 * EPSILON * steps * float(np.abs(values).max(initial=0))

    @cached_property
    def signs(self) -> NullSpace:
        """The balanced components of a Laplacian."""
        return Components.of_sums(self.matrix, self._batches())

    def _batches(self) -> Iterator[Batch]:
        for first in range(0, len(self.entries), _ROWS_AT_ONCE):
            rows, cols = np.nonzero(some := self.entries[first : first + _ROWS_AT_ONCE])
            yield Batch(rows + first, cols, some[rows, cols])

    def density(self, _: definitions.Density) -> Answer:
        values, rounding = self.values, self.rounding + self.skew
        counts = np.ones(len(values))
        if self.zeros:
            at = np.searchsorted(values, 0)
            values, counts = np.insert(values, at, 0), np.insert(counts, at, self.zeros)
        starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > rounding)
        shares = counts / counts.sum()
        if len(starts) > MOST_DENSITY_POINTS:
            ends = values[0], values[-1]
            edges = density_edges(self.matrix, values, shares, ends, MOST_DENSITY_POINTS)
            cells = np.searchsorted(edges[1:-1], values[starts])
            starts = starts[np.diff(cells, prepend=-1) > 0]
        masses = np.add.reduceat(shares, starts)
        points = np.add.reduceat(shares * values, starts) / masses
        moved = shares @ np.abs(values - np.repeat(points, np.diff(starts, append=len(values))))
        answer = Answer(points=points, masses=masses, w1_bound=rounding + moved)
        width = max(values[-1] - values[0], NEGLIGIBLE * np.abs(values).max())
        scale = density_scale(self.matrix, points, masses, width)
        return self.judged(answer, rounding + moved, scale)

    def judged(self, answer: Answer, error: float, size: float) -> Answer:
        if error <= self.tolerance * size:
            return answer
        return replace(answer, status="unconverged", reason=ROUNDING_TOO_LARGE)


def positive_diagonal(dense: Floats) -> Floats:
    """The diagonal, with its largest entry in place of those that are not positive."""
    diagonal = dense.diagonal()
    return np.where(diagonal > 0, diagonal, diagonal.max())

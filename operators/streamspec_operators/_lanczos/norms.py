"""Statistics of the largest singular values: the norm, the stable rank and Ky Fan's norms."""

import math

import numpy as np

from streamspec.contracts import Answer, Matrix
from streamspec_operators._krylov.deflation import SpectrumEnd
from streamspec_operators._krylov.quadrature import Quadrature, QuadratureRule
from streamspec_operators._lanczos.estimator import (
    Estimator,
    Function,
    Observation,
    bracket,
    interval_of,
)
from streamspec_operators._sample import confined
from streamspec_operators._spectrum import Floats

_MOST_CELLS = 4096


class NormEstimator(Estimator):
    """The largest singular value. It lies between the largest Gauss node and the bounds."""

    truncation_share = 0.5

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix)
        self._least, self._most, self._node_error = 0.0, math.inf, 0.0

    def observe(self, quadrature: Quadrature) -> Observation:
        self._least = max(self._least, float(np.abs(quadrature.gauss.nodes).max()))
        self._most = max(min(self._most, max(-quadrature.low, quadrature.high)), self._least)
        self._node_error = max(self._node_error, quadrature.node_error)
        stalled = self._most - self._least <= 4 * self._node_error
        return Observation(np.zeros((len(quadrature.exhausted), 1)), stalled)

    def answer(self, mean: Floats, below: Floats, above: Floats) -> tuple[Answer, float]:
        value, low, high = self._norms
        error = (high - low) / 2 / value if value else math.inf if high > self._node_error else 0.0
        return Answer(*self._norms * self.unit), error

    @property
    def _norms(self) -> Floats:
        return np.array(
            [self._least, max(self._least - self._node_error, 0), self._most + self._node_error]
        )


class StableRankEstimator(NormEstimator):
    """‖A‖²_F / ‖A‖²."""

    truncation_share = 0.25

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix)
        self.dominant_end = SpectrumEnd.TOP if self.semidefinite else SpectrumEnd.BOTH

    def integrands(self) -> list[Function]:
        return [np.square]

    def observe(self, quadrature: Quadrature) -> Observation:
        return Observation(bracket(np.square, quadrature).rows, super().observe(quadrature).stalled)

    def answer(self, mean: Floats, below: Floats, above: Floats) -> tuple[Answer, float]:
        norms = np.maximum(self._norms[[0, 2, 1]], 1e-100)
        ranks = confined(self.size * interval_of(mean, below, above) / norms**2, 1, self.size)
        return Answer(*ranks), (ranks[2] - ranks[1]) / 2 / ranks[0]


class KyFanEstimator(Estimator):
    """The sum of the K largest singular values is ∫ min(K, N(t)) dt, where N(t) of them exceed t.

    A row holds the share above each point of a geometric grid: the best, the least and the most.
    """

    truncation_share = 0.6

    def __init__(self, matrix: Matrix, count: int, tolerance: float) -> None:
        super().__init__(matrix)
        self._count, self._step = count, tolerance / 4
        self.dominant_end = SpectrumEnd.TOP if self.semidefinite else SpectrumEnd.BOTH
        self.least_rank = count + count // 2 + 4
        self._grid, self._node_error = np.zeros(1), 0.0

    def calibrate(self, quadrature: Quadrature) -> None:
        # Below the point where N(t) is surely beyond K, one cell is enough.
        top, rule = max(-quadrature.low, quadrature.high) or 1.0, quadrature.middle
        sizes = np.abs(rule.nodes.ravel())
        order = np.argsort(-sizes)
        counts = rule.weights.ravel()[order].cumsum() * self.size / len(rule.nodes)
        beyond = sizes[order][counts >= 2 * self._count + 16].max(initial=0)
        start = max(0.9 * beyond, top * self._step / self._count)
        cells = int(np.clip(math.log(top / start) / self._step, 8, _MOST_CELLS))
        self._grid = np.geomspace(start, top, cells + 1)

    def observe(self, quadrature: Quadrature) -> Observation:
        grid, self._node_error = self._grid, max(self._node_error, quadrature.node_error)
        best, mass_error = _share_beyond(quadrature.middle, grid), np.zeros(1)
        for points in (grid, -grid):
            if (inside := (quadrature.low < points) & (points < quadrature.high)).any():
                mass_error = mass_error + quadrature.christoffel(points) * inside
        rows = np.hstack([best, np.maximum(best - mass_error, 0), np.minimum(best + mass_error, 1)])
        return Observation(rows, stalled=bool(mass_error.mean() * self.size < self._step / 8))

    def answer(self, mean: Floats, below: Floats, above: Floats) -> tuple[Answer, float]:
        ends = interval_of(mean.reshape(3, -1), below.reshape(3, -1), above.reshape(3, -1))
        best, least, most = np.clip(self.size * ends, 0, self._count)
        widths, slack = np.diff(self._grid, prepend=0), self._count * self._node_error
        # N falls with t, so over a cell it lies between its values at the two ends.
        low = max(widths @ least - slack, 0)
        high = widths @ np.append(self._count, most[:-1]) + slack
        value = widths @ (best + np.append(best[0], best[:-1])) / 2
        error = (high - low) / 2 / value if value else math.inf
        return Answer(value * self.unit, low * self.unit, high * self.unit), error


def _share_beyond(rule: QuadratureRule, grid: Floats) -> Floats:
    """For each probe and point, the weight of the nodes that are larger in size."""
    cells = np.searchsorted(grid, np.abs(rule.nodes))
    cells += (len(grid) + 1) * np.arange(len(cells))[:, None]
    masses = np.bincount(cells.ravel(), rule.weights.ravel(), len(cells) * (len(grid) + 1))
    return masses.reshape(len(cells), -1)[:, :0:-1].cumsum(axis=1, dtype=float)[:, ::-1]

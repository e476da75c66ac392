"""The trace of a user's function, of which only values are known."""

import math

import numpy as np
from numpy.polynomial.chebyshev import chebval

from streamspec.contracts import Answer, Matrix
from streamspec_operators._krylov.quadrature import Quadrature, QuadratureRule
from streamspec_operators._lanczos.estimator import Estimator, Function, Observation, interval_of
from streamspec_operators._spectrum import Floats
from streamspec_operators._statistics.user_function import FunctionError, UserFunction

_HUGE = 1e90  # Its cube is finite.
_CELLS = 8192
_CHEBYSHEV = np.cos(np.pi * np.arange(_CELLS + 1) / _CELLS)
_POINTS_IN_A_CELL, _CELLS_AT_ONCE = 64, 512
# Spectra crowd around 0 at every scale, and so do the features that are asked of them.
_GEOMETRIC = np.geomspace(1e-14, 1, 1600)
_ROUND_NUMBERS = np.arange(1, 1000)
_BENT = 1e-3  # A cell is rough if f leaves its chord by this share of its variation there.
_BISECTIONS = 40
_MOST_NEW = 256


class FunctionEstimator(Estimator):
    """A rule that is exact through degree 2m errs by at most the distance from f to a polynomial
    of that degree, plus the rule's own sum of their difference; and by at most ∫ |F - G| |df|, with
    F and G the two distribution functions. The first is small for a smooth f, and the second also
    for one with jumps.
    """

    unbounded_reason = "did not confine the spectrum to where the function is finite"

    def __init__(self, matrix: Matrix, definition: UserFunction) -> None:
        super().__init__(matrix)
        self._definition = definition
        self._bounds, self._scale, self._of_zeros = (0.0, 0.0), 1.0, 0.0
        self._features: _Features | None = None

    def calibrate(self, quadrature: Quadrature) -> None:
        self._bounds, self._scale = quadrature.bounds, 0.0  # The next observation sets the scale.

    def integrands(self) -> list[Function]:
        return [lambda x: self._at(x) / self._scale]

    def observe(self, quadrature: Quadrature) -> Observation | Answer:
        try:
            return self._observe(quadrature)
        except FunctionError as error:
            return Answer(status="failed", reason=str(error))

    def answer(self, mean: Floats, below: Floats, above: Floats) -> tuple[Answer, float]:
        factor = self.size * self._scale
        value, low, high = self._of_zeros + factor * interval_of(mean, below, above)
        if mean[4] > 1e-12:
            return Answer(value), math.inf
        size = abs(self._of_zeros) + factor * mean[3]
        return Answer(value, low, high), (high - low) / 2 / size if size else float(high > low)

    def _observe(self, quadrature: Quadrature) -> Observation | Answer:
        nodes = np.append(quadrature.gauss.nodes, [0.0] * bool(self.zeros))
        nodes[np.abs(nodes) <= quadrature.node_error] = 0
        if not (finite := np.isfinite(values := self._at(nodes))).all():
            return self._definition.not_finite_at(nodes[~finite][0] * self.unit)
        self._of_zeros = self.zeros * values[-1]
        self._scale = self._scale or float(np.abs(values).max()) or 1.0

        low, high = (
            0.0 if abs(end) <= 16 * quadrature.node_error else end for end in quadrature.bounds
        )
        points = _chebyshev_points(low, high)
        sampled = self._at(points) / self._scale
        unbounded = not np.abs(sampled).max() < _HUGE
        rule = quadrature.gauss if unbounded else quadrature.middle
        perturbations = 0, -quadrature.node_error, quadrature.node_error
        ends = [
            self._at(np.clip(rule.nodes + perturbation, low, high)) / self._scale
            for perturbation in perturbations
        ]
        best, size = ((rule.weights * terms).sum(axis=1) for terms in (ends[0], np.abs(ends[0])))
        rounding = (rule.weights * np.ptp(ends, axis=0)).sum(axis=1) + 1e-14 * size
        error = rounding = rounding + _by_moved_mass(rule, ends[0], quadrature.node_error)
        if not unbounded:
            error = rounding + self._truncation(quadrature, points, sampled, best)
        rows = np.column_stack([best, best - error, best + error, size, unbounded + 0 * size])
        return Observation(rows, not unbounded and bool(error.sum() <= 1.5 * rounding.sum()))

    def _truncation(
        self, quadrature: Quadrature, grid: Floats, sampled: Floats, best: Floats
    ) -> Floats:
        """The lesser of the two bounds, from f on the Chebyshev grid and at its own features."""
        low, high = grid[0], grid[-1]
        definition, unit = self._definition, self.unit
        if self._features is None or high - low < self._features.width / 4:
            self._features = _Features(lambda x: definition.f(x * unit), low, high, unit)
        features = self._features
        features.check(np.clip(quadrature.middle.nodes, low, high), low, high)
        inside = (low < features.points) & (features.points < high)
        points, surplus = features.points[inside], features.surplus[inside] / self._scale
        with np.errstate(over="ignore"):
            values = np.clip(features.values[inside] / self._scale, -_HUGE, _HUGE)

        series = _chebyshev_series(sampled)
        kept = min(2 * quadrature.steps, _CELLS // 4) + 1

        def near(x: Floats) -> Floats:
            cosines = np.clip((high + low - 2 * x) / (high - low or 1), -1, 1)
            return np.asarray(chebval(cosines, series[:kept]))

        distance = max(_size_of_tail(series, kept), np.abs(values - near(points)).max(initial=0))
        smooth = distance + np.minimum(np.abs(best - quadrature.middle.integrate(near)), distance)

        order = np.argsort(places := np.r_[grid, points], kind="stable")
        changes = np.abs(np.diff(np.r_[sampled, values][order]))
        extra, rough = np.r_[0 * grid, surplus][order], np.zeros(len(quadrature.exhausted))
        for at in range(0, len(changes), _CELLS):  # In parts, which bounds the memory.
            part = slice(at, at + _CELLS)
            mass_error = quadrature.christoffel(places[order[at : at + _CELLS + 1]])
            rough += np.maximum(mass_error[:, 1:], mass_error[:, :-1]) @ (
                changes[part] + extra[1:][part]
            )
        return np.asarray(np.minimum(rough, smooth))

    def _at(self, x: Floats) -> Floats:
        return self._definition.f(np.clip(x, *self._bounds) * self.unit)


def _by_moved_mass(rule: QuadratureRule, values: Floats, node_error: float) -> Floats:
    """Rounding turns eigenvectors by about node_error / gap, which moves mass across each gap.

    Nodes with next to no gap are one eigenvalue, and moving the nodes covers those.
    """
    below, above = rule.weights.cumsum(axis=1), rule.weights[:, ::-1].cumsum(axis=1)[:, ::-1]
    turn = node_error / np.maximum(np.diff(rule.nodes), 1e6 * node_error or 1.0)
    moved = 2 * turn * np.sqrt(below[:, :-1] * above[:, 1:])
    return np.asarray((moved * np.abs(np.diff(values))).max(axis=1, initial=0))


def _chebyshev_series(sampled: Floats) -> Floats:
    """The coefficients of the polynomial through values at cos(πk / _CELLS)."""
    series: Floats = np.fft.rfft(np.concatenate([sampled, sampled[-2:0:-1]])).real / _CELLS
    series[[0, -1]] /= 2
    return series


def _size_of_tail(series: Floats, start: int) -> float:
    """The largest value on the grid of the terms from `start` on."""
    tail = np.r_[np.zeros(start), series[start:-1], 2 * series[-1]]
    return _CELLS * float(np.abs(np.fft.irfft(tail)).max())


def _chebyshev_points(low: float, high: float) -> Floats:
    return np.clip((high + low) / 2 - (high - low) / 2 * _CHEBYSHEV, low, high)


class _Features:
    """Points at the peaks of f and on both sides of its jumps, which a coarse grid would miss.

    They come from one fine scan of an interval. A polygon through them and the Chebyshev points
    has the variation of f, but for `surplus`.
    """

    def __init__(self, function: Function, low: float, high: float, unit: float) -> None:
        """`function` takes its argument in units of `unit`."""
        self.width, self._function = high - low, function
        self.points, self.values, self.surplus = np.zeros((3, 0))
        reach = max(-low, high)
        edges = np.r_[_chebyshev_points(low, high), reach * _GEOMETRIC, -reach * _GEOMETRIC]
        edges = np.unique(edges[(low <= edges) & (edges <= high)])
        with np.errstate(all="ignore"):
            for at in range(0, len(edges) - 1, _CELLS_AT_ONCE):
                self._scan(edges[at : at + _CELLS_AT_ONCE + 1])
            # A test for equality has no width, but it names a round number.
            numbers = np.r_[_ROUND_NUMBERS, _ROUND_NUMBERS / 100] / unit
        numbers = np.r_[0, numbers, -numbers]
        self.check(numbers[(low < numbers) & (numbers < high)], low, high)

    def check(self, points: Floats, low: float, high: float) -> None:
        """Take in the points at which f lies beyond what its neighbours suggest."""
        grid = np.unique(np.r_[_chebyshev_points(low, high), self.points])
        if len(grid) < 2:
            return
        points = np.unique(points)
        after = np.clip(np.searchsorted(grid, points), 1, len(grid) - 1)
        ends = np.array([grid[after - 1], grid[after]])
        sides, values = self._function(ends), self._function(points)
        with np.errstate(all="ignore"):
            beyond = np.maximum(values - sides.max(axis=0), sides.min(axis=0) - values)
            # A smooth peak rises a little above its neighbours too.
            missed = np.flatnonzero(beyond > 1e-6 * np.abs(values) + np.ptp(sides, axis=0))
            if len(missed := missed[np.argsort(-beyond[missed])[:_MOST_NEW]]):
                self._add(points[missed])
                self._add_jumps(ends[:, missed].ravel(), np.tile(points[missed], 2))

    def _scan(self, edges: Floats) -> None:
        points = np.linspace(edges[:-1], edges[1:], _POINTS_IN_A_CELL + 1, axis=1)
        values = self._function(points)
        chords = np.linspace(values[:, 0], values[:, -1], _POINTS_IN_A_CELL + 1, axis=1)
        bends, steps = values - chords, np.diff(values)
        variation, noise = np.abs(steps).sum(axis=1), 1e-12 * np.abs(values).max(axis=1)
        rough = np.abs(bends).max(axis=1) > _BENT * variation + noise
        if not rough.any():
            return
        points, values, bends, steps = (part[rough] for part in (points, values, bends, steps))
        cells = np.arange(len(points))[:, None]
        peaks = np.column_stack([bends.argmin(axis=1), bends.argmax(axis=1)])
        jumps = np.column_stack([steps.argmin(axis=1), steps.argmax(axis=1)])
        ends = np.tile([0, _POINTS_IN_A_CELL], (len(points), 1))
        kept = np.sort(np.hstack([peaks, jumps, jumps + 1, ends]), axis=1)
        surplus = variation[rough] - np.abs(np.diff(values[cells, kept])).sum(axis=1)
        self._add(points[cells, peaks].ravel(), np.repeat(np.maximum(surplus, 0) / 2, 2))
        self._add(points[cells, ends].ravel())
        steep = np.abs(steps[cells, jumps]) > 4 / _POINTS_IN_A_CELL * variation[rough, None]
        self._add_jumps(points[cells, jumps][steep], points[cells, jumps + 1][steep])

    def _add_jumps(self, one: Floats, other: Floats) -> None:
        """Between each pair of points, bisect towards the greater change."""
        if not len(one):
            return
        self._add(np.r_[one, other])
        at_one, at_other = self._function(one), self._function(other)
        for _ in range(_BISECTIONS):
            value = self._function(middle := (one + other) / 2)
            near = np.abs(value - at_one) > np.abs(at_other - value)
            one, at_one = np.where(near, [one, at_one], [middle, value])
            other, at_other = np.where(near, [middle, value], [other, at_other])
        self._add(np.r_[one, other])

    def _add(self, points: Floats, surplus: Floats | float = 0.0) -> None:
        values = self._function(points)
        finite = np.isfinite(values)  # As sin(x) / x is not at 0. A pole shows in its neighbours.
        self.points, first, places = np.unique(
            np.r_[self.points, points[finite]], return_index=True, return_inverse=True
        )
        self.values = np.r_[self.values, values[finite]][first]
        surplus = np.r_[self.surplus, np.broadcast_to(surplus, len(points))[finite]]
        self.surplus = np.bincount(places, surplus, len(first)).astype(float)

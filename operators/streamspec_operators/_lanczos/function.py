"""The trace of a user's function, of which only values are known."""

import math

import numpy as np

from streamspec.contracts import Answer, Matrix, Stat
from streamspec_operators._lanczos.measure import Measure
from streamspec_operators._lanczos.statistic import Function, Observation, Statistic, ends_of
from streamspec_operators._spectrum import Floats, FunctionError, evaluate, not_finite_at

_CELLS = 8192
_CHEBYSHEV = np.cos(np.pi * np.arange(_CELLS + 1) / _CELLS)


class UserFunction(Statistic):
    """A rule that is exact through degree 2m errs by at most twice the distance from f to a
    polynomial of that degree; and by at most ∫ |F - G| |df|, with F and G the two distribution
    functions. The first is small for a smooth f, and the second also for one with jumps.
    """

    open_because = "did not confine the spectrum to where the function is finite"

    def __init__(self, matrix: Matrix, stat: Stat) -> None:
        super().__init__(matrix)
        self._stat, self._bounds, self._scale, self._of_zeros = stat, (0.0, 0.0), 1.0, 0.0

    def calibrate(self, measure: Measure) -> None:
        self._bounds, self._scale = measure.bounds, 0.0  # The next observation sets the scale.

    def integrands(self) -> list[Function]:
        return [lambda x: self._at(x) / self._scale]

    def observe(self, measure: Measure) -> Observation | Answer:
        try:
            return self._observe(measure)
        except FunctionError as error:
            return Answer(status="failed", reason=str(error))

    def read(self, mean: Floats, below: Floats, above: Floats) -> tuple[Answer, float]:
        factor = self.size * self._scale
        value, low, high = self._of_zeros + factor * ends_of(mean, below, above)
        if mean[4] > 1e-12:
            return Answer(value), math.inf
        size = abs(self._of_zeros) + factor * mean[3]
        return Answer(value, low, high), (high - low) / 2 / size if size else float(high > low)

    def _observe(self, measure: Measure) -> Observation | Answer:
        nodes = np.append(measure.gauss.nodes, [0.0] * bool(self.zeros))
        nodes[np.abs(nodes) <= measure.blur] = 0
        if not (finite := np.isfinite(values := self._at(nodes))).all():
            return not_finite_at(nodes[~finite][0] * self.unit)
        self._of_zeros = self.zeros * values[-1]
        self._scale = self._scale or float(np.abs(values).max()) or 1.0

        low, high = (0.0 if abs(end) <= 16 * measure.blur else end for end in measure.bounds)
        points = np.clip((high + low) / 2 - (high - low) / 2 * _CHEBYSHEV, low, high)
        sampled = self._at(points) / self._scale
        is_open = not np.abs(sampled).max() < 1e90
        rule = measure.gauss if is_open else measure.middle
        moves = 0, -measure.blur, measure.blur
        ends = [self._at(np.clip(rule.nodes + moved, low, high)) / self._scale for moved in moves]
        best, size = ((rule.weights * terms).sum(axis=1) for terms in (ends[0], np.abs(ends[0])))
        error = rounding = (rule.weights * np.ptp(ends, axis=0)).sum(axis=1) + 1e-14 * size
        if not is_open:
            doubt = measure.doubt(points)
            rough = np.maximum(doubt[:, 1:], doubt[:, :-1]) @ np.abs(np.diff(sampled))
            error = rounding + np.minimum(rough, 2 * _distance(sampled, 2 * measure.steps))
        rows = np.column_stack([best, best - error, best + error, size, is_open + 0 * size])
        return Observation(rows, not is_open and bool(error.sum() <= 1.5 * rounding.sum()))

    def _at(self, x: Floats) -> Floats:
        return evaluate(self._stat, np.clip(x, *self._bounds) * self.unit)


def _distance(sampled: Floats, degree: int) -> float:
    """From values at the Chebyshev points to their Chebyshev series, cut after `degree`."""
    series = np.fft.rfft(np.concatenate([sampled, sampled[-2:0:-1]]))
    series[: min(degree, _CELLS // 4) + 1] = 0
    return float(np.abs(np.fft.irfft(series)).max())

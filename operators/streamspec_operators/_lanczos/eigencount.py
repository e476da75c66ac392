"""Counts of eigenvalues, by bounds on each probe's mass below the ends of the interval."""

import math

import numpy as np

from streamspec.contracts import Answer, Matrix
from streamspec_operators._krylov.quadrature import Quadrature
from streamspec_operators._lanczos.estimator import Estimator, Observation, interval_of
from streamspec_operators._spectrum import Floats
from streamspec_operators._statistics.definitions import Eigencount


class EigencountEstimator(Estimator):
    """How many eigenvalues, or singular values, lie in a closed interval."""

    truncation_share = 0.7  # Here truncation falls only as 1 / steps.
    _ONE_INTEGER = 0.45  # So narrow an interval holds one integer at most.

    def __init__(self, matrix: Matrix, definition: Eigencount, tolerance: float) -> None:
        super().__init__(matrix)
        self._definition, self._tolerance, self._range = definition, tolerance, (0.0, 0.0)
        self._bounds = matrix.bounds

    def observe(self, quadrature: Quadrature) -> Observation:
        norm, unit = max(-quadrature.low, quadrature.high), self.unit
        widening = self._definition.widening(norm * unit, quadrature.node_error * unit)
        start, end = (x / unit for x in self._definition.counted_range(self._bounds, widening))
        self._range = start, end
        node_error = 0.0 if widening >= 2 * quadrature.node_error * unit else quadrature.node_error
        # Golub-Kahan gives each singular value with both signs.
        pieces = [(start, end)] if self.symmetric else [(start, end), (-end, -start)]
        pieces = pieces if self.symmetric or start > 0 else [(-end, end)]
        least, most = np.zeros((2, len(quadrature.exhausted)))
        for left, right in pieces:
            before, through = (_mass_below(quadrature, x, node_error) for x in (left, right))
            least += np.maximum(through[0] - before[1], 0)
            most += np.maximum(through[1] - before[0], 0)
        rows = np.column_stack([(least + most) / 2, least, np.minimum(most, 1)])
        return Observation(rows, stalled=bool(quadrature.exhausted.all()))

    def answer(self, mean: Floats, below: Floats, above: Floats) -> tuple[Answer, float]:
        zeros = self.zeros if self._range[0] <= 0 <= self._range[1] else 0
        value, low, high = zeros + self.size * np.clip(interval_of(mean, below, above), 0, 1)
        error = (high - low) / 2 / max(value, self._ONE_INTEGER / self._tolerance)
        slack = 1e-9 * self.size
        low, high = sorted((math.ceil(low - slack), math.floor(high + slack)))
        return Answer(float(np.clip(round(value), low, high)), float(low), float(high)), error


def _mass_below(quadrature: Quadrature, x: float, node_error: float) -> tuple[Floats, Floats]:
    if x < quadrature.bounds[0] or x > quadrature.bounds[1]:
        return quadrature.mass_below(math.copysign(math.inf, x - quadrature.bounds[0]))
    if not node_error:
        return quadrature.mass_below(x)
    return quadrature.mass_below(x - node_error)[0], quadrature.mass_below(x + node_error)[1]

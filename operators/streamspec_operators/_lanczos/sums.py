"""Spectral sums Σ f(λ) for an increasing f, bracketed between two quadrature rules."""

import math
from collections.abc import Callable

import numpy as np

from streamspec.contracts import Answer, Matrix
from streamspec_operators._lanczos.measure import Measure, Rule
from streamspec_operators._lanczos.statistic import Observation, Statistic
from streamspec_operators._spectrum import NEGLIGIBLE, NOT_POSITIVE_DEFINITE, Floats

_LOW, _HIGH, _SIZE, _OPEN = range(4)
_BADLY_SCALED = 1e-6
# A Gauss node at 0 shows an eigenvalue there or below, and cannot tell which.
_NODE_AT_ZERO = Answer(
    status="undefined",
    reason="the matrix is singular to working precision, or not positive definite; try logdet:1",
)


def _bracket(
    function: Callable[[Floats], Floats], rules: tuple[Rule, Rule], blur: float, *more: Floats
) -> Observation:
    low = np.minimum(*(rule.integrate(function, -blur) for rule in rules))
    high = np.maximum(*(rule.integrate(function, blur) for rule in rules))
    truncation = np.abs(rules[0].integrate(function) - rules[1].integrate(function))
    settled = truncation.sum() <= 0.25 * (high - low).sum()
    return Observation(np.column_stack([low, high, *more]), bool(settled))


class Schatten(Statistic):
    """(Σ σᵖ)^(1/p). Rows are in units of the largest σ to the p, so that no p overflows."""

    def __init__(self, matrix: Matrix, p: float) -> None:
        super().__init__(matrix)
        self._p, self._top = p, 1.0
        self.least_steps = 1 if p == 2 or (self.symmetric and matrix.bounds[0] >= 0) else 2

    def calibrate(self, measure: Measure) -> None:
        self._top = max(-measure.low, measure.high) or 1.0

    def observe(self, measure: Measure) -> Observation:
        p, top = self._p, self._top
        if p % 2 == 0 and 2 * measure.steps >= p:  # A polynomial that the rule takes exactly.
            rule = Rule(np.abs(measure.middle.nodes), measure.middle.weights)
            return _bracket(lambda x: (np.maximum(x, 0) / top) ** p, (rule, rule), measure.blur)
        if measure.bounds[0] < 0:  # |x|ᵖ has a kink at 0, but it is (x²)^(p/2).
            measure, p, top = measure.squared, p / 2, top**2
        # Beyond order p, the derivatives of xᵖ alternate in sign.
        other = measure.gauss if 2 * measure.steps > p else measure.right
        rules = measure.left, other
        return _bracket(lambda x: (np.maximum(x, 0) / top) ** p, rules, 2 * measure.blur)

    def read(self, mean: Floats, below: Floats, above: Floats) -> tuple[Answer, float]:
        powers = [mean[:2].mean(), max(mean[_LOW] - below[_LOW], 0), mean[_HIGH] + above[_HIGH]]
        with np.errstate(over="ignore"):
            value, low, high = (self.size * np.array(powers)) ** (1 / self._p) * self._top
            spread = (np.array(powers) / (powers[0] or 1)) ** (1 / self._p)
            answer = Answer(value * self.unit, low * self.unit, high * self.unit)
        return answer, float(spread[2] - spread[1]) / 2


class Logdet(Statistic):
    """Σ log(λ + shift). Gauss bounds it above. Radau bounds it below, given a positive floor."""

    def __init__(self, matrix: Matrix, shift: float, least_diagonal: float = math.inf) -> None:
        super().__init__(matrix)
        self._shift = shift
        self._of_zeros = self.zeros * math.log(shift) if self.zeros else 0.0
        # Then a node at 0 is no sign of a singular matrix, only of too little precision.
        badly_scaled = 0 < least_diagonal + shift < _BADLY_SCALED * matrix.bounds[1]
        self._may_be_definite = badly_scaled or matrix.bounds[0] + shift > 0

    def can_bound(self, measure: Measure) -> bool:
        return self._pole_distance(measure.low) > 2 * measure.blur or not measure.lies_above(
            measure.blur - self._shift / self.unit
        )

    def observe(self, measure: Measure) -> Observation | Answer:
        def log(x: Floats) -> Floats:
            return np.log(np.maximum(x * self.unit + self._shift, np.finfo(float).tiny))

        gauss, blur = measure.gauss, measure.blur
        lowest = self._pole_distance(gauss.nodes.min())
        if lowest < -blur or (lowest <= blur and not self._may_be_definite):
            return _NODE_AT_ZERO if lowest >= -blur else NOT_POSITIVE_DEFINITE
        size = gauss.integrate(lambda x: np.abs(log(x)))
        slack = 8 * np.finfo(float).eps * (1 + size)
        if self._pole_distance(measure.low) > 2 * blur:
            observed = _bracket(log, (measure.left, gauss), blur, size, np.zeros_like(size))
        else:
            high = gauss.integrate(log, blur)
            rows = np.column_stack([high, high, size, np.ones_like(size)])
            observed = Observation(rows, settled=lowest <= blur)
        observed.rows[:, _LOW] -= slack
        observed.rows[:, _HIGH] += slack
        return observed

    def read(self, mean: Floats, below: Floats, above: Floats) -> tuple[Answer, float]:
        value, low, high = self._of_zeros + self.size * np.array(
            [mean[:2].mean(), mean[_LOW] - below[_LOW], mean[_HIGH] + above[_HIGH]]
        )
        if mean[_OPEN] > 0:
            return Answer(value, None, high), math.inf
        size = abs(self._of_zeros) + self.size * max(mean[_SIZE], NEGLIGIBLE)
        return Answer(value, low, high), (high - low) / 2 / size

    def _pole_distance(self, x: float) -> float:
        return x + self._shift / self.unit

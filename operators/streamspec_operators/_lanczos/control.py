"""Control variates: tr f(A) = tr q(A) + tr (f - q)(A), where q has degree 2 at most.

The first part is known exactly, and the second is far less noisy if q is close to f.
"""

from dataclasses import dataclass

import numpy as np

from streamspec_operators._lanczos.measure import Measure
from streamspec_operators._lanczos.statistic import HIGH, LOW, Function
from streamspec_operators._spectrum import Floats


@dataclass(frozen=True)
class Control:
    coefficients: Floats
    """Of q: a row for each power, and a column for each of the statistic's."""
    brackets: int = 0
    """How many brackets lead the statistic's row."""

    @staticmethod
    def fit(rows: Floats, measure: Measure, integrands: list[Function], degree: int) -> "Control":
        """Least squares over the spectrum, which the probes estimate far better than their own
        covariance: so no degree of freedom is lost."""
        coefficients = np.zeros((degree + 1, rows.shape[1]))
        if degree:
            nodes, weights = measure.middle.nodes.ravel(), measure.middle.weights.ravel()
            size = float(np.sqrt(measure.moments[:, 2].mean())) or 1.0
            powers = np.vander(nodes / size, degree + 1, increasing=True)
            values = np.column_stack([integrand(nodes) for integrand in integrands])
            roots = np.sqrt(weights)[:, None]
            fitted = np.linalg.lstsq(roots * powers, roots * np.nan_to_num(values), rcond=1e-6)[0]
            fitted /= size ** np.arange(degree + 1)[:, None]
            coefficients[:, : 3 * len(integrands)] = np.repeat(fitted, 3, axis=1)
        coefficients[0] = 0
        coefficients[0] = (rows - measure.moments[:, : degree + 1] @ coefficients).mean(axis=0)
        return Control(coefficients, len(integrands) if degree else 0)

    def apply(self, rows: Floats, measure: Measure, weights: Floats, expected: Floats) -> Floats:
        """`weights` are the probes' squared norms, and `expected` the means of weight · moments."""
        terms = len(self.coefficients)
        excess = weights[:, None] * measure.moments[:, :terms] - expected[:terms]
        rows = weights[:, None] * rows - excess @ self.coefficients
        slopes = np.array([0, 1, 2 * max(-measure.low, measure.high)])[:terms]
        rounding = measure.blur * slopes @ np.abs(self.coefficients)
        for column, sign in ((LOW, -1), (HIGH, 1)):
            columns = slice(column, 3 * self.brackets, 3)
            rows[:, columns] += sign * rounding[columns]
        return rows

"""Averages of independent draws, with margins for their sampling error."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import scipy  # Its subpackages load on first use, which few jobs come to.
from numpy.typing import ArrayLike

from streamspec_operators._spectrum import Floats

# Only this share of 1 - confidence is spent on the quantile. The rest pays for stopping as soon as
# the interval is narrow, which favours samples whose variance came out low.
RISK_SPENT = 0.6
# Fewer draws than this cannot show a heavy tail, such as χ²₁ from one dominant eigenvalue.
_ENOUGH_TO_SEE_SKEW = 32
# Student's quantile over the normal's z, in powers of 1 / freedom. Each is a polynomial in z².
_FISHER_SERIES = [
    (1, [1]),
    (4, [1, 1]),
    (96, [5, 16, 3]),
    (384, [3, 19, 17, -15]),
    (92160, [79, 776, 1482, -1920, -945]),
    (368640, [27, 339, 930, -1782, -765, 17955]),
]


def sampling_quantile(confidence: float, draws: float = math.inf) -> float:
    """Student's two-sided quantile for a mean of so many draws. The default gives the normal's."""
    level = 1 - RISK_SPENT * (1 - confidence) / 2
    normal = NormalDist().inv_cdf(level) if level < 1 else math.inf
    if draws - 1 <= 3 * max(normal, 2) ** 2:
        return float(scipy.special.stdtrit(draws - 1, level))
    # Here Fisher's series is good to six digits, and spares a short job the import of SciPy.
    return normal * math.fsum(
        np.polyval(coefficients, normal**2) / divisor / (draws - 1) ** power
        for power, (divisor, coefficients) in enumerate(_FISHER_SERIES)
    )


def skewed_margins(
    quantile: float, standard_error: ArrayLike, third_over_variance: ArrayLike
) -> tuple[Floats, Floats]:
    """How far below and above an estimate its expectation may lie.

    This is Student's interval, longer on the side of the skew by the first Cornish-Fisher term.
    `third_over_variance` is the third central moment of the estimate, over its variance.
    """
    half_width = quantile * np.asarray(standard_error)
    skew = np.asarray(third_over_variance) * (2 * quantile**2 + 1) / 6
    return half_width + np.maximum(-skew, 0), half_width + np.maximum(skew, 0)


def confined(estimate: Floats, least: float, most: float) -> Floats:
    """An estimate (value, low, high), cut to bounds that are certain.

    A value beyond a bound shows that the sample is off. Its margins move to the bound with it:
    clipping alone would narrow the interval to a point just when it deserves the least trust.
    """
    value, low, high = estimate
    inside = min(max(value, least), most)
    low, high = min(low, low + (inside - value)), max(high, high + (inside - value))
    return np.array([inside, max(low, least), min(high, most)])


@dataclass(frozen=True)
class Sample:
    """Power sums of each column, about the first row so that a small variance keeps its digits."""

    count: int
    origin: Floats
    sums: Floats
    """Of the offsets, their squares and cubes, and last of the rows themselves, for the mean."""

    @staticmethod
    def of(rows: Floats, earlier: "Sample | None" = None) -> "Sample":
        origin = earlier.origin if earlier else rows[0].copy()
        offsets = rows - origin
        squares = offsets * offsets
        sums = np.array([offsets.sum(0), squares.sum(0), (squares * offsets).sum(0), rows.sum(0)])
        if earlier:
            return Sample(earlier.count + len(rows), origin, earlier.sums + sums)
        return Sample(len(rows), origin, sums)

    @property
    def mean(self) -> Floats:
        mean: Floats = self.sums[3] / self.count
        return mean

    def margins(self, confidence: float) -> tuple[Floats, Floats]:
        """How far below and above each mean its expectation may lie."""
        first, second, third = self.sums[:3] / self.count
        variance = np.maximum(second - first**2, 0)
        central_third = third - 3 * first * second + 2 * first**3
        ratio = np.divide(central_third, variance, np.zeros_like(variance), where=variance > 0)
        # A sample's skewness cannot exceed √count; a larger one is rounding.
        most = np.sqrt(variance * self.count)
        standard_error = np.sqrt(variance / (self.count - 1))
        standard_error *= math.sqrt(max(_ENOUGH_TO_SEE_SKEW / self.count, 1))
        quantile = sampling_quantile(confidence, self.count)
        return skewed_margins(quantile, standard_error, np.clip(ratio, -most, most) / self.count)

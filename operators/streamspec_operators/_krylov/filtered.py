"""A Chebyshev polynomial of an operand, for a crowded end of a large sparse spectrum.

There a product is cheap, and making it orthogonal to the basis takes most of a step. The polynomial
keeps all that lies below a cut within [-1, 1] and spreads out the rest, so one step on it does the
work of several (Fang and Saad 2012).
"""

import math
from dataclasses import replace

import numpy as np

from streamspec.contracts import Layout, Passes
from streamspec_operators._krylov.blocks import Allocate, VectorBlock
from streamspec_operators._krylov.budget import PassBudget
from streamspec_operators._krylov.eigenpairs import Eigenpairs, EndOperand
from streamspec_operators._krylov.rough_spectrum import RoughSpectrum, crowd
from streamspec_operators._spectrum import Floats

EXTRA_BLOCKS = 2
"""That the polynomial holds during a product."""
_ROUGH_STEPS = 40
_LEAST_DEGREE, _MOST_DEGREE = 3, 12
# For degree · acosh x at the top. Beyond it Tₖ grows as an exponential, which wastes passes.
_MOST_GROWTH = 3.5


class FilteredOperand(EndOperand):
    """Tₖ(X), where X is the operand with [its lower bound, `cut`] moved to [-1, 1]."""

    def __init__(self, plain: EndOperand, cut: float, degree: int) -> None:
        low, high = plain.matrix.bounds
        self._plain, self._degree = plain, degree
        self._centre, self._radius = (cut + low) / 2, (cut - low) / 2
        super().__init__(replace(plain.matrix, bounds=(-1.0, float(self._filtered(high)))))
        self.dimension, self.blocks = plain.dimension, plain.blocks + EXTRA_BLOCKS
        self.passes_per_product = degree * plain.passes_per_product

    def multiply(
        self, source: VectorBlock, target: VectorBlock, factor: float, layout: Layout
    ) -> Passes[None]:
        current, other, ones = source.zeros(), source.zeros(), np.ones(source.width)
        current.copy_from(source)
        for step in range(self._degree):  # Tⱼ₊₁ = 2X Tⱼ - Tⱼ₋₁, but T₁ = X T₀.
            slope = (2 if step else 1) / self._radius
            other.scale(-ones)
            other.axpy(-slope * self._centre * ones, current)
            yield from self._plain.multiply(current, other, slope, layout)
            current, other = other, current
        target.axpy(factor * ones, current)

    def confine(self, block: VectorBlock) -> None:
        self._plain.confine(block)

    def to_spectrum(self, values: Floats) -> Floats:
        return self._plain.to_spectrum(self._unfiltered(values))

    def allowance(self, values: Floats, tolerance: float) -> Floats:
        plain = self._unfiltered(values)
        raised = self._filtered(plain + self._plain.allowance(plain, tolerance))
        return np.where(values > 1, raised - values, 0)

    def rounding(self, values: Floats, steps: int) -> Floats:
        """An error in X is magnified by at most the slope of Tₖ, which is below k² Tₖ."""
        error = self._plain.rounding(self._unfiltered(values), steps + self._degree) / self._radius
        return np.asarray(error * self._degree**2 * max(values[0], 1))

    def seconds(self, width: int) -> float:
        return self._degree * (self._plain.seconds(width) + 2e-9 * width * len(self.probed_ids))

    def plain_pairs(self, pairs: Eigenpairs) -> Eigenpairs:
        """A value up to 1 may stand for any eigenvalue up to the cut."""
        values, highs = self._unfiltered(pairs.values), self._unfiltered(pairs.highs)
        rounding = np.maximum(
            values - self._unfiltered(pairs.values - pairs.rounding),
            self._unfiltered(pairs.highs + pairs.rounding) - highs,
        )
        values[pairs.values - pairs.rounding <= 1] = self._plain.matrix.bounds[0]
        return Eigenpairs(values, highs, rounding, pairs.nodes)

    def _filtered(self, plain: Floats | float) -> Floats:
        x = np.maximum((plain - self._centre) / self._radius, 1)
        return np.asarray(np.cosh(self._degree * np.arccosh(x)))

    def _unfiltered(self, values: Floats) -> Floats:
        x = np.cosh(np.arccosh(np.maximum(values, 1)) / self._degree)
        return np.asarray(self._centre + self._radius * x)


def filter_for(
    plain: EndOperand, count: int, allocate: Allocate, passes: PassBudget, seed: int
) -> Passes[FilteredOperand | None]:
    """One whose cut should lie just below the `count` largest. None if these lie well apart."""
    # The search must be left with enough steps to fill its basis a few times.
    most_degree = (passes.left // plain.passes_per_product - _ROUGH_STEPS) // (
        2 * crowd(count) - 30
    )
    if most_degree < _LEAST_DEGREE:
        return None
    rough, low = RoughSpectrum(plain, allocate, seed), plain.matrix.bounds[0]
    for _ in range(_ROUGH_STEPS):
        yield from rough.step()
        passes.spend(plain.passes_per_product, plain.seconds(1))
    # At least the weight of the nodes before it lies above a node (Chebyshev, Markov, Stieltjes).
    below = rough.values[1:][rough.counts.cumsum()[:-1] >= crowd(count)]
    if not len(below) or (cut := float(below[0])) <= low:
        return None
    growth = math.acosh(1 + 2 * (rough.values[0] - cut) / (cut - low))
    degree = int(min(_MOST_GROWTH / max(growth, 1e-9), _MOST_DEGREE, most_degree))
    return FilteredOperand(plain, cut, degree) if degree >= _LEAST_DEGREE else None

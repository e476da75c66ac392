"""From independent copies of an unbiased estimate of tr(Aᵖ) to an interval for the norm."""

import math
import sys
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from streamspec.contracts import Answer, Batch, Fold, Matrix, Task
from streamspec_operators._powers import norm_answer, selection_factor
from streamspec_operators._sample import Sample
from streamspec_operators._spectrum import ROUNDING_TOO_LARGE, Floats

_IN_THE_NOISE = "the estimate does not stand clear of the sketch's noise; raise --memory"
_ADVICE_REPLACEMENT = "raise --memory or --max-passes", "raise --memory or --tolerance"


@dataclass(frozen=True)
class TraceCopies:
    """Independent, unbiased estimates of tr((A / unit)ᵖ)."""

    values: Floats
    unit: float


@dataclass(frozen=True)
class RoundingBound:
    residue: float = 0.0
    """About the most that rounding adds to the norm of a sketched matrix."""
    smallest_weight: float = math.inf

    def could_hide(self, error: float) -> bool:
        """Whether an error of this size could hide an update."""
        return error >= self.smallest_weight / 100


class RoundingMeter(Fold):
    """Bounds the rounding error of a linear sketch of the same updates.

    If a huge weight is added and then deleted, the small ones that share its cells are lost.
    """

    def __init__(self, key: Hashable | None = None) -> None:
        self.key = key
        self._count, self._norm, self._least = 0, 0.0, math.inf

    def update(self, batch: Batch) -> None:
        unit = largest(batch.weight)
        self._count += len(batch)
        sizes = np.abs(batch.weight)
        self._least = float(sizes.min(initial=self._least, where=sizes > 0))
        self._norm = math.hypot(self._norm, unit * math.sqrt(np.square(sizes / unit).sum()))

    def merge(self, other: Self) -> None:
        self._count, self._least = self._count + other._count, min(self._least, other._least)
        self._norm = math.hypot(self._norm, other._norm)

    def result(self) -> RoundingBound:
        residue = 4 * sys.float_info.epsilon * math.sqrt(self._count) * self._norm
        return RoundingBound(residue, self._least)


def largest(values: Floats) -> float:
    """The largest magnitude, found without a copy. It is never 0, so it can be divided by."""
    return max(float(values.max(initial=0)), -float(values.min(initial=0)), math.ulp(0))


def is_zero(matrix: Matrix) -> bool:
    return matrix.nnz == 0 or matrix.bounds == (0, 0)


def answer_from(
    task: Task, p: int, copies: TraceCopies, rounding: RoundingBound, *, undersized: bool
) -> Answer:
    """The norm. `undersized` says that the budget is too small to be sure of the tolerance."""
    residue = rounding.residue
    if is_zero(task.matrix):
        return Answer(0.0, 0.0, 0.0)
    if not math.isfinite(copies.unit + residue + largest(copies.values)):
        return Answer(status="failed", reason="the weights sum beyond the range of floating point")
    size = largest(copies.values)
    sample = Sample.of(copies.values[:, None] / size)
    widening = 1 + 1.4 / math.sqrt(sample.count)  # Heavy tails make a spread come out low.
    below, above = (widening * float(margin[0]) for margin in sample.margins(task.confidence))
    # The trace is not negative, and an interval wholly below 0 must not shrink to the point 0.
    mean = max(float(sample.mean[0]), 0.0)
    if undersized and mean:
        widening = selection_factor(task, p, below / mean, above / mean, 2 * below / mean)
        below, above = widening * below, widening * above

    # The rounding error is added to the norm, not to its power.
    scale = copies.unit * size ** (1 / p)
    unit = max(scale, residue, math.ulp(0))
    value, low, high = (
        scale / unit * max(x, 0) ** (1 / p) for x in (mean, mean - below, mean + above)
    )
    # Nothing is left but rounding, and that is too small to hide any one update.
    if p % 2 == 0 and high * unit <= residue and not rounding.could_hide(residue):
        return Answer(0.0, 0.0, 2 * residue)
    low, high = max(low - residue / unit, 0), high + residue / unit
    answer = norm_answer(task, p, value**p, value**p - low**p, high**p - value**p, unit)

    if answer.high is None:
        return answer
    if residue > task.tolerance * scale:
        return replace(answer, status="unconverged", reason=ROUNDING_TOO_LARGE)
    if answer.reason:  # More passes are of no use to a sketch.
        return replace(answer, reason=answer.reason.replace(*_ADVICE_REPLACEMENT))
    # Pure noise clears its own margin in one run of 40, and the p-th root makes that look tight.
    if 2 * below > mean:
        return replace(answer, status="unconverged", reason=_IN_THE_NOISE)
    return answer

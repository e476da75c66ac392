"""What the operator needs of a statistic."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from streamspec.contracts import Answer, Matrix
from streamspec_operators._lanczos.measure import Measure
from streamspec_operators._lanczos.recurrence import unit_of
from streamspec_operators._spectrum import Floats, live_size, padding

Function = Callable[[Floats], Floats]
BEST, LOW, HIGH = range(3)
"""The columns of a bracket."""


class End(Enum):
    """Of the spectrum."""

    TOP = auto()
    BOTTOM = auto()
    BOTH = auto()


@dataclass(frozen=True)
class Observation:
    rows: Floats
    """One row for each probe. Averaging them pools the probes."""
    settled: bool
    """Whether rounding, not truncation, makes most of the error, so that steps no longer help."""


class Statistic(ABC):
    least_steps = 1
    truncation_share = 0.25
    """The part of the tolerance left to truncation. Steps shrink it much faster than probes do."""
    heavy_end: End | None = None
    """Where a few eigenvalues may cause most of the variance, so that deflating them pays."""
    least_rank = 0
    """How many to deflate, at least."""
    open_because = "did not bound the spectrum closely enough; raise --max-passes"

    def __init__(self, matrix: Matrix) -> None:
        self.symmetric, self.unit = matrix.symmetric, unit_of(matrix)
        self.size, self.zeros = live_size(matrix), padding(matrix)
        self.semidefinite = matrix.symmetric and matrix.bounds[0] >= 0

    def calibrate(self, measure: Measure) -> None:  # noqa: B027
        """Fix the scales on which rows are expressed, from the first block of probes."""

    def can_bound(self, measure: Measure) -> bool:
        """False if it is cheap to see that this measure leaves the interval open."""
        return True

    def integrands(self) -> list[Function]:
        """The function of λ behind each of the leading brackets of a row, for control variates."""
        return []

    @abstractmethod
    def observe(self, measure: Measure) -> Observation | Answer:
        """The probes' rows, or the answer if the measure shows that there is no value."""

    @abstractmethod
    def read(self, mean: Floats, below: Floats, above: Floats) -> tuple[Answer, float]:
        """The answer and its relative error, from the mean row and its sampling margins."""


def bracket(function: Function, measure: Measure, *more: Floats) -> Observation:
    """Rows that start with a bracket, for a function whose derivative 2m + 1 keeps its sign."""
    rules, moves = (measure.left, measure.right), (-measure.blur, measure.blur)
    ends = [np.array([function(rule.nodes + moved) for moved in moves]) for rule in rules]
    sums = [
        (rule.weights * pick(values, axis=0)).sum(axis=1)
        for rule, values in zip(rules, ends, strict=True)
        for pick in (np.min, np.max)
    ]
    low, high = np.min(sums, axis=0), np.max(sums, axis=0)
    rounding = np.maximum(sums[1] - sums[0], sums[3] - sums[2])
    best = np.clip(measure.middle.integrate(function), low, high)
    slack = 8 * np.finfo(float).eps * np.maximum(np.abs(low), np.abs(high))
    settled = rounding.sum() >= 0.75 * (high - low).sum()
    return Observation(np.column_stack([best, low - slack, high + slack, *more]), bool(settled))


def bracket_from_zero(function: Function, measure: Measure, *more: Floats) -> Observation:
    """For a function that is 0 up to 0, and not smooth there.

    Rounding puts the left rule's end a little below 0. The rule makes up for that by moving about
    2·|end| / x of the mass at 0 to its node x, where the function is not 0.
    """
    observed, rule, overshoot = bracket(function, measure, *more), measure.left, -measure.low
    if overshoot > 0:
        moved = np.minimum(rule.weights, 4 * overshoot / np.maximum(rule.nodes, overshoot))
        slack = (moved * np.abs(function(rule.nodes))).sum(axis=1)
        observed.rows[:, LOW] -= slack
        observed.rows[:, HIGH] += slack
    return observed


def ends_of(mean: Floats, below: Floats, above: Floats, at: int = 0) -> Floats:
    """The value, the least and the greatest of the bracket that starts at a column."""
    best, low, high = at + BEST, at + LOW, at + HIGH
    return np.array([mean[best], mean[low] - below[low], mean[high] + above[high]])

"""What the operator needs of a statistic."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from streamspec.contracts import Answer, Matrix
from streamspec_operators._lanczos.measure import Measure
from streamspec_operators._lanczos.recurrence import unit_of
from streamspec_operators._spectrum import Floats, live_size, padding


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

    def __init__(self, matrix: Matrix) -> None:
        self.symmetric, self.unit = matrix.symmetric, unit_of(matrix)
        self.size, self.zeros = live_size(matrix), padding(matrix)

    def calibrate(self, measure: Measure) -> None:  # noqa: B027
        """Fix the scales on which rows are expressed, from the first block of probes."""

    def can_bound(self, measure: Measure) -> bool:
        """False if it is cheap to see that this measure leaves the interval open."""
        return True

    @abstractmethod
    def observe(self, measure: Measure) -> Observation | Answer:
        """The probes' rows, or the answer if the measure shows that there is no value."""

    @abstractmethod
    def read(self, mean: Floats, below: Floats, above: Floats) -> tuple[Answer, float]:
        """The answer and its relative error, from the mean row and its sampling margins."""

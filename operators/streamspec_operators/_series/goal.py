"""What a statistic asks of the walks, and what it gets back."""

import math
from dataclasses import dataclass
from typing import Protocol

from streamspec.contracts import Answer, Matrix
from streamspec_operators._spectrum import Floats
from streamspec_operators._walk.survey import Reading
from streamspec_operators._walk.tally import Tally

MOST_DEGREE = 62


def centred(matrix: Matrix) -> Reading:
    low, high = matrix.bounds
    # The bounds are rounded too.
    half_width = high / 2 - low / 2 + 1e-14 * max(-low, high)
    return Reading(half_width or 1e-300, low / 2 + high / 2)


@dataclass(frozen=True)
class Traces:
    """The traces of a goal's polynomials in X, cut off at an even `degree`."""

    exact: Floats
    """tr X⁰, tr X and tr X², without the empty rows of A."""
    degree: int = 2
    rest: tuple[Tally, ...] = ()
    """For each polynomial, its terms from X³ on."""
    last: Tally | None = None
    """tr X^degree."""
    unseen: float = 0.0
    """How much of tr X² a kind of row may hold that got no seed."""

    def last_at_most(self, confidence: float) -> float:
        estimate = self.last.mean + self.last.margins(confidence)[1] if self.last else math.inf
        return max(min(estimate, float(self.exact[2])), 0)


@dataclass(frozen=True)
class Verdict:
    answer: Answer
    deeper: bool = False
    """Whether it wants a higher degree."""
    excess: float = 0.0
    """The sampling error over what is left for it. 0 if more walks would be of no use."""


class Goal(Protocol):
    polynomials: Floats
    """A row of MOST_DEGREE + 1 coefficients for each."""

    def judge(self, traces: Traces) -> Verdict: ...

"""What the methods that estimate tr(Aᵖ) for a whole p share: validity, and the final interval."""

import math
import sys
from dataclasses import replace

import numpy as np

from streamspec.contracts import Answer, Matrix, Stat, Task
from streamspec_operators._spectrum import skew_of


class OverBudget(Exception):
    """The rows that a method must hold do not fit in its memory, or in its remaining passes."""


def norm_bound(matrix: Matrix) -> float:
    """No singular value exceeds this."""
    return max(map(abs, matrix.bounds))


def coarse_unit(matrix: Matrix) -> float:
    """A scale for folds that multiply weights.

    It is a power of 2⁶⁴, so that a fold kept between epochs keeps its key as the matrix grows.
    """
    exponent = math.frexp(norm_bound(matrix))[1]
    return math.ldexp(1, 64 * max(min(round(exponent / 64), 15), -15))


def power_of(stat: Stat) -> int:
    return int(stat.arguments[0])


def powers_of(task: Task) -> list[int]:
    """The distinct p, in ascending order."""
    return sorted(set(map(power_of, task.stats)))


def refuse_powers(task: Task, *, odd: bool, most: float = math.inf) -> str | None:
    """Why a method for even p, and perhaps for `odd` p on symmetric input, cannot do the task."""
    for stat in task.stats:
        (p,) = stat.arguments
        if not p.is_integer():
            return "p must be a whole number; no small sketch exists for any other"
        if p < 2:
            return "p must be at least 2"
        if p % 2 and not odd:
            return "p must be even"
        if p % 2 and not task.matrix.symmetric:
            return "an odd p needs a symmetric positive semidefinite matrix"
    return f"p must be at most {most}" if powers_of(task)[-1] > most else None


def refuse_without_rows(matrix: Matrix) -> str | None:
    if matrix.has_rows:
        return None
    return "it needs whole rows: drop --no-spool, or give --order row if the stream has them"


def norm_answer(
    task: Task, p: int, mean: float, below: float, above: float, unit: float = 1.0
) -> Answer:
    """The norm, from an estimate of tr((A / unit)ᵖ) and its margins, judged by the tolerance."""
    value, low, high = (unit * max(x, 0) ** (1 / p) for x in (mean, mean - below, mean + above))
    rounding = 1e-12 * task.matrix.roundoff
    # Updates that cancel leave a residue. On a turnstile stream the bounds include their weights.
    residue = 4 * sys.float_info.epsilon * norm_bound(task.matrix)
    # A mean far below 0 shows that the noise is large, and not that the norm is 0.
    largest = unit * (abs(mean) + above) ** (1 / p)
    if largest <= residue and not task.matrix.has_rows and p % 2 == 0:
        return Answer(0.0, 0.0, 2 * residue)
    residue += skew_of(task.matrix)
    answer = Answer(value, max(low * (1 - rounding) - residue, 0), high * (1 + rounding) + residue)
    if p % 2 and task.matrix.bounds[0] < -rounding * task.matrix.bounds[1]:
        reason = (
            "the matrix is not known to be positive semidefinite, so for an odd p the trace of "
            "its power is only a lower bound; use --method lanczos"
        )
        return without_upper_bound(answer, reason)
    if (error := relative_error(answer)) > task.tolerance:
        reached = f"a tolerance of {error:.2g}" if error < 1 else "no useful accuracy"
        reason = f"the budget gave {reached}; raise --memory or --max-passes"
        return replace(answer, status="unconverged", reason=reason)
    return answer


def without_upper_bound(answer: Answer, reason: str) -> Answer:
    return replace(answer, high=None, status="unconverged", reason=reason)


def selection_factor(task: Task, p: int, below: float, above: float, excess: float = 0.0) -> float:
    """A factor for the relative margins of a trace, which makes up for selection by the tolerance.

    If the budget lets only a few random seeds meet the tolerance, they are those whose variance
    came out low or whose mean came out high, and plain margins fail for up to a fourth of them.
    The factor is 1 where nearly all seeds or none meet it. `excess` is any other measure that must
    be under 1 for the status `ok`.
    """
    half_width = ((1 + above) ** (1 / p) - max(1 - below, 0) ** (1 / p)) / 2
    excess = max(half_width / task.tolerance, excess)
    return float(np.interp(excess, (0.35, 0.5, 1.0, 1.4), (1.0, 1.4, 1.4, 1.0)))


def relative_error(answer: Answer) -> float:
    """The half-width of the interval, over the value."""
    if answer.value is None or answer.low is None or answer.high is None:
        return math.inf
    half_width = (answer.high - answer.low) / 2
    return half_width and (half_width / abs(answer.value) if answer.value else math.inf)

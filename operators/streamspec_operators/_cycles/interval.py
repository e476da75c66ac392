"""The interval around a count of cycles: what the samples show, and what they may have missed."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from streamspec.contracts import Answer, Matrix, Task
from streamspec_operators._cycles.count import Count
from streamspec_operators._powers import norm_answer
from streamspec_operators._spectrum import Floats

ZERO = Answer(0.0, 0.0, 0.0)
_TOO_FEW = "the samples closed too few cycles to bound the norm from above; raise --memory"
_RISK_SPENT = 0.6  # The rest of 1 - confidence pays for estimating the variance.


def quantile(task: Task) -> float:
    return float(ndtri(1 - _RISK_SPENT * (1 - task.confidence) / 2))


def rows_wanted(task: Task, p: int, samples: int, n: int) -> float:
    """The size of each sample at which enough of n unrelated cycles are caught by all of them."""
    cycles = 16 * (quantile(task) / (p * min(task.tolerance, 1 / p))) ** 2
    return float(cycles ** (1 / samples) * max(n, cycles) ** (1 - 1 / samples))


def rows_for_clusters(task: Task, q: int, n: int) -> float:
    """The size of each sample at which `unseen_cluster` is within the tolerance, on even rows."""
    return float(missable(task, q) / (2 * task.tolerance) * n ** (1 - 1 / q))


def norm_bound(matrix: Matrix) -> float:
    return max(map(abs, matrix.bounds))


def missable(task: Task, samples: int) -> float:
    """Rows with this much probability between them are rarely absent from any of the samples."""
    return math.log(samples / (1 - task.confidence))


def unseen_cluster(count: Count, q: int, mass: float, bound: float) -> float:
    """The most that unseen rows of squared length `mass` in all could add to the total.

    At worst they line up with the top singular vector. No singular value exceeds `bound`.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        seen = min(max(count.total, 0) ** (1 / q), 1.5 * count.top)
        top = np.minimum(seen + mass, np.square(bound))
        return float(top**q - np.maximum(top - mass, 0) ** q)


def answer_from(
    task: Task,
    p: int,
    count: Count,
    unseen: float,
    unit: float,
    blur: float = 0.0,
    *,
    short: bool = False,
) -> Answer:
    """`count` and `unseen` are of A / unit. `blur` is a further relative standard error.

    The samples are `short` if the budget left them far smaller than planned.
    """
    total = count.total
    if not math.isfinite(total):
        return unbounded(ZERO, "p is too large for floating point; use --method lanczos")
    if total <= 0:
        return unbounded(ZERO, _TOO_FEW)
    # Leaving out one row at a time errs towards too large a variance (Efron and Stein 1981).
    shares, misses = count.shares / total, 1 - count.chances
    variance, z = float(misses @ shares**2), quantile(task)
    lean = float(misses**2 @ np.abs(shares) ** 3) / variance if variance else 0.0
    below = z * math.hypot(math.sqrt(variance), blur)
    # The samples' errors multiply, and a total that came out low has a variance that did too.
    above = math.expm1(min(below + lean * z * z / 2, 50))
    if below > 1 or not math.isfinite(unseen):
        return unbounded(norm_answer(task, p, total, total * below, 0, unit), _TOO_FEW)
    # Short samples miss a cluster often, so its allowance cannot be shared with the noise.
    above = total * above + unseen if short else math.hypot(total * above, unseen)
    return norm_answer(task, p, total, total * below, above, unit)


def at_least(answer: Answer, norms: Floats, p: int) -> Answer:
    """Where there is no upper bound, falls back on Σ ‖row‖ᵖ ≤ ‖A‖ᵖ over the rows at hand."""
    if answer.high is not None or answer.low is None or not (unit := norms.max(initial=0)):
        return answer
    floor = float(unit * np.sum((norms / unit) ** p) ** (1 / p)) * (1 - 1e-9)
    return replace(answer, value=max(answer.value or 0, floor), low=max(answer.low, floor))


def unbounded(answer: Answer, reason: str) -> Answer:
    return replace(answer, high=None, status="unconverged", reason=reason)

"""The two methods with exact products. They differ only in what they fit to the moments."""

import math
from collections.abc import Mapping

import numpy as np

from streamspec.contracts import Answer, Cost, Operator, Passes, Stat, Task
from streamspec_operators._chebyshev.density import (
    MOST_DEGREE,
    Fit,
    FittedDensity,
    fitted,
    of_eigenvalues,
    of_singular_values,
)
from streamspec_operators._chebyshev.matching import match_moments
from streamspec_operators._damped_series import kernel_polynomial
from streamspec_operators._krylov.allocation import block_allocator
from streamspec_operators._krylov.blocks import Precision
from streamspec_operators._krylov.budget import PassBudget
from streamspec_operators._krylov.recurrence import Operand
from streamspec_operators._krylov.rounds import (
    WIDEST,
    Demand,
    JacobiMatrices,
    ProbeKind,
    ProbeRounds,
    fewest_probes,
    probes_for_a_density,
)
from streamspec_operators._krylov.sharded import on_shards
from streamspec_operators._spectrum import LARGE, ROUNDING_TOO_LARGE, live_size
from streamspec_operators._statistics import names_of
from streamspec_operators._statistics.definitions import Density
from streamspec_operators._timing import LOADING, block_products, total_seconds

_SAMPLING_SHARE = 0.35  # Of the tolerance. Probes share passes, so they are cheaper than steps.


class KernelPolynomial(Operator):
    """The kernel polynomial method: a smooth density, from a damped Chebyshev series."""

    stats = names_of(Density)
    least_seconds = LOADING
    indexed = matrix_free = sharded = True
    fit = staticmethod(kernel_polynomial)
    steps_per_accuracy = 1.2
    """The steps times the tolerance, by the worst case of the fit. Jackson's damping doubles it."""

    @classmethod
    def cost(cls, task: Task) -> Cost:
        matrix, per_probe = task.matrix, _bytes_per_probe(task)
        probes = min(probes_wanted(task), max(live_size(matrix), 1))
        steps = cls.steps_per_accuracy / task.tolerance * (1 if matrix.symmetric else 2)
        # Its bound is for the whole width, which beside hubs is many times that of the bulk.
        steps *= 1 if matrix.view.normalized else 2
        passes = block_products(matrix, steps, probes, min(task.memory // per_probe, WIDEST))
        # It cannot share its probes, so `auto` takes it only if the other statistics keep room.
        ample = math.ceil(4 * min(probes_wanted(task), WIDEST) * per_probe)
        return Cost(
            memory=fewest_probes(task) * per_probe,
            passes=2,
            seconds=total_seconds(passes),
            enough_memory=ample if task.memory < ample else 0,
        )

    def run(self, task: Task) -> Passes[Mapping[Stat, Answer]]:
        answer = yield from on_shards(by_exact_products(task, self.fit), task.matrix)
        return dict.fromkeys(task.stats, answer)


class MomentMatching(KernelPolynomial):
    """Chebyshev moment matching: the density that fits the moments best, by a linear program."""

    fit = staticmethod(match_moments)
    steps_per_accuracy = 0.6


def probes_wanted(task: Task) -> float:
    return probes_for_a_density(task, _SAMPLING_SHARE)


def by_exact_products(task: Task, fit: Fit) -> Passes[Answer]:
    if known := Density().without_a_pass(task.matrix):
        return known
    capacity, passes = task.memory // _bytes_per_probe(task), PassBudget(task.max_passes)
    with block_allocator(task) as allocate:
        rounds = ProbeRounds(
            Operand(task.matrix), task, allocate, _precision(task), capacity, passes
        )
        moments = _PooledMoments(task, fit, rounds)
        if rounds.size <= min(probes_wanted(task), rounds.widest()):
            yield from rounds.sum_over_basis(moments)
        else:
            yield from rounds.draw(moments, probes_wanted(task))
        yield from rounds.refine(moments)
    density = moments.density()
    if density.rounding > 0.5:
        return density.judged(task, "floating point", ROUNDING_TOO_LARGE)
    cure = "raise --max-passes" if moments.degree < MOST_DEGREE else "use --method lanczos"
    return density.judged(task, f"{moments.degree} moments of {moments.probes} probes", cure)


class _PooledMoments:
    """A `ProbeConsumer`. The first round settles the degree, and later ones take as many steps."""

    def __init__(self, task: Task, fit: Fit, rounds: ProbeRounds) -> None:
        self._task, self._fit, self._rounds = task, fit, rounds
        self.degree = 0
        self._steps: int | None = None  # Of each round, once the first has ended.
        self._next_check = 8
        self._pooled: list[JacobiMatrices] = []
        self._density: FittedDensity | None = None

    @property
    def probes(self) -> int:
        return sum(len(each.alpha) for each in self._pooled)

    def after_step(self, found: JacobiMatrices) -> bool:
        if self._steps is None and self._settle_degree(found):
            self._steps = found.steps
            return True
        if found.steps == self._steps:
            self._pooled, self._density = [*self._pooled, found], None
        return found.steps == self._steps

    def demand(self) -> Demand | None:
        density, steps = self.density(), self._pooled[0].steps
        allowed = 1 - density.truncation - density.rounding
        improvable = allowed > 0 and density.sampling > 0 and steps <= self._rounds.passes.left
        if not (density.excess > 1 and improvable):
            return None
        wanted = self.probes * (1.2 * (density.sampling / allowed) ** 2 - 1)
        most = self._task.memory // _bytes_for_moments(self._task)
        return Demand(wanted, steps, most_probes=most)

    def restart(self) -> None:
        self._pooled = []

    def density(self) -> FittedDensity:
        if self._density is None:
            matrix, epsilon = self._task.matrix, float(np.finfo(self._rounds.precision).eps)
            alpha = np.vstack([each.alpha for each in self._pooled])
            beta = np.vstack([each.beta for each in self._pooled])
            roundoff = epsilon * (16 + 2 * matrix.roundoff + 2 * alpha.shape[1])
            # A whole basis overlaps every eigenvector as well as random probes do.
            quadrature = self._rounds.quadrature(alpha, beta, roundoff, tighten_bounds=True)
            moments_of = of_eigenvalues if matrix.symmetric else of_singular_values
            basis = self._pooled[0].kind is ProbeKind.BASIS
            moments = moments_of(quadrature, self.degree, basis=basis)
            self._density = fitted(moments, self._fit, self._task)
        return self._density

    def _settle_degree(self, found: JacobiMatrices) -> bool:
        """Fit a density now and then during the first round. True once the degree is enough."""
        steps, passes_left = found.steps, self._rounds.passes.left
        exhausted = steps > 1 and not found.beta[:, -1].any()
        if steps < self._next_check and passes_left and not exhausted:
            return False
        self._pooled, self._density, self.degree = [found], None, 2 * steps
        if exhausted:  # Every further moment is free.
            self.degree = int(np.clip(4 / self._task.tolerance, self.degree, MOST_DEGREE))
        density = self.density()
        allowed = 1 - min(density.sampling + density.rounding, _SAMPLING_SHARE)
        last = exhausted or not passes_left or self.degree >= MOST_DEGREE
        if last or density.truncation <= allowed:
            return True
        growth = np.clip(1.02 * density.truncation / allowed, 1.05, 2)
        self._next_check = min(math.ceil(steps * growth), MOST_DEGREE // 2)
        return False


def _precision(task: Task) -> Precision:
    """Single precision halves the memory and the time, where its rounding does not show."""
    low, high = task.matrix.bounds
    rounding = 2e-7 * (task.matrix.roundoff + task.max_passes) * max(-low, high)
    harmless = task.matrix.symmetric and rounding <= 0.02 * task.tolerance * (high - low)
    return np.float32 if harmless and live_size(task.matrix) >= LARGE else np.float64


def _bytes_per_probe(task: Task) -> int:
    nodes = len(task.matrix.row_ids) + len(task.matrix.col_ids)
    return nodes * np.dtype(_precision(task)).itemsize + 2 * _bytes_for_moments(task)


def _bytes_for_moments(task: Task) -> int:
    """A probe's Jacobi matrix, rules and moments, and its series on a grid."""
    return 8 * 16 * int(min(2 * task.max_passes, MOST_DEGREE, 16 + 2 / task.tolerance))

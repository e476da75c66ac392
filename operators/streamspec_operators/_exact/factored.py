"""Statistics from a sparse Cholesky factor.

Rounding makes it the factor of B + E, where B is the matrix scaled to a unit diagonal and
-diag u <= E <= diag u. With r = Σ uᵢ (B⁻¹)ᵢᵢ < 1, that moves the log-det, and the logarithm of the
inverse trace, by at most -ln(1 - r).
"""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from streamspec.contracts import Answer, Cost, Matrix, Passes, Stat, Task
from streamspec_operators._components import BYTES_PER_NODE, Components
from streamspec_operators._exact.shift_invert import ShiftedInverse, first_poles, inverse_near_end
from streamspec_operators._extremes import Extremes, by_end, count_of, find_edge
from streamspec_operators._krylov.allocation import block_allocator
from streamspec_operators._krylov.blocks import NullSpace
from streamspec_operators._krylov.budget import PassBudget, TimeBudget
from streamspec_operators._krylov.eigenpairs import (
    Eigenpairs,
    EigenpairSearch,
    EndOperand,
    bytes_per_vector,
    least_vectors,
)
from streamspec_operators._sparse.cholesky import (
    Cholesky,
    NotDefiniteError,
    Pattern,
    analyse,
    held_bytes,
    least_bytes,
)
from streamspec_operators._sparse.entries import (
    LowerTriangle,
    Triangle,
    summed_entries,
    triangle_entries,
)
from streamspec_operators._spectrum import (
    EPSILON,
    NEGLIGIBLE,
    ROUNDING_TOO_LARGE,
    SINGULAR_OR_INDEFINITE,
    Floats,
    live_size,
    masses_of,
    padding,
    skew_of,
)
from streamspec_operators._statistics import definition_of
from streamspec_operators._statistics.definitions import (
    DefiniteSum,
    Definition,
    Extreme,
    PseudoLogdet,
    TraceInverse,
)
from streamspec_operators._timing import analysis_seconds, cholesky_seconds, fold_passes

_AIM = 1e-8  # The relative error beyond which a tighter interval is not worth more work.
_RISK = 1e-9  # That the check for missed eigenvalues errs.
_MOST_SOLVES = 2000
_INVERSION = 2.0  # Its time, over that of the factorisation.
_TOO_LARGE = Answer(
    status="unconverged",
    reason="the sparse factor does not fit; raise --memory, or use --method lanczos",
    seconds_needed=math.inf,
)
_NO_FACTOR = Answer(
    status="unconverged",
    reason="rounding hides the null space from a sparse factor; use --method lanczos",
    seconds_needed=math.inf,
)


def factor_cost(task: Task) -> Cost:
    """With the least fill that there can be. Only the pattern shows the true cost."""
    matrix, wanted = task.matrix, _definitions(task)
    size, entries = live_size(matrix), triangle_entries(matrix)
    factor = cholesky_seconds(size, entries, 0, min(size, int(math.sqrt(2 * entries))))
    searching = held_bytes(size, entries, entries) + _search_bytes(task)
    return Cost(
        memory=max(least_bytes(size, entries), searching) + _null_bytes(wanted, matrix),
        passes=1,
        seconds=fold_passes(matrix, 1)
        + analysis_seconds(matrix)
        + _seconds(wanted, matrix, factor, entries),
        tentative=True,
    )


def by_factor(task: Task) -> Passes[dict[Stat, Answer]]:
    matrix, wanted = task.matrix, _definitions(task)
    answers = {s: known for s, each in wanted.items() if (known := each.without_a_pass(matrix))}
    if not (wanted := {s: each for s, each in wanted.items() if s not in answers}):
        return answers
    task = replace(task, stats=tuple(wanted), memory=task.memory - _null_bytes(wanted, matrix))
    if _null_bytes(wanted, matrix):
        lower, signs = yield LowerTriangle(matrix, task.memory), Components(matrix)
        if signs is None and lower is not None:
            signs = Components.of_sums(matrix, [summed_entries(lower)])
    else:
        lower, signs = (yield LowerTriangle(matrix, task.memory)), None
    factored = _SparseMatrix(lower, signs, task)
    del lower
    for stat, each in wanted.items():
        if not isinstance(each, Extreme):
            answers[stat] = factored.sum_of(each)
    for largest, group in by_end(_extremes(wanted)).items():
        known, search = None if largest else signs, partial(factored.search, largest)
        edge = yield from find_edge(count_of(group, matrix), matrix, known, search)
        for stat, each in group.items():
            if isinstance(edge, Answer):
                answers[stat] = edge
            else:
                reason = "shift-invert Lanczos did not converge; raise --memory"
                found = edge.beside(factored.diagonal).answer(each, matrix, task.tolerance, reason)
                answers[stat] = _or_given_up(factored.time.given_up(found))
    return answers


class _SparseMatrix:
    def __init__(self, lower: "Triangle | None", signs: NullSpace | None, task: Task) -> None:
        self._lower, self._signs, self._task, self._matrix = lower, signs, task, task.matrix
        self.diagonal = np.zeros(0) if lower is None else lower.diagonal()
        self.time = TimeBudget()
        """Of the last search."""

    def sum_of(self, definition: Definition) -> Answer:
        if isinstance(pattern := self._pattern, Answer):
            return pattern
        shift = definition.shift if isinstance(definition, DefiniteSum) else 0.0
        diagonal, offset = self.diagonal + shift, 0.0
        if isinstance(definition, PseudoLogdet) and self._signs:
            offset = _ground(self._signs.scaled(np.sqrt(masses_of(self._matrix))), diagonal)
        try:
            factor = Cholesky(pattern, diagonal)
        except NotDefiniteError:
            certain = self._matrix.bounds[0] + shift <= 0 and not skew_of(self._matrix)
            if certain and isinstance(definition, DefiniteSum):
                return SINGULAR_OR_INDEFINITE
            return _NO_FACTOR
        kept, zeros = np.isfinite(diagonal), padding(self._matrix) if shift else 0
        errors = self._backward_errors(factor, diagonal, shift)

        if isinstance(definition, TraceInverse):
            inverse = factor.inverse_diagonal()
            size = value = float((inverse / diagonal).sum()) + (zeros and zeros / shift)
            error = value * math.expm1(_log_error(errors, inverse))
        else:
            logs = np.r_[factor.log_pivots, np.log(diagonal[kept])]
            value = float(logs.sum()) + offset + (zeros and zeros * math.log(shift))
            size = max(abs(value), NEGLIGIBLE * len(diagonal))
            # A known floor of the spectrum bounds B⁻¹ too, which may spare the inversion.
            floor = self._matrix.bounds[0] + shift - skew_of(self._matrix)
            error = _log_error(errors, diagonal / floor) if floor > 0 and kept.all() else math.inf
            if error > min(_AIM, self._task.tolerance) * size:
                error = _log_error(errors, factor.inverse_diagonal())
            error += 64 * EPSILON * (np.abs(logs).sum() + abs(offset))
        error += 64 * EPSILON * abs(value)
        if error <= self._task.tolerance * size:
            return Answer(value, value - error, value + error)
        if math.isinf(error):  # The matrix may as well be singular.
            return _NO_FACTOR
        answer = Answer(value, value - error, value + error, "unconverged", ROUNDING_TOO_LARGE)
        return _or_given_up(answer)

    def search(
        self, largest: bool, null: NullSpace | None, count: int
    ) -> Passes[tuple[EndOperand, Eigenpairs] | Answer]:
        """Shift-invert Lanczos. It makes no pass."""
        if isinstance(pattern := self._pattern, Answer):
            return pattern
        task, matrix = self._task, self._matrix
        # An eigenvalue at the end magnifies the errors of the others by 1 / its distance from the
        # pole, unless it is one of the null space.
        share = 1e-12 if null else float(np.clip(1e-12 / task.tolerance, 1e-9, 1e-4))
        margin = share * max(map(abs, matrix.bounds))
        poles = first_poles(matrix, self.diagonal, margin, largest=largest)
        invert = partial(self._inverse_at, pattern, -1.0 if largest else 1.0, null)
        memory, passes = task.memory - pattern.held_bytes, PassBudget(_MOST_SOLVES + 20 * count)
        self.time = passes.time
        self.time.limit = max(task.seconds, 4 * _search_seconds(matrix, count, pattern.entries))
        with block_allocator(task) as allocate:
            if null:  # No pole can pass its zeros.
                inverse = next(filter(None, map(invert, poles)), None)
            else:
                margin += 2 * skew_of(matrix)
                inverse = yield from inverse_near_end(invert, poles, margin, count, allocate)
            if inverse is None:
                return _NO_FACTOR
            search = partial(
                EigenpairSearch,
                count=count,
                allocate=allocate,
                memory=memory,
                passes=passes,
                seed=0,
            )
            aim, risk = min(task.tolerance, _AIM), _RISK / 2
            pairs = yield from search(inverse).run(aim, risk)
            pole = inverse.farther_pole(pairs, task.tolerance)
            if pole is None or not passes.left:
                return inverse, pairs
            del inverse  # Only one factor is held at a time.
            if (inverse := invert(pole)) is None:
                return _NO_FACTOR
            return inverse, (yield from search(inverse).run(aim, risk))

    @cached_property
    def _pattern(self) -> Pattern | Answer:
        task, lower, self._lower = self._task, self._lower, None
        if lower is None or not (pattern := analyse(lower, task.memory)):
            return _TOO_LARGE
        if pattern.held_bytes + _search_bytes(task) > task.memory:
            return _TOO_LARGE
        seconds = _seconds(_definitions(task), self._matrix, pattern.seconds, pattern.entries)
        if seconds <= task.seconds:
            return pattern
        seconds += analysis_seconds(self._matrix)
        return replace(_TOO_LARGE, reason="the sparse factor takes long", seconds_needed=seconds)

    def _inverse_at(
        self, pattern: Pattern, sign: float, null: NullSpace | None, pole: float
    ) -> ShiftedInverse | None:
        diagonal = sign * (self.diagonal - pole)
        try:
            factor = Cholesky(pattern, diagonal, sign)
        except NotDefiniteError:
            return None
        # The errors of the entries are the same in every solve, so the pole does not magnify them.
        of_a_solve, of_entries = (float((u * diagonal).max()) for u in factor.backward_errors())
        matrix = self._matrix
        roundoffs = matrix.drift + matrix.roundoff
        # They count twice, since they may also turn the null space.
        moved = 2 * roundoffs * (of_entries + EPSILON * abs(pole)) + skew_of(matrix)
        return ShiftedInverse(matrix, factor, null, pole, sign, of_a_solve, moved)

    def _backward_errors(self, factor: Cholesky, diagonal: Floats, shift: float) -> Floats:
        """They also cover the asymmetry, and a shift that cancels against the diagonal."""
        matrix, (errors, of_entries) = self._matrix, factor.backward_errors()
        errors += (matrix.drift + matrix.roundoff) * (of_entries + EPSILON * abs(shift) / diagonal)
        if skew := skew_of(matrix):
            growth = max(1.0, float(np.abs(self.diagonal / diagonal).max()))
            errors += min(skew / diagonal.min(), growth * matrix.relative_asymmetry)
        return errors


def _ground(null: NullSpace, diagonal: Floats) -> float:
    """Cuts off the heaviest node of each null vector u, and returns Σ ln(‖u‖² / u² at that node).

    By the matrix-tree theorem, that and the log-det of the rest make the pseudo-log-det.
    """
    if not null.nullity:
        return 0.0
    weights, firsts = diagonal[null.nodes] * null.values**2, null.starts[:-1]
    heaviest = np.repeat(np.maximum.reduceat(weights, firsts), np.diff(null.starts))
    places = np.flatnonzero(weights == heaviest)
    places = places[np.searchsorted(places, firsts)]
    diagonal[null.nodes[places]] = np.inf
    return float(np.log(null.squared_norms / null.values[places] ** 2).sum())


def _log_error(errors: Floats, inverse: Floats) -> float:
    """`inverse` is the diagonal of (B + E)⁻¹, or a bound on it. B⁻¹ may be a little larger."""
    ratio = float(errors @ inverse)
    return -math.log1p(-ratio / (1 - ratio)) if ratio < 0.4 else math.inf


def _or_given_up(answer: Answer) -> Answer:
    """Another method may do better where a factor falls short."""
    if answer.status == "ok":
        return answer
    return replace(answer, seconds_needed=answer.seconds_needed or math.inf)


def _definitions(task: Task) -> dict[Stat, Definition]:
    return {stat: definition_of(stat) for stat in task.stats}


def _extremes(wanted: dict[Stat, Definition]) -> Extremes:
    return {stat: each for stat, each in wanted.items() if isinstance(each, Extreme)}


def _null_bytes(wanted: dict[Stat, Definition], matrix: Matrix) -> int:
    needed = any(isinstance(each, PseudoLogdet | Extreme) for each in wanted.values())
    return BYTES_PER_NODE * live_size(matrix) * (needed and matrix.view.laplacian)


def _search_bytes(task: Task) -> int:
    if not (extremes := _extremes(_definitions(task))):
        return 0
    count, size = count_of(extremes, task.matrix), live_size(task.matrix)
    return int(least_vectors(count, ShiftedInverse.blocks) * bytes_per_vector(size, count))


def _seconds(wanted: dict[Stat, Definition], matrix: Matrix, factor: float, entries: int) -> float:
    """Of all that follows the analysis, given the time and the entries of one factor."""
    extremes = _extremes(wanted)
    seconds = (1 + _INVERSION) * factor * (len(wanted) - len(extremes))
    for group in by_end(extremes).values():
        seconds += factor + _search_seconds(matrix, count_of(group, matrix), entries)
    return seconds


def _search_seconds(matrix: Matrix, count: int, entries: int) -> float:
    return (25 + 5 * count) * (3e-4 + 2e-9 * entries + 1e-9 * live_size(matrix) * (count + 25))

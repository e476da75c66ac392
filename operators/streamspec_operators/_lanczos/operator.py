"""One run for each operand, side by side on the same passes where memory allows."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from streamspec.contracts import Answer, Cost, Matrix, Operator, Passes, Stat, Task
from streamspec_operators._components import components_cost, count_components
from streamspec_operators._extremes import Extremes
from streamspec_operators._krylov.allocation import block_allocator
from streamspec_operators._krylov.blocks import Allocate, Precision
from streamspec_operators._krylov.budget import PassBudget, TimeBudget
from streamspec_operators._krylov.recurrence import Operand
from streamspec_operators._krylov.rounds import (
    WIDEST,
    ProbeRounds,
    fewest_probes,
)
from streamspec_operators._krylov.sharded import on_shards
from streamspec_operators._lanczos.ends import cost_of_ends, solve_ends
from streamspec_operators._lanczos.few_probes import FewProbeSchedule, first_probes, worth_trying
from streamspec_operators._lanczos.hubs import find_hubs, may_have_hubs
from streamspec_operators._lanczos.operand import (
    LanczosOperand,
    Structure,
    StructureNeed,
    find_structure,
)
from streamspec_operators._lanczos.preconditioned import (
    PLAIN_PASSES,
    PreconditionedProblem,
    may_precondition,
)
from streamspec_operators._lanczos.problems import PROBLEMS, Problem
from streamspec_operators._lanczos.running import RunningEstimate
from streamspec_operators._lanczos.schedule import MANY_PROBES, RoundSchedule
from streamspec_operators._sparse.cholesky import NotDefiniteError
from streamspec_operators._sparse.entries import LowerTriangle
from streamspec_operators._spectrum import LARGE, density_cells, live_size
from streamspec_operators._statistics import definition_of, names_of
from streamspec_operators._statistics.definitions import Components, DefiniteSum, Density, Extreme
from streamspec_operators._timing import LOADING, block_products, narrow_products, total_seconds
from streamspec_operators._together import counted_together

Problems = dict[Stat, Problem[Any]]
_UNCHECKED = "no pass was left to check what the interval assumes; raise --max-passes"
_SINGLE, _DOUBLE = (float(np.finfo(kind).eps) for kind in (np.float32, np.float64))


class Lanczos(Operator):
    """Stochastic Lanczos quadrature: a few vectors of length n, as many passes as it takes."""

    stats = names_of(*PROBLEMS, Extreme, Components)
    least_seconds = LOADING
    indexed = matrix_free = sharded = True

    @classmethod
    def cost(cls, task: Task) -> Cost | str:
        shards = task.matrix.shards
        if shards and not shards.can_gather and _needs_all_nodes(task):
            return "it needs the table of all nodes on one machine"
        counts, extremes, sums = _by_kind(task)
        costs = [components_cost(counts)] if counts.stats else []
        costs += [cost_of_ends(extremes, task)] if extremes else []
        costs += [_cost_of_sums(sums)] if sums.stats else []
        return Cost(
            memory=max(cost.memory for cost in costs),
            passes=sum(cost.passes for cost in costs),
            seconds=total_seconds(sum(cost.seconds for cost in costs)),
        )

    def run(self, task: Task) -> Passes[Mapping[Stat, Answer]]:
        """The kinds of statistic take turns, and each has all the memory."""
        counts, extremes, sums = _by_kind(task)
        budget = PassBudget(task.max_passes, TimeBudget(task.seconds))
        answers: dict[Stat, Answer] = {}
        if counts.stats:
            answers |= yield from count_components(_placed(counts))
            budget.spend(1, 0.0)
        with budget.even_share(2 if sums.stats else 1):
            ends = _placed(replace(task, stats=tuple(extremes)))
            answers |= yield from on_shards(solve_ends(extremes, ends, budget), ends.matrix)
        hard = tuple(stat for stat in sums.stats if may_precondition(definition_of(stat), task))
        if plain := tuple(stat for stat in sums.stats if stat not in hard):
            with budget.even_share(2 if hard else 1):
                own = _placed(replace(task, stats=plain))
                answers |= yield from on_shards(_solve_sums(own, budget), own.matrix)
        for done, stat in enumerate(hard):
            with budget.even_share(len(hard) - done):
                answers[stat] = yield from _solve_ill_conditioned(stat, task, budget)
        return {stat: budget.time.given_up(answer) for stat, answer in answers.items()}


def _by_kind(task: Task) -> tuple[Task, Extremes, Task]:
    """The counts of components, the ends of the spectrum, and the rest, which are traces."""
    wanted = {stat: definition_of(stat) for stat in task.stats}
    counts = tuple(stat for stat, each in wanted.items() if isinstance(each, Components))
    extremes = {stat: each for stat, each in wanted.items() if isinstance(each, Extreme)}
    sums = tuple(stat for stat, each in wanted.items() if type(each) in PROBLEMS)
    return replace(task, stats=counts), extremes, replace(task, stats=sums)


def _needs_all_nodes(task: Task) -> bool:
    """Union-find, and the operands made from it, hold the positions of all nodes in one place."""
    counts, extremes, sums = _by_kind(task)
    bottom = task.matrix.view.laplacian and not all(each.largest for each in extremes.values())
    return bool(counts.stats) or bottom or not all(p.sharded for p in _problems_of(sums).values())


def _placed(task: Task) -> Task:
    """The task on the gathered matrix, if its statistics cannot stay on the shards."""
    shards = task.matrix.shards
    return replace(task, matrix=shards.gather()) if shards and _needs_all_nodes(task) else task


def _cost_of_sums(task: Task) -> Cost:
    problems = _problems_of(task)
    per_probe = _bytes_per_probe(problems, task, _precisions(problems, task)[0])
    few = {s: p for s, p in _with_few_probes(problems, task).items() if p.few_should_do}
    margins = {stat: problem.margin for stat, problem in few.items() if problem.margin}
    others = [problem for stat, problem in problems.items() if stat not in few]
    seconds = 0.0
    if margins:
        probes = max(first_probes(stat, margin, task) for stat, margin in margins.items())
        steps = max(margin.plan(task)[1] for margin in margins.values())
        seconds += narrow_products(task.matrix, steps, probes)
    if others:
        wanted = min(max(each.probes(task) for each in others), live_size(task.matrix))
        at_once = min(task.memory // per_probe, WIDEST)
        seconds += block_products(task.matrix, max(p.steps for p in others), wanted, at_once)
    return Cost(
        memory=fewest_probes(task) * per_probe + _structure_bytes(problems, task),
        passes=2,
        seconds=seconds,
    )


def _solve_sums(task: Task, budget: PassBudget) -> Passes[dict[Stat, Answer]]:
    problems, pending, answers = _problems_of(task), Problems(), dict[Stat, Answer]()
    for stat, problem in problems.items():
        if known := problem.definition.without_a_pass(task.matrix):
            answers[stat] = known
        else:
            pending[stat] = problem

    # A Radau rule needs its end three roundoffs above a pole, even at the last step.
    most_steps = min(task.max_passes, 10_000)
    resolution = 4 * _roundoff(problems, task.matrix, task.matrix, np.float64, most_steps)
    need = max((each.needs for each in pending.values()), default=StructureNeed.NOTHING)
    structure = yield from find_structure(need, replace(task, max_passes=budget.left), resolution)
    densities = any(isinstance(each.definition, Density) for each in pending.values())
    if densities and may_have_hubs(task) and budget.left - structure.passes > 8:
        hubs = yield from find_hubs(task)
        structure = replace(structure, hubs=hubs, passes=structure.passes + 1)

    passes = budget.left - structure.passes
    while pending:
        solved, passes = yield from _solve(pending, structure, task, passes, budget.time)
        reviews = {stat: pending[stat].review(solved[stat], structure) for stat in pending}
        pending = {stat: each for stat, each in reviews.items() if isinstance(each, Problem)}
        answers |= {stat: each for stat, each in reviews.items() if isinstance(each, Answer)}
        if passes < 2 or budget.time.exhausted:
            for stat in pending:
                answers[stat] = Answer(solved[stat].value, None, None, "unconverged", _UNCHECKED)
            break
    budget.spend(max(budget.left - passes, 0), 0.0)
    return answers


def _solve_ill_conditioned(stat: Stat, task: Task, budget: PassBudget) -> Passes[Answer]:
    """A short try as the matrix is, and then the rest of the passes with a preconditioner."""
    task, definition = replace(task, stats=(stat,)), definition_of(stat)
    assert isinstance(definition, DefiniteSum)
    with budget.at_most(PLAIN_PASSES if budget.left > PLAIN_PASSES + 8 else budget.left):
        first = (yield from on_shards(_solve_sums(task, budget), task.matrix))[stat]
    if first.status != "unconverged" or budget.left < 8:
        return first
    if shards := task.matrix.shards:
        task = replace(task, matrix=shards.gather())
    lower, problem = (yield LowerTriangle(task.matrix, task.memory)), None
    with suppress(NotDefiniteError):
        problem = None if lower is None else PreconditionedProblem(definition, task, lower)
    del lower
    budget.spend(1, problem.seconds if problem else 0.0)
    if not budget.left:
        return first
    if problem is None:
        return (yield from _solve_sums(task, budget))[stat]
    own = replace(task, memory=problem.memory)
    solved, left = yield from _solve({stat: problem}, Structure(), own, budget.left, budget.time)
    budget.spend(max(budget.left - left, 0), 0.0)
    if (answer := solved[stat]).status == "unconverged":
        return replace(answer, reason=f"{problem.note}, {answer.reason}")
    return first if answer.status == "failed" else answer


def _solve(
    pending: Problems, structure: Structure, task: Task, passes: int, time: TimeBudget
) -> Passes[tuple[dict[Stat, Answer], int]]:
    """The answers, and how many of the `passes` are left."""
    answers: dict[Stat, Answer] = {}
    view, by_operand = LanczosOperand(task.matrix), dict[LanczosOperand, Problems]()
    for stat, problem in pending.items():
        if isinstance(found := problem.operand(view, structure), Answer):
            answers[stat] = found
        else:
            by_operand.setdefault(found, {})[stat] = problem

    memory = task.memory - _structure_bytes(pending, task)
    least = fewest_probes(task) * _bytes_per_probe(pending, task, np.float64)
    waiting = [_OperandRun(*each, structure, task) for each in by_operand.items()]
    at_once = max(memory // least, 1)
    with block_allocator(task) as allocate:
        while waiting:
            share = passes // math.ceil(len(waiting) / at_once)
            turn, waiting = waiting[:at_once], waiting[at_once:]
            runs = [
                run.solve(allocate, memory // len(turn), PassBudget(share, time)) for run in turn
            ]
            results, spent = yield from counted_together(runs)
            passes -= spent
            for result in results:
                answers |= result
    return answers, passes


@dataclass(frozen=True)
class _OperandRun:
    """The statistics that share an operand, and so their probes."""

    operand: LanczosOperand
    problems: Problems
    structure: Structure
    task: Task

    def solve(
        self, allocate: Allocate, memory: int, passes: PassBudget
    ) -> Passes[dict[Stat, Answer]]:
        """By a few probes where they suffice. The other statistics take rounds, in each precision
        in turn while rounding keeps them from the tolerance."""
        task, operand = self.task, self.operand
        answers = yield from self._by_few_probes(allocate, memory, passes)
        pending = [s for s in self.problems if s not in answers or answers[s].status != "ok"]
        for precision in _precisions(self.problems, task):
            estimates = {stat: self._new_estimate(stat) for stat in pending}
            remaining = replace(task, max_passes=passes.left)
            capacity = memory // _bytes_per_probe(self.problems, remaining, precision)
            if pending and capacity >= fewest_probes(task) and passes.left >= 2:
                rounds = ProbeRounds(operand, task, allocate, precision, capacity, passes)
                roundoff = partial(_roundoff, self.problems, task.matrix, operand.matrix, precision)
                schedule = RoundSchedule(rounds, operand, list(estimates.values()), roundoff)
                yield from schedule.run(task.confidence)
                answers |= {stat: estimate.answer() for stat, estimate in estimates.items()}
                pending = [stat for stat in pending if estimates[stat].blocked_by_rounding]
            for stat, estimate in estimates.items():
                answers.setdefault(stat, estimate.answer())
        return answers

    def _by_few_probes(
        self, allocate: Allocate, memory: int, passes: PassBudget
    ) -> Passes[dict[Stat, Answer]]:
        task, matrix = replace(self.task, max_passes=passes.left), self.operand.matrix
        problems = _with_few_probes(self.problems, task) if self.operand.is_view else {}
        if not problems:
            return {}
        # Singular values near 0 keep only half of their digits.
        precision = _precisions(problems, task)[0] if matrix.symmetric else np.float64
        capacity = memory // _bytes_per_probe(problems, task, precision)
        margins = {
            stat: problem.margin(problem.estimator(matrix, self.structure), matrix, self.task)
            for stat, problem in problems.items()
            if problem.margin
        }
        # A plain operand spares the pass that finds the traces.
        operand = Operand(matrix) if self.operand.traces is None else self.operand
        rounds = ProbeRounds(operand, task, allocate, precision, capacity, passes)
        roundoff = partial(_roundoff, problems, task.matrix, matrix, precision)
        with passes.even_share(1 if len(problems) == len(self.problems) else 2):
            return (yield from FewProbeSchedule(rounds, margins, roundoff, self.task).run())

    def _new_estimate(self, stat: Stat) -> RunningEstimate:
        size = live_size(self.task.matrix)
        least_saving = 0 if size >= LARGE else MANY_PROBES if size > WIDEST else math.inf
        estimator = self.problems[stat].estimator(self.operand.matrix, self.structure)
        return RunningEstimate(estimator, self.task, least_saving)


def _problems_of(task: Task) -> Problems:
    definitions = {stat: definition_of(stat) for stat in task.stats}
    return {stat: PROBLEMS[type(each)](each, task) for stat, each in definitions.items()}


def _with_few_probes(problems: Problems, task: Task) -> Problems:
    """Those for which a few probes are worth trying."""
    return {s: p for s, p in problems.items() if p.margin and worth_trying(p.margin, task)}


def _structure_bytes(problems: Problems, task: Task) -> int:
    return len(task.matrix.row_ids) * sum(each.bytes_per_node for each in problems.values())


def _bytes_per_probe(problems: Problems, task: Task, precision: Precision) -> int:
    vectors = (len(task.matrix.row_ids) + len(task.matrix.col_ids)) * np.dtype(precision).itemsize
    quadrature = 8 * 8 * min(task.max_passes, 256)
    per_cell = max(problem.numbers_per_cell for problem in problems.values())
    return vectors + quadrature + 8 * per_cell * density_cells(task.tolerance)


def _precisions(problems: Problems, task: Task) -> list[Precision]:
    """Single precision halves the memory and the time. Where its rounding then proves too large
    for a statistic, that one is run again in double."""
    allowed = all(problem.allows_single_precision for problem in problems.values())
    accurate = _SINGLE * _roundoff_at_hubs(problems, task.matrix) <= task.tolerance / 100
    if live_size(task.matrix) >= LARGE and task.tolerance >= 1e-4 and allowed and accurate:
        return [np.float32, np.float64]
    return [np.float64]


def _roundoff(
    problems: Problems, view: Matrix, operand: Matrix, precision: Precision, steps: int
) -> float:
    """Relative to the norm: for the products, the steps, and the inner products in double."""
    products = 16 + 2 * operand.roundoff + _roundoff_at_hubs(problems, view)
    inner = math.sqrt(max(len(operand.row_ids), len(operand.col_ids))) / 2
    return float(np.finfo(precision).eps) * (products + 2 * steps) + _DOUBLE * inner


def _roundoff_at_hubs(problems: Problems, view: Matrix) -> float:
    """A hub's row may sum equal terms, whose errors add up and do not average out. That moves only
    the hubs' own eigenvalues, so it counts only if a few eigenvalues can carry a statistic."""
    if all(problem.rests_on_bulk for problem in problems.values()):
        return 0.0
    if view.symmetric and view.longest_row is not None:
        return view.longest_row / 2
    return min(view.roundoff**2, max(len(view.row_ids), len(view.col_ids))) / 2

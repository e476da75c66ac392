"""`walk`: Schatten norms by rounds of `algorithm`, with the guards around them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from streamspec.contracts import Answer, Cost, Operator, Passes, Stat, Task
from streamspec_operators._pieces.hashing import hash_key
from streamspec_operators._pieces.row_sampler import RowSample
from streamspec_operators._powers import (
    norm_answer,
    norm_bound,
    power_of,
    refuse_powers,
    refuse_without_rows,
    relative_error,
    selection_factor,
    without_upper_bound,
)
from streamspec_operators._timing import LOADING, row_passes, total_seconds
from streamspec_operators._together import together
from streamspec_operators._walks.algorithm import run_walks, sample_seeds
from streamspec_operators._walks.guards.seeding import SeedWeights, table_size
from streamspec_operators._walks.paths import Walks
from streamspec_operators._walks.rounds import (
    SECONDS_PER_STEP,
    TraceEstimate,
    WalkBudget,
    allocate_walks,
    memory_for,
    run_rounds,
    steps_for,
)
from streamspec_operators._walks.seed_pass import MatrixSums, Scaling, SeedOptions
from streamspec_operators._walks.walk_pass import scan_rows

_LARGEST_POWER = 32  # Beyond it, the variance defeats any budget and its own estimate overflows.
# The bound on missed blocks falls far faster than the sampling error. So where it dominates, the
# next round is sized as if the error were at most this many times too large.
_MOST_BLOCK_RATIO = 1.7
_SINGLE_ROUND_FACTOR = 8
_OVER_BUDGET = "the rows that the walks reach do not fit in memory; raise --memory"
_HUBS = (
    "heavy columns (hubs) or dense blocks may hold cycles that the seeds miss; raise --memory or "
    "--max-passes, or use --method lanczos"
)


class Walk(Operator):
    """Random cycles of rows, for Schatten norms of sparse matrices in memory free of their size."""

    stats = frozenset({"schatten"})
    least_seconds = LOADING

    @classmethod
    def cost(cls, task: Task) -> Cost | str:
        matrix = task.matrix
        refusal = refuse_powers(task, odd=True, most=_LARGEST_POWER) or refuse_without_rows(matrix)
        if refusal:
            return refusal
        powers = [power_of(stat) for stat in task.stats]
        passes = 1 + steps_for(max(powers))
        # The walks can be split over up to 8 rounds, and only one round is in memory at a time.
        size = max(_first_size(p, task.tolerance) for p in powers)
        walking = SECONDS_PER_STEP * size * max(powers)
        size //= min(max(task.max_passes // passes, 1), 8)
        copies = len(powers) * 8 / 7  # The table of column sums takes an eighth.
        return Cost(
            memory=math.ceil(copies * memory_for(matrix)),
            passes=passes,
            seconds=total_seconds(row_passes(matrix, passes) + walking),
            enough_memory=math.ceil(copies * memory_for(matrix, size)),
            whole_rows=True,
        )

    def run(self, task: Task) -> Passes[Mapping[Stat, Answer]]:
        each = replace(task, memory=task.memory // len(task.stats))
        answers = yield from together([_norm(each, power_of(stat)) for stat in task.stats])
        return dict(zip(task.stats, answers, strict=True))


def _norm(task: Task, p: int) -> Passes[Answer]:
    bound = norm_bound(task.matrix) or 1.0
    buckets = 0 if p == 2 else table_size(task)
    budget = WalkBudget.of(task, reserved=32 * buckets)
    # If a single round may have missed a block, no second one can rule that out, so it is larger.
    factor = _SINGLE_ROUND_FACTOR if task.max_passes < 2 * (steps_for(p) + 1) else 1
    size = 1 if p == 2 else min(factor * _first_size(p, task.tolerance), budget.walks)

    how = SeedOptions(Scaling(bound), task.seed, f"walk {p}", budget.seed_entries, buckets=buckets)
    seeds, sums = yield from sample_seeds(size, p, how)
    budget.passes -= 1
    if p == 2 or sums.largest_norm == 0:
        return norm_answer(task, p, sums.squares, 0, 0, bound)
    if reason := budget.refuse(sums.longest_row):
        return _largest_row_only(sums, reason)
    rounds = NormRounds(task, p, budget, seeds, sums, bound)
    del seeds, sums
    yield from run_rounds(rounds, size, task)
    return rounds.answer


class NormRounds:
    """Rounds of Algorithm 1 for one p, with the guards against hubs and dense blocks."""

    def __init__(
        self,
        task: Task,
        p: int,
        budget: WalkBudget,
        seeds: RowSample,
        sums: MatrixSums,
        bound: float,
    ) -> None:
        self._task, self._p, self._steps, self._budget = task, p, steps_for(p), budget
        self._weights = weights = SeedWeights(task, p, seeds, sums, bound)
        self._estimate, self.answer = TraceEstimate(), _largest_row_only(sums, _OVER_BUDGET)
        self._hub_shortfall, self._needs_redraw = weights.hubs.check(seeds, task.tolerance)
        # Whether blocks need more seeds is best judged after a round, if the passes allow a second.
        if self._steps < budget.passes <= 2 * self._steps and weights.may_miss_a_block():
            weights.favour_blocks(None)
        redraw = (self._needs_redraw or weights.favours_blocks) and self._passes_allow_a_round
        self._unused_seeds = None if redraw else seeds

    @property
    def _passes_allow_a_round(self) -> bool:
        return self._budget.passes > self._steps

    def run_round(self, size: int, number: int) -> Passes[int]:
        if self._unused_seeds is None:
            purpose, entries = f"walk {self._p} {number}", self._budget.seed_entries
            self._unused_seeds = yield from self._weights.draw(size, purpose, entries)
            self._budget.passes -= 1
            self._hub_shortfall, self._needs_redraw = 0.0, False
        self._budget.passes -= self._steps
        jobs: list[Passes[Any]] = [self._walk(size, number), self._weights.count_rows()]
        self._estimate += (yield from together(jobs))[0]
        return self._assess(size, number)

    def after_overflow(self, size: int) -> int:
        return self._budget.halve(size, self._steps)

    def _walk(self, size: int, number: int) -> Passes[TraceEstimate]:
        seeds, self._unused_seeds = self._unused_seeds, None
        assert seeds is not None
        p, probabilities, hopped = self._p, seeds.probabilities, self._p > 4
        counts = allocate_walks(self._weights.of(seeds.rows), probabilities, size if hopped else 0)
        key, scaling = (
            hash_key(self._task.seed, "walk", p, number),
            Scaling(self._weights.hubs.unit),
        )
        walks = Walks(seeds.rows, counts, scaling, key, self._budget.entries, odd=p % 2 == 1)
        del seeds
        shares = yield from run_walks(p, walks, scan_rows)
        return TraceEstimate.of(shares, probabilities, counts, size, hopped=hopped)

    def _assess(self, size: int, number: int) -> int:
        """Sets the answer from the rounds so far, and returns the size of the next."""
        task, estimate, hubs = self._task, self._estimate, self._weights.hubs
        below, above = estimate.margins(task.confidence)
        sampling_error, missed = below + above, self._weights.missed_bound(estimate.size / size)
        above += self._hub_shortfall * size / estimate.size
        below, above = self._widened_if_undersized(below, above)
        # Both terms are rare extremes, and a sample seldom meets the two at once.
        above = math.hypot(above, missed)
        answer = norm_answer(
            task, self._p, estimate.mean, below, above + hubs.undetected, hubs.unit
        )
        # An odd power that only bounds the norm from below may well be 0. It gets one round.
        error_ratio = 0.0 if answer.high is None else relative_error(answer) / task.tolerance
        self.answer = answer

        if self._needs_redraw or (error_ratio > 1 and hubs.undetected > below + above):
            self.answer = without_upper_bound(answer, _HUBS)
            return 0
        if error_ratio > 1 and missed > sampling_error:
            self.answer = without_upper_bound(answer, _HUBS)
            if not self._weights.favours_blocks and self._passes_allow_a_round:
                # The rounds so far may lack a block and would pull the mean down, so start again.
                self._weights.favour_blocks(estimate.mean)
                self._estimate = TraceEstimate()
                return min(math.ceil(min(error_ratio, 2) * size), self._budget.walks)
            error_ratio = min(error_ratio, _MOST_BLOCK_RATIO)
        return self._budget.next_size(estimate.size, error_ratio, number + 1, self._steps)

    def _widened_if_undersized(self, below: float, above: float) -> tuple[float, float]:
        """Widens the margins if the budget ends before a first round's worth of walks is made."""
        task, p, mean = self._task, self._p, self._estimate.mean
        undersized = self._estimate.size < _first_size(p, task.tolerance)
        if undersized and not self._passes_allow_a_round and mean > 0:
            factor = selection_factor(task, p, below / mean, above / mean)
            return factor * below, factor * above
        return below, above


def _largest_row_only(sums: MatrixSums, reason: str) -> Answer:
    """Without walks, the norm is only known to be at least that of any row."""
    return Answer(sums.largest_norm, sums.largest_norm, None, "unconverged", reason)


def _first_size(p: int, tolerance: float) -> int:
    """A walk's variance grows about as p², and the p-th root divides the variance by p²."""
    return max(math.ceil(0.7 * max(p / 8, 1) / tolerance**2), 1000)

"""The statistics `numerical-sparsity`, and `sparsifier`, whose value is ‖Ã - A‖₂ / ‖A‖₂.

The theorems' sample sizes are for the worst case. Here the error of a sample is measured, and a
few samples of different sizes find a small one that meets the target.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from streamspec.contracts import Answer, Batch, Cost, Layout, Matrix, Operator, Passes, Stat, Task
from streamspec_operators._krylov.allocation import block_allocator
from streamspec_operators._krylov.blocks import Allocate, VectorBlock
from streamspec_operators._krylov.quadrature import Quadrature
from streamspec_operators._krylov.recurrence import Operand, Recurrence
from streamspec_operators._sparsify.samplers import (
    BYTES_PER_ENTRY,
    EntrySampler,
    LineNorms,
    PerRowSampler,
    Sampler,
)
from streamspec_operators._spectrum import live_size, unit_of
from streamspec_operators._statistics import definition_of, names_of
from streamspec_operators._statistics.definitions import NumericalSparsity, Sparsification
from streamspec_operators._timing import LOADING, block_products, row_passes, total_seconds

_PROBES = 16
_MOST_MEASUREMENTS = 12
_CLOSE_ENOUGH = 0.92  # Of an error to the target, or of a budget to one that is too small.
_NOTHING = Batch(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))


@dataclass(frozen=True)
class _Trial:
    budget: int
    low: float
    high: float


class EntrySparsifier(Operator):
    """A sparse matrix close to the view in the spectral norm, from one sample of all entries."""

    stats = names_of(Sparsification, NumericalSparsity)
    least_seconds = LOADING
    indexed = True
    sampler: ClassVar[type[Sampler]] = EntrySampler
    keeps_symmetry: ClassVar[bool] = True

    @classmethod
    def cost(cls, task: Task) -> Cost | str:
        if not task.matrix.has_rows:
            return "it needs whole rows; drop --no-spool, or give --order row"
        budgets = [goal.budget for _, goal in _sparsifications(task)]
        if len(budgets) > 1:
            return "it makes one sparsifier at a time"
        entries, least = (task.matrix.nnz or math.inf) + task.matrix.rows, cls._least_budget(task)
        if budgets and budgets[0] < least:
            return f"it needs a budget of at least {least}, one entry for each row"
        held = sum(min(budget, entries) if budget < math.inf else least for budget in budgets)
        # Measuring the error takes twice the products if the sample is not symmetric.
        passes, symmetric = 6 if budgets else 1, task.matrix.symmetric and cls.keeps_symmetry
        measuring = block_products(task.matrix, len(budgets) * (40 if symmetric else 80), 8, 8)
        return Cost(
            memory=_fixed_bytes(task) + int(held) * BYTES_PER_ENTRY,
            passes=passes,
            seconds=total_seconds(row_passes(task.matrix, passes) + measuring),
            whole_rows=True,
        )

    def run(self, task: Task) -> Passes[Mapping[Stat, Answer]]:
        norms: LineNorms = yield LineNorms(task.matrix)
        sparsity = norms.numerical_sparsity
        slack = 1e-15 * sparsity * max(task.matrix.rows, task.matrix.cols, 4)
        answers = dict.fromkeys(task.stats, Answer(sparsity, sparsity - slack, sparsity + slack))
        for stat, goal in _sparsifications(task):
            with block_allocator(task) as allocate:
                meter = _ErrorMeter(task, allocate)
                sample, answers[stat] = yield from self._search(task, goal, norms, meter)
            if stat.function:
                stat.function((task.matrix, sample))
        return answers

    @classmethod
    def _least_budget(cls, task: Task) -> int:
        return 1

    def _search(
        self, task: Task, goal: Sparsification, norms: LineNorms, meter: "_ErrorMeter"
    ) -> Passes[tuple[Batch, Answer]]:
        if not norms.entries:
            return _NOTHING, Answer(0.0, 0.0, 0.0)
        # A target of 0 means that only the budget counts.
        target, asked, least = goal.error, goal.budget, self._least_budget(task)
        capacity = (task.memory - _fixed_bytes(task)) // BYTES_PER_ENTRY
        most = int(min(asked, capacity, norms.entries))
        symmetric = task.matrix.symmetric and self.keeps_symmetry
        share = max(task.max_passes // 4, 2)
        norm = yield from meter.distance(_NOTHING, share, symmetric=task.matrix.symmetric)

        budget = most
        if target:
            # A sample of s entries errs by about 2σ, where σ² ≤ Σ ‖row‖₁² / s, or so for columns.
            spread = max(side[0] @ side[0] for side in (norms.rows, norms.cols))
            guess = 4 * spread / max(target * norm[0], 1e-100) ** 2
            budget = int(max(min(guess, most, norms.entries / 4), min(least, most)))
        short: _Trial | None = None
        enough: _Trial | None = None
        for number in range(1, _MOST_MEASUREMENTS):
            sampler = self.sampler(norms, budget, task.seed, symmetric=symmetric)
            sample: Batch = yield sampler
            trial, before = _Trial(budget, 0.0, 0.0), meter.passes
            if not sampler.whole:
                left = task.max_passes - 1 - number - meter.passes
                low, high = yield from meter.distance(sample, left, symmetric=symmetric)
                trial = _Trial(budget, low / norm[1], high / max(norm[0], 1e-100))
            if trial.high <= target:
                enough, best = trial, sample
            else:
                short, best = trial, best if enough else sample
            del sample
            left = task.max_passes - 1 - number - meter.passes
            trials_left = min(_MOST_MEASUREMENTS - 1 - number, left // (meter.passes - before + 3))
            budget = _next_budget(short, enough, target, least, most)
            if not (budget and trials_left):
                break
            budget = most if trials_left == 1 and not enough else budget

        found = enough or short
        assert found
        answer = Answer((found.low + found.high) / 2, found.low, found.high)
        if enough or (not target and left and found.high < 1):  # Else 0 would be nearer.
            return best, answer
        cure = "--max-passes" if found.budget < most or not left else "--memory"
        cure = "--budget" if found.budget == asked and left else cure
        reason = f"{len(best):,} entries may err by {found.high:.2g}; raise {cure}"
        return best, replace(answer, status="unconverged", reason=reason)


class RowSparsifier(EntrySparsifier):
    """A sparse matrix close to the view in the spectral norm, with equally short rows."""

    sampler = PerRowSampler
    keeps_symmetry = False

    @classmethod
    def _least_budget(cls, task: Task) -> int:
        return max(len(task.matrix.row_ids), 1)


class _Difference(Operand):
    """A - Ã. A product takes a pass for A, and Ã from memory."""

    def __init__(self, matrix: Matrix, sample: Batch) -> None:
        super().__init__(matrix)
        self._sample = sample

    def multiply(
        self, source: VectorBlock, target: VectorBlock, factor: float, layout: Layout
    ) -> Passes[None]:
        if len(sample := self._sample):
            entries = (
                sample if layout is Layout.TILES else Batch(sample.dst, sample.src, sample.weight)
            )
            target.product(source, -factor, layout).update(entries)
        yield from super().multiply(source, target, factor, layout)


class _ErrorMeter:
    """Bounds ‖A - Ã‖₂ by Lanczos steps. Its intervals hold together at the task's confidence."""

    def __init__(self, task: Task, allocate: Allocate) -> None:
        self._task, self._allocate, self._measurements = task, allocate, 0
        self.passes = 0

    def distance(
        self, sample: Batch, most_passes: int, *, symmetric: bool
    ) -> Passes[tuple[float, float]]:
        """The least and the most that it may be, in `unit_of(task.matrix)`."""
        task, view = self._task, self._task.matrix
        sizes = np.abs(sample.weight) / unit_of(view)
        sums = (np.bincount(side, sizes).max(initial=0) for side in (sample.src, sample.dst))
        most = max(map(abs, view.bounds)) / unit_of(view) + math.sqrt(math.prod(sums))

        operand = _Difference(replace(view, symmetric=symmetric), sample)
        probes = self._allocate(operand.probed_ids, _PROBES, np.float64)
        # New probes, because the last ones helped to choose the size of this sample.
        probes.fill_signs(task.seed, self._measurements * _PROBES)
        self._measurements += 1
        recurrence = Recurrence(operand, probes)
        risk = (1 - task.confidence) / 2 / _MOST_MEASUREMENTS
        for steps in range(1, most_passes + 1):
            yield from recurrence.step()
            self.passes += 1
            rounding = most * probes.epsilon * (16 + 2 * view.roundoff + 2 * steps)
            rounding += view.asymmetry / unit_of(view) if symmetric else 0.0
            known = -most - rounding, most + rounding
            quadrature = Quadrature(
                recurrence.alpha, recurrence.beta, known, 0, live_size(view), risk
            )
            low = float(np.abs(quadrature.gauss.nodes).max())
            high = max(-quadrature.low, quadrature.high, low)
            if high - low <= max(task.tolerance * low, rounding):
                break
        return max(low - rounding, 0), high + rounding


def _next_budget(
    short: _Trial | None, enough: _Trial | None, target: float, least: int, most: int
) -> int:
    """Between the largest that fell short and the smallest that did not, or 0 to stop."""
    if enough and (enough.high >= _CLOSE_ENOUGH * target or enough.budget <= least):
        return 0
    aim = target * (1 + _CLOSE_ENOUGH) / 2
    if short and enough:
        if short.budget + 1 >= _CLOSE_ENOUGH * enough.budget:
            return 0
        part = math.log(short.high / aim) / math.log(short.high / max(enough.high, aim / 4))
        ratio = (enough.budget / short.budget) ** min(max(part, 0.15), 0.85)
        return min(math.ceil(short.budget * ratio), enough.budget - 1)
    # The error falls as 1 / √budget, or faster once heavy entries are kept for sure.
    if enough:
        return max(int(enough.budget * max(enough.high / aim, 0.25) ** 2), least)
    assert short
    if short.budget == most:
        return 0
    return min(math.ceil(short.budget * min(short.high / aim, 3) ** 2), most)


def _sparsifications(task: Task) -> list[tuple[Stat, Sparsification]]:
    asked = ((stat, definition_of(stat)) for stat in task.stats)
    return [(stat, goal) for stat, goal in asked if isinstance(goal, Sparsification)]


def _fixed_bytes(task: Task) -> int:
    """The norms and rates, the blocks of probes, and their coefficients."""
    lines = len(task.matrix.row_ids) + len(task.matrix.col_ids)
    return 8 * lines * (5 + _PROBES) + 8 * 8 * _PROBES * min(task.max_passes, 100)

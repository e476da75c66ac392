"""The one-pass algorithm for sparse matrices of Li, Nguyen and Woodruff (2019), Algorithm 12.1.

Recover q = p/2 independent samples of n^(1-1/q) rows from a linear sketch, and add up the cycles
that take one row from each. On a stream of rows, do that to B = AᵀA for the power p/2 (Braverman,
Chestnut, Krauthgamer, Li, Woodruff and Yang 2018, section 1.3 and Table 2).

If p/2 = 2k + 1 is odd, tr B^(2k+1) sums ⟨b₁, b₂⟩⋯⟨bₖ, bₖ₊₁⟩ · B[k+1, 1] over cycles of k + 1 rows,
where the last hop is an entry of a sampled row. So q = k + 1 samples do, in n^(1-4/(p+2)) words.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from streamspec.contracts import Answer, Cost, Fold, Matrix, Operator, Passes, Stat, Task
from streamspec_operators._cycles import interval
from streamspec_operators._cycles.count import CycleSum
from streamspec_operators._cycles.row_sampling import bloom_table, heavy_hitters
from streamspec_operators._cycles.row_sampling.estimator import count_layers, mass_per_sampled_row
from streamspec_operators._cycles.row_sampling.sketch import (
    GramSketch,
    Recovered,
    RowSketch,
    RowSketchShape,
)
from streamspec_operators._powers import (
    coarse_unit,
    norm_answer,
    norm_bound,
    power_of,
    powers_of,
    refuse_powers,
    without_upper_bound,
)
from streamspec_operators._sample import sampling_quantile
from streamspec_operators._sketches.interval import RoundingBound, RoundingMeter
from streamspec_operators._timing import LOADING, fold_passes, total_seconds

_LEAST_MEMORY = 1 << 18
_ROW_LENGTH = 16  # Assumed, since the sketch must keep its size as the matrix grows.
_LONGEST_FOR_GRAM = 64  # A row of k entries makes k² updates.
_GRAM_GAIN = 8  # With fewer samples, fewer cycles give as narrow an interval.
_TOO_DENSE = "no row could be recovered; raise --memory, or use --method bilinear"
_UNEVEN = (
    "the sample is too small to rule out hubs or heavy clusters; "
    "raise --memory, or use --method bilinear"
)
_CANCELLED = "weights cancelled beyond the precision of the sketch"


class RowSampling(Operator):
    """Even p of a sparse matrix in one pass over any stream, in n^(1-2/p) words."""

    stats = frozenset({"schatten"})
    least_seconds = LOADING

    @classmethod
    def cost(cls, task: Task) -> Cost | str:
        if reason := refuse_powers(task, odd=False):
            return reason
        powers = powers_of(task)
        wanted = max(SketchPlan.of(task, p, 1 << 50).shape.nbytes for p in powers)
        return Cost(
            memory=len(powers) * _LEAST_MEMORY,
            passes=1,
            seconds=total_seconds(fold_passes(task.matrix, 1, 6e-6 * len(powers)), wanted),
            enough_memory=len(powers) << (wanted * 8 // 5).bit_length(),
        )

    def run(self, task: Task) -> Passes[Mapping[Stat, Answer]]:
        powers = powers_of(task)
        plans = [SketchPlan.of(task, p, task.memory // len(powers)) for p in powers]
        folds = tuple(plan.fold() for plan in plans)
        if task.matrix.has_rows:
            rounding, results = RoundingBound(), (yield folds)
        else:
            rounding, *results = yield (
                RoundingMeter(key=tuple(fold.key for fold in folds)),
                *folds,
            )
        answers = {
            plan.p: _unless_lost_in_rounding(plan.answer(task, found), rounding)
            for plan, found in zip(plans, results, strict=True)
        }
        return {stat: answers[power_of(stat)] for stat in task.stats}


def _unless_lost_in_rounding(answer: Answer, rounding: RoundingBound) -> Answer:
    """A norm is not known to be 0 if the rounding of deleted weights could hide an update."""
    if answer.status == "ok" and answer.value == 0 and rounding.could_hide(answer.high or 0):
        return replace(answer, status="unconverged", reason=_CANCELLED)
    return answer


@dataclass(frozen=True)
class SketchPlan:
    p: int
    shape: RowSketchShape
    gram_unit: float | None
    """If it is set, the sketch is of AᵀA / gram_unit² in place of A."""

    @staticmethod
    def of(task: Task, p: int, memory: int) -> "SketchPlan":
        matrix = task.matrix
        in_rows = matrix.row_order and matrix.has_rows
        if not in_rows or p == 2 or (matrix.longest_row or 0) > _LONGEST_FOR_GRAM:
            return SketchPlan._sized(task, p, memory, gram=False)
        of_gram = SketchPlan._sized(task, p, memory, gram=True)
        if p % 4 == 0:
            return of_gram
        # AᵀA saves fewer samples here, and its further entries may outweigh that.
        direct = SketchPlan._sized(task, p, memory, gram=False)
        suffices = of_gram.shape == SketchPlan._sized(task, p, 1 << 62, gram=True).shape
        as_assumed = (matrix.longest_row or 0) ** 2 <= 4 * _ROW_LENGTH
        if suffices and as_assumed and of_gram.shape.nbytes < direct.shape.nbytes:
            return of_gram
        caught = direct._share_caught(matrix)
        return of_gram if caught < min(_GRAM_GAIN * of_gram._share_caught(matrix), 1) else direct

    @staticmethod
    def _sized(task: Task, p: int, memory: int, *, gram: bool) -> "SketchPlan":
        matrix = task.matrix
        q, n = math.ceil(p / 4) if gram else p // 2, 1 << 16
        while n < (matrix.cols if gram else matrix.rows):
            n *= 16
        length = _ROW_LENGTH * (4 if gram else 1)
        each = max(interval.rows_wanted(task, p, q, n), interval.rows_for_clusters(task, q, n))
        # The fullest level holds half of what is recovered.
        cells = min(q * each, n) * (1 / 4 if q == 1 else length) / 2 / bloom_table.LOAD
        # The rest of the budget is for the recovered rows and their products.
        # A fold of rows that is kept between epochs is there twice.
        budget = (1 << memory.bit_length() - 1) * (7 if gram else 10) // 16
        while True:
            # The last level can be recovered even if rows are four times as long as assumed. But
            # samples of far fewer than n^(1-1/q) rows close no cycle, so they get no levels.
            deepest = min(4 * length * n / cells, 8 * n ** (1 / q) / q)
            levels = max(math.ceil(math.log2(deepest)), 2)
            if q == 1:  # There are no cycles, and the AMS counters by entry give the norm.
                sizes = math.ceil(4 * cells), 0
            else:
                sizes = (
                    math.ceil(cells / 2),
                    math.ceil(cells * bloom_table.CELL_BYTES / heavy_hitters.BUCKET_BYTES),
                )
            shape = RowSketchShape(task.seed, q, levels, 3 * math.ceil(cells / 3), *sizes)
            if shape.nbytes <= budget or cells < 8:
                return SketchPlan(p, shape, coarse_unit(matrix) if gram else None)
            cells *= 0.9

    def _share_caught(self, matrix: Matrix) -> float:
        """About how likely a cycle is to be caught. Rows are rounded, so that a choice lasts."""
        rows = 1 << (matrix.rows - 1).bit_length()
        length = max((matrix.longest_row or 0) - 1, 1)  # It allows for a diagonal that a view adds.
        entries = rows * (length * (length - 1) + 1 if self.gram_unit else length)
        recovered, q = min(2 * bloom_table.LOAD * self.shape.cells / entries, 1), self.shape.samples
        return float((1 - (1 - recovered) ** (1 / q)) ** q)

    @property
    def _degree(self) -> int:
        """The power of the sketched matrix."""
        return self.p // 2 if self.gram_unit else self.p

    def fold(self) -> Fold:
        return GramSketch(self.shape, self.gram_unit) if self.gram_unit else RowSketch(self.shape)

    def answer(self, task: Task, found: Recovered) -> Answer:
        norms = [layer.rows.norms for layer in found.layers]
        unit, q = float(np.concatenate([*norms, *found.residuals]).max()), self.shape.samples
        if task.matrix.nnz == 0:
            return interval.ZERO
        if not math.isfinite(unit + found.rounding):
            return Answer(status="failed", reason="the weights sum beyond the range of floats")
        if unit == 0:
            return (
                without_upper_bound(interval.ZERO, _CANCELLED) if found.rounding else interval.ZERO
            )
        scale = self.gram_unit * math.sqrt(unit) if self.gram_unit else unit
        if q == 1:
            answer = self._frobenius(task, found, unit, scale)
        elif found.level == self.shape.levels or len(norms[-1]) == 0:
            return without_upper_bound(interval.ZERO, _TOO_DENSE)
        else:
            degree, entries = self._degree, max(self.shape.nbytes // 128, 1 << 18)
            count = count_layers(found.layers, unit, entries, odd=degree % 2 == 1)
            unseen = self._unseen(task, found, count, unit, scale) if found.level else 0.0
            # For p >= 2, independent errors in all entries move the norm about as much as one does.
            error = degree * found.weight_error / unit / max(count.total, 1e-300) ** (1 / degree)
            answer = interval.answer_from(task, self.p, count, unseen, scale, error)
            if answer.status != "ok" and unseen > task.tolerance * self.p * count.total:
                answer = replace(answer, reason=_UNEVEN)
            if not self.gram_unit:
                answer = interval.with_rows_as_lower_bound(answer, norms[-1], self.p)
        if found.rounding > 1e-12 * unit:
            return replace(without_upper_bound(answer, _CANCELLED), low=None)
        return answer

    def _frobenius(self, task: Task, found: Recovered, unit: float, scale: float) -> Answer:
        """Line 8 of the algorithm, for the rows that were not recovered."""
        parts = found.layers[-1].rows.norms, found.residuals[2]
        known, rest = (float(np.square(part / unit).sum()) for part in parts)
        # The deviation is at most √(2 / counters), and twice that covers its heavy tail.
        margin = rest * sampling_quantile(task.confidence) / math.sqrt(self.shape.buckets)
        return norm_answer(task, self.p, known + rest, margin, margin, scale)

    def _unseen(
        self, task: Task, found: Recovered, count: CycleSum, unit: float, scale: float
    ) -> float:
        """What the samples could have missed: a cluster, and rows heavy with many small entries."""
        q, missable = self._degree / 2, interval.missable_probability(task, self.shape.samples)
        bound = norm_bound(task.matrix) / scale
        bound = bound * bound if self.gram_unit else bound
        # Eight counters may show half of a bucket's mass. No row has more than the norm allows.
        masses = np.minimum(2 * np.square(found.residuals[:2] / unit), bound * bound)
        heaviest = np.sort(masses[0])[-math.ceil(missable * 2**found.level) :]
        mass = float(max(missable * mass_per_sampled_row(found.layers, unit), masses.max()))
        return interval.unseen_cluster(count, q, mass, bound) + float(np.sum(heaviest**q))

"""Rounds of probes. A round takes steps until truncation is small, and rounds follow until the
sampling error is too. All statistics share them."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor

import numpy as np

from streamspec.contracts import Answer, Cost, Operator, Passes, Stat, Task
from streamspec_operators._lanczos.density import Density, cells_for
from streamspec_operators._lanczos.diagonal import LeastDiagonal
from streamspec_operators._lanczos.measure import Measure
from streamspec_operators._lanczos.probes import fill_basis, fill_random
from streamspec_operators._lanczos.recurrence import Recurrence, probed_ids, unit_of
from streamspec_operators._lanczos.simd import LANES
from streamspec_operators._lanczos.statistic import Statistic
from streamspec_operators._lanczos.sums import Logdet, Schatten
from streamspec_operators._lanczos.tally import Tally
from streamspec_operators._spectrum import known_undefined, live_size, shift_of

Precision = type[np.float32] | type[np.float64]
_LARGE = 1 << 17  # From this many nodes on, blocks leave the cache and few probes are needed.
_WIDEST = 512


class Lanczos(Operator):
    """Stochastic Lanczos quadrature: a few vectors of length n, as many passes as it takes."""

    stats = frozenset({"schatten", "logdet", "density"})
    indexed = True

    @classmethod
    def cost(cls, task: Task) -> Cost:
        return Cost(
            memory=LANES * _bytes_per_probe(task, _precisions(task)[0]),
            passes=2,
            seconds=1 + 1e-7 * (task.matrix.nnz or 0),
        )

    def run(self, task: Task) -> Passes[Mapping[Stat, Answer]]:
        answers = {stat: a for stat in task.stats if (a := _without_a_pass(stat, task))}
        pending, passes = [stat for stat in task.stats if stat not in answers], task.max_passes
        least_diagonal = math.inf
        if passes > 2 and any(_may_be_singular(stat, task) for stat in pending):
            least_diagonal, passes = (yield LeastDiagonal(task.matrix)), passes - 1
        with ThreadPoolExecutor(task.threads, "streamspec-lanczos") as pool:
            for precision in _precisions(task):
                if pending and passes >= 2 and _widest(task, precision) >= LANES:
                    tallies = {
                        stat: Tally(_statistic(stat, task, least_diagonal), task)
                        for stat in pending
                    }
                    rounds = Rounds(task, precision, passes, pool)
                    yield from rounds.run(list(tallies.values()))
                    answers |= {stat: tally.answer() for stat, tally in tallies.items()}
                    pending = [stat for stat in pending if tallies[stat].blocked_by_rounding]
                    passes = rounds.passes_left
        return answers


class Rounds:
    def __init__(self, task: Task, precision: Precision, passes: int, pool: Executor) -> None:
        self.passes_left = passes
        self._task, self._precision, self._pool = task, precision, pool
        self._size, self._widest = live_size(task.matrix), _widest(task, precision)
        low, high = (bound / unit_of(task.matrix) for bound in task.matrix.bounds)
        self._bounds = (low, high) if task.matrix.symmetric else (-high, high)

    def run(self, tallies: Sequence[Tally]) -> Passes[None]:
        drawn, width = 0, min(16 if self._size >= _LARGE else 32, self._widest)
        while True:
            yield from self._round(tallies, drawn, width, random=True)
            drawn += width
            tallies = [tally for tally in tallies if not tally.finished]
            affordable = [tally for tally in tallies if tally.steps <= self.passes_left]
            if not (tallies := affordable):
                return
            wanted = max(tally.probes_wanted for tally in tallies)
            rounds = math.ceil(self._size / self._widest)
            steps = max(tally.steps for tally in tallies)
            if wanted + drawn >= self._size and 2 * rounds * steps <= self.passes_left:
                # The n basis vectors cost no more, and give the trace without sampling error.
                for first in range(0, self._size, self._widest):
                    width = min(self._widest, self._size - first)
                    yield from self._round(tallies, first, width, random=False)
                return
            width = min(_whole_lanes(wanted), self._widest)

    def _round(
        self, tallies: Sequence[Tally], first: int, width: int, *, random: bool
    ) -> Passes[None]:
        matrix = self._task.matrix
        recurrence = Recurrence(matrix, _whole_lanes(width), self._precision, self._pool)
        if random:
            fill_random(recurrence.block, probed_ids(matrix), self._task.seed, first)
        else:
            fill_basis(recurrence.block, first)

        due, steps = {tally: tally.steps for tally in tallies}, 0
        while due and self.passes_left:
            yield from recurrence.step()
            steps, self.passes_left = steps + 1, self.passes_left - 1
            last = self.passes_left == 0
            if ready := [tally for tally in due if last or steps >= due[tally]]:
                measure = Measure(
                    recurrence.alpha[:width],
                    recurrence.beta[:width],
                    self._bounds,
                    recurrence.epsilon * (16 + 2 * matrix.roundoff + 2 * steps),
                    self._size if random else None,
                )
                # Quadrature costs steps², so on a small matrix it is not worth doing every step.
                pause = int(steps * min(0.2, 10 * steps / self._size))
                for tally in ready:
                    due[tally] = steps + 1 + pause
                    if tally.offer(measure, random=random, last=last):
                        del due[tally]
                if not due:
                    self._bounds = measure.bounds


def _without_a_pass(stat: Stat, task: Task) -> Answer | None:
    matrix = task.matrix
    if (undefined := known_undefined(stat, matrix)) or matrix.bounds != (0, 0):
        return undefined
    if stat.name == "density":
        return Answer(points=np.zeros(1), masses=np.ones(1), w1_bound=0.0)
    value = matrix.rows * math.log(shift_of(stat)) if stat.name == "logdet" and matrix.rows else 0.0
    return Answer(value, value, value)


def _may_be_singular(stat: Stat, task: Task) -> bool:
    return stat.name == "logdet" and task.matrix.bounds[0] + shift_of(stat) <= 0


def _statistic(stat: Stat, task: Task, least_diagonal: float) -> Statistic:
    if stat.name == "schatten":
        return Schatten(task.matrix, *stat.arguments)
    if stat.name == "logdet":
        return Logdet(task.matrix, shift_of(stat), least_diagonal)
    return Density(task.matrix, task.tolerance)


def _precisions(task: Task) -> list[Precision]:
    """Single precision halves the memory and the time. Where its rounding then proves too large
    for a statistic, that one is run again in double."""
    low, high = task.matrix.bounds
    conditioned = all(
        low + shift_of(stat) > 1e-3 * high for stat in task.stats if stat.name == "logdet"
    )
    if live_size(task.matrix) >= _LARGE and task.tolerance >= 1e-4 and conditioned:
        return [np.float32, np.float64]
    return [np.float64]


def _bytes_per_probe(task: Task, precision: Precision) -> int:
    vectors = (len(task.matrix.row_ids) + len(task.matrix.col_ids)) * np.dtype(precision).itemsize
    quadrature = 8 * 8 * min(task.max_passes, 256)
    if any(stat.name == "density" for stat in task.stats):
        quadrature += 8 * 20 * cells_for(task.tolerance)
    return vectors + quadrature


def _widest(task: Task, precision: Precision) -> int:
    return min(task.memory // _bytes_per_probe(task, precision) // LANES * LANES, _WIDEST)


def _whole_lanes(probes: float) -> int:
    return math.ceil(probes / LANES) * LANES

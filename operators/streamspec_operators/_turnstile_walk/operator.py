"""Schatten norms by rounds of walks through a turnstile stream."""

from collections.abc import Mapping
from dataclasses import replace

from streamspec.contracts import Answer, Cost, Operator, Passes, Stat, Task
from streamspec_operators._pieces.linear import RECOVERED
from streamspec_operators._powers import power_of, refuse_powers
from streamspec_operators._together import together
from streamspec_operators._turnstile_walk.frobenius import frobenius, frobenius_memory
from streamspec_operators._turnstile_walk.progress import Progress
from streamspec_operators._turnstile_walk.room import (
    LEAST_MEMORY,
    Room,
    enough_memory,
    round_passes,
)
from streamspec_operators._turnstile_walk.seeds import choose_seeds, draw_candidates
from streamspec_operators._turnstile_walk.walks import walk_from
from streamspec_operators._walk.paths import NoRoom

_LARGEST_POWER = 32


class TurnstileWalk(Operator):
    """Random cycles of rows, for Schatten norms of sparse matrices under updates in any order."""

    stats = frozenset({"schatten"})

    @classmethod
    def cost(cls, task: Task) -> Cost | str:
        if reason := refuse_powers(task, odd=False):
            return reason
        powers = [power_of(stat) for stat in task.stats]
        if max(powers) > _LARGEST_POWER:
            return f"p must be at most {_LARGEST_POWER}"
        if task.tolerance < 10 * RECOVERED:
            return f"--tolerance must be at least {10 * RECOVERED:g}"
        passes, entries = round_passes(max(powers)), task.matrix.nnz or 10 * task.matrix.rows
        enough = max(frobenius_memory(task) if p == 2 else enough_memory(task, p) for p in powers)
        return Cost(
            memory=len(powers) * LEAST_MEMORY // 2 + LEAST_MEMORY // 2,
            passes=passes,
            seconds=20 + 1e-6 * entries * (2 + passes / 4),
            enough_memory=len(powers) * enough,
        )

    def run(self, task: Task) -> Passes[Mapping[Stat, Answer]]:
        each = replace(task, memory=task.memory // len(task.stats))
        powers = map(power_of, task.stats)
        jobs = [frobenius(each) if p == 2 else _norm(each, p) for p in powers]
        return dict(zip(task.stats, (yield from together(jobs)), strict=True))


def _norm(task: Task, p: int) -> Passes[Answer]:
    room, progress = Room.of(task, p), Progress(task, p)
    for number in range(task.max_passes):
        if not (size := progress.next_size(room)):
            break
        try:
            rows, columns = yield from draw_candidates(room, size, number)
            progress.saw(rows, columns)
            if len(rows.rows) == 0:
                continue
            size = room.affordable(size, rows, columns)
            seeds = choose_seeds(room, rows, columns, size, number)
            del rows, columns
            progress.add(seeds, (yield from walk_from(seeds, size, room, number)))
            del seeds
        except NoRoom:
            return progress.cut_short(room)
    return progress.answer

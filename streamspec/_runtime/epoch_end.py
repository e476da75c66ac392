"""Where the last epoch ended, which a store under --half-life must be told if it is filled again.

Such a store takes all that came since its last pin for the traffic of the next epoch.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from streamspec._log.cut import Cut, part_of
from streamspec._log.events import Arrival, Epoch
from streamspec._matrix.spec import MatrixSpec
from streamspec._schedule import Schedule

Select = Callable[[Iterable[Arrival]], Iterator[Arrival]]


@dataclass(frozen=True)
class EpochEnd:
    updates: Mapping[int, int]
    """By partition, how many the epoch covered."""
    end: int
    seconds: tuple[float, float] | None

    @staticmethod
    def of(epoch: Epoch, spec: MatrixSpec, schedule: Schedule) -> "EpochEnd | None":
        """None if the stores do not depend on it.

        A window tells its epochs apart by their panes. Rows and change logs keep no traffic.
        """
        if not schedule.half_life or schedule.window or spec.view.of_rows or spec.rule.ordered:
            return None
        updates = {number: span.updates for number, span in epoch.cut.spans.items()}
        return EpochEnd(updates, epoch.end, epoch.seconds)

    @staticmethod
    def restored(checkpoint: Mapping[str, Any] | None) -> "EpochEnd | None":
        if not (saved := checkpoint and checkpoint.get("epoch_end")):
            return None
        updates, end, seconds = saved
        return EpochEnd(dict(updates), end, seconds and tuple(seconds))

    def snapshot(self) -> Any:
        return list(self.updates.items()), self.end, self.seconds

    def as_epoch(self) -> Epoch:
        """With only what a pin reads."""
        return Epoch(0, Cut({}), self.end, False, 0, 0, 0, seconds=self.seconds)

    def before(self, arrivals: Iterable[Arrival]) -> Iterator[Arrival]:
        for arrival, count in self._covered(arrivals):
            if count:
                yield Arrival(part_of(arrival.chunk, slice(count)))

    def after(self, arrivals: Iterable[Arrival]) -> Iterator[Arrival]:
        for arrival, count in self._covered(arrivals):
            if count < len(arrival.chunk.batch):
                yield Arrival(part_of(arrival.chunk, slice(count, None)))

    def _covered(self, arrivals: Iterable[Arrival]) -> Iterator[tuple[Arrival, int]]:
        left = Counter(self.updates)
        for arrival in arrivals:
            count = min(left[number := arrival.chunk.partition], len(arrival.chunk.batch))
            left[number] -= count
            yield arrival, count


def refill_steps(
    ended: EpochEnd | None, spec: MatrixSpec, schedule: Schedule
) -> list[Select | EpochEnd]:
    """The steps that fill a store again: read the log and select from it, or end that epoch.

    Updates that do not wait in a backlog take two readings, one for each side of the end.
    """
    if ended is None or (not schedule.staged and spec.rule.weights == "last"):
        return [iter]
    return [iter, ended] if schedule.staged else [ended.before, ended, ended.after]

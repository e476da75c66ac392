"""Where the last epoch ended, which a store under --half-life must be told if it is filled again.

Such a store takes all that came since its last pin for the traffic of the next epoch.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from streamspec._log.cut import Cut, part_of
from streamspec._log.events import Arrival, Epoch


@dataclass(frozen=True)
class EpochEnd:
    updates: Mapping[int, int]
    """By partition, how many the epoch covered."""
    end: int
    seconds: tuple[float, float] | None

    @staticmethod
    def of(epoch: Epoch) -> "EpochEnd":
        updates = {number: span.updates for number, span in epoch.cut.spans.items()}
        return EpochEnd(updates, epoch.end, epoch.seconds)

    @staticmethod
    def restored(saved: Any) -> "EpochEnd":
        updates, end, seconds = saved
        return EpochEnd(dict(updates), end, seconds and tuple(seconds))

    def snapshot(self) -> Any:
        return list(self.updates.items()), self.end, self.seconds

    def as_epoch(self) -> Epoch:
        """With only what a pin reads."""
        return Epoch(0, Cut({}), self.end, False, 0, 0, 0, seconds=self.seconds)

    def before(self, arrivals: Iterable[Arrival]) -> Iterator[Arrival]:
        """Of arrivals without panes, from the start of the log."""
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

"""The latest estimates of one job, and whether they still arrive."""

from collections import deque
from statistics import median

from streamspec._monitor.records import Reading

_MISSED_EPOCHS = 3
_LEAST_PATIENCE = 60.0
_FIRST_PATIENCE = 600.0
_BURST = 0.5  # Records that arrive closer together than this are of one epoch, or a backlog.


class Pulse:
    def __init__(self, stale_after: float | None = None) -> None:
        self.latest: dict[str, Reading] = {}
        """By statistic, in the order of arrival."""
        self.alerts = 0
        self.arrived = 0.0
        self._stale_after, self._live = stale_after, False
        self._waits: deque[float] = deque(maxlen=15)
        self._periods: deque[float] = deque(maxlen=15)

    def add(self, reading: Reading, arrived: float, *, live: bool = True) -> None:
        """A record is `live` if it was seen as it came, and not found in the history."""
        previous = self.latest.pop(reading.stat, None)
        if self._live and arrived - self.arrived > _BURST:
            self._waits.append(arrived - self.arrived)
        if previous and previous.timed and reading.timed and reading.place > previous.place:
            self._periods.append((reading.place - previous.place) / 1000)
        if reading.alert and not (previous and previous.place == reading.place):
            self.alerts += 1
        self.latest[reading.stat], self.arrived, self._live = reading, arrived, live

    @property
    def current(self) -> list[Reading]:
        """Of the epoch that was last heard of."""
        newest = next(reversed(self.latest.values()))
        return [reading for reading in self.latest.values() if reading.epoch == newest.epoch]

    @property
    def active(self) -> list[Reading]:
        """Without statistics that only an earlier run had. An epoch may be half-way in."""
        epoch = self.current[0].epoch
        return [reading for reading in self.latest.values() if abs(reading.epoch - epoch) <= 1]

    @property
    def counts(self) -> dict[str, float]:
        """Statistics share their passes and state, so the largest stands for all."""
        counts: dict[str, float] = {}
        for reading in self.current:
            counts |= {name: max(n, counts.get(name, n)) for name, n in reading.counts.items()}
        return counts

    @property
    def patience(self) -> float:
        """The age in seconds from which the job counts as stale."""
        if self._stale_after is not None:
            return self._stale_after
        usual = self._waits if len(self._waits) >= _MISSED_EPOCHS else self._periods
        return max(_MISSED_EPOCHS * median(usual), _LEAST_PATIENCE) if usual else _FIRST_PATIENCE

    def health(self, now: float) -> dict[str, float | bool]:
        age = max(now - self.arrived, 0)
        return {"age_seconds": round(age, 3), "stale": age > self.patience}

"""The latest estimates of one job, and whether they still arrive."""

from collections import deque
from statistics import median

from streamspec._monitor.records import Reading

_MISSED_EPOCHS = 3
_LEAST_PATIENCE = 60.0
_FIRST_PATIENCE = 600.0
_BURST = 0.5  # Epochs that arrive closer together than this were a backlog.


class Pulse:
    def __init__(self, stale_after: float | None = None) -> None:
        self.latest: dict[str, Reading] = {}
        self.alerts = 0
        self.last_alert: Reading | None = None
        self.arrived = 0.0
        self._stale_after = stale_after
        self._newest: Reading | None = None
        self._waits: deque[float] = deque(maxlen=15)
        self._periods: deque[float] = deque(maxlen=15)

    def add(self, reading: Reading, arrived: float) -> None:
        newest = self._newest
        if newest and reading.epoch > newest.epoch:
            if arrived - self.arrived > _BURST:
                self._waits.append(arrived - self.arrived)
            if reading.window_end is not None and newest.window_end is not None:
                self._periods.append((reading.window_end - newest.window_end) / 1000)
        if reading.alert:
            self.alerts, self.last_alert = self.alerts + 1, reading
        self.latest[reading.stat] = self._newest = reading
        self.arrived = arrived

    @property
    def patience(self) -> float:
        """The age in seconds from which the job counts as stale."""
        if self._stale_after is not None:
            return self._stale_after
        usual = self._waits if len(self._waits) >= _MISSED_EPOCHS else self._periods
        return max(_MISSED_EPOCHS * median(usual), _LEAST_PATIENCE) if usual else _FIRST_PATIENCE

    @property
    def counts(self) -> dict[str, float]:
        """Of the newest epoch. Statistics share passes and state, so the largest stands for all."""
        counts: dict[str, float] = {}
        for reading in self.current:
            counts |= {name: max(n, counts.get(name, n)) for name, n in reading.counts.items()}
        return counts

    @property
    def current(self) -> list[Reading]:
        newest = self._newest
        return [r for r in self.latest.values() if newest and r.epoch == newest.epoch]

    def health(self, now: float) -> dict[str, float | bool]:
        age = max(now - self.arrived, 0)
        return {"age_seconds": round(age, 3), "stale": age > self.patience}

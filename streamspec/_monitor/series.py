"""One statistic over time, in bounded memory.

Recent epochs are kept as they are. Older neighbours are merged into a stretch, which keeps the
hull of their intervals and the one epoch that matters most, so no alert or failure fades away.
"""

import math
from collections.abc import Container
from dataclasses import dataclass

from streamspec._monitor.density import Density
from streamspec._monitor.records import STATUSES, Reading

RECENT, MOST_STRETCHES = 400, 1000


@dataclass(slots=True)
class Stretch:
    reading: Reading
    density: Density | None
    before: Density | None
    """The density of the epoch before `reading`."""
    low: float
    high: float
    alerts: int
    epochs: int = 1

    def absorb(self, later: "Stretch", alerted: Container[float]) -> None:
        if later.rank(alerted) >= self.rank(alerted):
            self.reading, self.density, self.before = later.reading, later.density, later.before
        self.low, self.high = min(self.low, later.low), max(self.high, later.high)
        self.alerts, self.epochs = self.alerts + later.alerts, self.epochs + later.epochs

    def rank(self, alerted: Container[float]) -> tuple[float, bool, int]:
        reading = self.reading
        strength = (reading.value or 1) if reading.alert else 0
        return strength, reading.place in alerted, STATUSES.index(reading.status)


class Series:
    def __init__(self) -> None:
        self.stretches: list[Stretch] = []
        self.replaced = 0
        self._last: Reading | None = None
        self._stride = 1

    def add(self, reading: Reading, density: Density | None) -> None:
        self._rewind_to(reading)
        known = [n for n in (reading.low, reading.value, reading.high) if n is not None]
        hull = min(known, default=math.inf), max(known, default=-math.inf)
        follows = self.stretches and self.stretches[-1].reading.epoch == reading.epoch - 1
        before = self.stretches[-1].density if follows else None
        self.stretches.append(Stretch(reading, density, before, *hull, int(bool(reading.alert))))

    @property
    def full(self) -> bool:
        return len(self.stretches) > MOST_STRETCHES

    def thin(self, alerted: Container[float]) -> None:
        """`alerted` holds the places at which any statistic of the job raised an alert."""
        while len(self.stretches) > MOST_STRETCHES - 100:
            older, merged = self.stretches[:-RECENT], list[Stretch]()
            for stretch in older:
                if merged and merged[-1].epochs + stretch.epochs <= self._stride:
                    merged[-1].absorb(stretch, alerted)
                else:
                    merged.append(stretch)
            self.stretches[:-RECENT] = merged
            if len(self.stretches) > MOST_STRETCHES - 100:
                self._stride *= 2

    def _rewind_to(self, reading: Reading) -> None:
        """A job that was started again publishes old epochs anew, and its new records count."""
        last, self._last = self._last, reading
        other_kind = last and (last.matrix, last.timed) != (reading.matrix, reading.timed)
        while self.stretches and (other_kind or self.stretches[-1].reading.place >= reading.place):
            self.replaced += self.stretches.pop().epochs
        if not self.stretches:
            self._stride = 1

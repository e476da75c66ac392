"""How far event time has come on a live feed, judged so that a few wrong times cannot move it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec._schedule import Schedule

_WITNESSES = 16
"""So many updates in a row vouch for the earliest of their times, however far it has jumped."""
_HOUR = 3_600_000
_REAL_TIME = 60_000  # A feed is live, not history, if its times are this close to the wall clock.


@dataclass
class _Partition:
    vouched: int | None = None
    recent: list[int] = field(default_factory=list)
    heard: float | None = None
    """On the wall clock. None until the reader next catches up."""


class Watermark:
    """All times are milliseconds since 1970."""

    def __init__(self, schedule: Schedule) -> None:
        self._grace, self._patience = schedule.grace, schedule.idle_timeout
        self._step = min(2 * schedule.period, _HOUR)
        """One update may move the time this far at once,"""
        self.leap = max(4 * schedule.period, _HOUR)
        """and this far if no earlier one follows it within the idle timeout."""
        self._partitions: dict[int, _Partition] = {}
        self.newest = -np.inf
        """The latest time that has been believed."""
        self._delay = np.inf
        """How far event time was behind the wall clock when updates last came."""

    def note(self, number: int, times: NDArray[np.int64]) -> None:
        partition = self._partitions.setdefault(number, _Partition())
        if len(times):
            times = np.concatenate([np.array(partition.recent, np.int64), times])
            if len(whole := times[len(times) % _WITNESSES :]):
                vouched = int(whole.reshape(-1, _WITNESSES).min(axis=1).max())
                before = partition.vouched
                partition.vouched = vouched if before is None else max(before, vouched)
            partition.recent, partition.heard = times[1 - _WITNESSES :].tolist(), None

    def adopt(self, other: "Watermark", partitions: list[int]) -> None:
        self._partitions |= {number: other._partitions[number] for number in partitions}

    def in_backlog(self, unread: float) -> float:
        """While catching up, if no unread update is earlier than `unread`."""
        self._progress([], np.inf)
        return min(unread, self.newest) - self._grace

    def at(self, now: float, filled_from: Callable[[int], int | None]) -> float:
        """Once all that the source held at `now` has been noted. `filled_from` is `Panes.first`."""
        fresh = [each for each in self._partitions.values() if each.heard is None]
        for partition in fresh:
            partition.heard = now
        silence = {n: now - (each.heard or 0) for n, each in self._partitions.items()}
        silent = [number for number in silence if silence[number] >= self._patience]
        progress = self._progress(silent, now)
        if any(partition.recent for partition in fresh):
            sole = max(time for partition in fresh for time in partition.recent)
            self._delay = now - (self.newest if np.isfinite(self.newest) else sole)
        if active := [time for number, time in progress.items() if number not in silent]:
            return min(active) - self._grace
        if abs(self._delay) < _REAL_TIME:
            self.newest = max(self.newest, now - max(self._delay, 0) - self._patience)
            return self.newest - self._grace
        # In a log that is out of order, the latest times need not be among the last.
        while np.isfinite(self.newest):
            pane = filled_from(int(self.newest) + 1)
            if pane is None or pane > self.newest + self._step:
                break
            self.newest = pane
        return self.newest - max(self._grace - min(silence.values(), default=0), 0)

    def snapshot(self) -> Any:
        partitions = [[n, each.vouched, each.recent] for n, each in self._partitions.items()]
        newest = self.newest if np.isfinite(self.newest) else None
        return {"partitions": partitions, "newest": newest}

    def restore(self, saved: Any) -> None:
        self._partitions = {number: _Partition(*rest) for number, *rest in saved["partitions"]}
        self.newest = -np.inf if saved["newest"] is None else saved["newest"]

    def _progress(self, silent: list[int], now: float) -> dict[int, float]:
        """By partition, the latest time that is near, or that no later update contradicts."""
        progress: dict[int, float] = {}
        claims: list[tuple[int, int, float]] = []
        for number, partition in self._partitions.items():
            progress[number] = -np.inf if partition.vouched is None else partition.vouched
            for at, time in enumerate(recent := partition.recent):
                claims.append((time, number, self._step))
                if number in silent and (upheld := min(recent[at:])) < now + _REAL_TIME:
                    claims.append((upheld, number, np.inf if at < len(recent) - 1 else self.leap))
        if sum(len(partition.recent) for partition in self._partitions.values()) < 2:
            return progress  # Nothing says whether the very first time is sound.
        self.newest = max(self.newest, min(claims)[0], *progress.values())
        for time, number, reach in sorted(claims):
            if time <= self.newest + reach:
                self.newest, progress[number] = max(self.newest, time), max(progress[number], time)
        return progress

"""Epochs that end on the multiples of a period, and may cover only a window before their end."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from streamspec._clocks.clock import Clock
from streamspec._clocks.events import Event, Expiry
from streamspec._clocks.panes import Panes
from streamspec._schedule import Schedule
from streamspec._spool.cut import Cut

log = logging.getLogger("streamspec")
_MOST_EMPTY_EPOCHS = 1000


class PeriodicClock(Clock):
    def __init__(self, schedule: Schedule) -> None:
        super().__init__(growing=False)
        self._schedule, self._period, self._window = schedule, schedule.period, schedule.window
        self._panes = Panes()
        self._closed: int | None = None
        """The end of the last epoch that was complete."""
        self._stragglers = False
        """Whether updates before that end have come since."""
        self._unfinished: int | None = None
        """The end of an epoch that was published before its time, because the input ended."""

    def end(self) -> Iterator[Event]:
        last = self._panes.last(self._horizon())
        if last is None and not self.tally.epochs:
            yield from super().end()
        elif last is not None:
            if self._closed is not None and self._stragglers:
                last = max(last, self._closed)
            yield from self._close(self._end_after(last), finished=self._ends_complete)

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {
            "panes": self._panes.snapshot(),
            "closed": self._closed,
            "stragglers": self._stragglers,
            "unfinished": self._unfinished,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self._panes.restore(saved["panes"])
        self._closed, self._unfinished = saved["closed"], saved["unfinished"]
        self._stragglers = saved["stragglers"]

    @property
    def _ends_complete(self) -> bool:
        """Whether no further update could belong to the epoch that holds the last one."""
        return False

    def _horizon(self) -> int | None:
        """The panes from this one on go on waiting when the input ends."""
        return None

    def _cut(self, end: int) -> Cut:
        raise NotImplementedError

    def _early(self) -> int:
        return 0

    def _close(
        self, watermark: float, *, finished: bool = True, behind: bool = False
    ) -> Iterator[Event]:
        """The epochs that end by the watermark. `behind` says that more is there to be read."""
        skipping = self._schedule.skipping
        while (end := self._next_end(self._closed, watermark)) is not None:
            self._stragglers, stragglers = False, self._stragglers
            newest = self._next_end(end, watermark) is None
            if skipping and newest and behind:
                self._stragglers = stragglers
                return
            if self._closed is not None and (gap := (end - self._closed) // self._period - 1):
                log.warning("Skipped %d epochs in a row that hold no update.", gap)
            self._closed = end if finished or not newest else end - self._period
            if self._window is None:
                self._panes.fold_into(end - self._period)
            else:
                self._panes.drop_before(end - self._window)
                yield Expiry(end - self._window)
            if skipping and not newest:
                self.tally.epochs += end != self._unfinished
                continue
            cut = self._cut(end)
            content: list[Any] = [cut.updates, cut.cleared]
            if self._window is not None and cut.updates:
                content += [self._panes.first(None), self._panes.last(end)]
            if (end, content) != (self._unfinished, self.tally.content):
                self._unfinished = None if self._closed == end else end
                epoch = self._epoch(cut, end, content, self._early())
                yield replace(epoch, unfinished=self._unfinished is not None)
            if newest:
                return

    def _next_end(self, closed: int | None, watermark: float) -> int | None:
        """An idle stretch gets its epochs once an update follows it, or while its window drains."""
        filled, last = self._panes.first(closed), self._panes.last(closed)
        end = None if filled is None else self._end_after(filled)
        if closed is not None:
            draining = (
                self._window is not None and last is not None and last >= closed - self._window
            )
            near = end is not None and end - closed <= (_MOST_EMPTY_EPOCHS + 1) * self._period
            if draining or near or self._stragglers:
                end = closed + self._period
        return end if end is not None and end <= watermark else None

    def _end_after(self, tick: int) -> int:
        return (tick // self._period + 1) * self._period

"""Epochs and windows by event time."""

import copy
import json
import logging
import time
from collections.abc import Container, Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from streamspec._clocks.events import Arrival, Epoch, Event, Refusal
from streamspec._clocks.panes import Panes, panes_of
from streamspec._clocks.periodic import PeriodicClock
from streamspec._clocks.watermark import Watermark
from streamspec._errors import InputError
from streamspec._schedule import Schedule
from streamspec._spool.cut import Cut, event_times, is_date, milliseconds, offsets_of, part_of
from streamspec.contracts import Chunk, Rejected, Source

log = logging.getLogger("streamspec")

_NO_TIME = (
    "--every with a duration needs a time on every update. Name the time column with --columns, "
    "or give --every a count of updates."
)
_TOO_LATE = "The update came after its last window had been published. Raise --grace."
_END_OF_TIME = 2**62


class TimeClock(PeriodicClock):
    """An update that comes after an epoch of its own counts in the later ones that cover it."""

    def __init__(self, schedule: Schedule, *, live: bool, lenient: bool, resumable: bool) -> None:
        super().__init__(schedule)
        self._live, self._lenient, self._resumable = live, lenient, resumable
        self._watermark = Watermark(schedule)
        self._warned_of_late = self._warned_of_early = False

    def take(self, chunk: Chunk) -> Iterator[Event]:
        self._watermark.note(chunk.partition, np.empty(0, np.int64))
        return super().take(chunk)

    def complete(self, seconds: float) -> Iterator[Event]:
        unread = float(milliseconds(np.array(seconds)))
        return self._close(self._watermark.in_backlog(unread), behind=True)

    def caught_up(self, as_of: float) -> Iterator[Event]:
        return self._close(self._watermark.at(as_of * 1000, self._panes.first))

    def read_again(
        self, source: Source, partitions: Container[int], *, compacted: bool
    ) -> Iterator[Arrival]:
        since = self._oldest_needed
        needed = Cut(self._panes.spans(start=since), since, _END_OF_TIME)
        for chunk in needed.only(partitions).read(source, compacted=compacted):
            yield Arrival(chunk, panes_of(_ticks(chunk), self._period, self._window))

    def before(self, epoch: Epoch) -> Self:
        earlier = copy.copy(self)
        earlier._closed = epoch.end - self._period
        return earlier

    def fork(self) -> Self:
        fork = super().fork()
        fork._panes, fork._watermark = Panes(), copy.deepcopy(self._watermark)
        return fork

    def join(self, fork: Self, *, appended: bool) -> None:
        before = self.position
        self._panes.join(fork._panes, shift=sum(before.values()) if appended else 0)
        moved = [number for number, end in fork.position.items() if end > before.get(number, -1)]
        self._watermark.adopt(fork._watermark, moved)
        self._stragglers |= fork._stragglers
        self._warned_of_late |= fork._warned_of_late
        super().join(fork, appended=appended)

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"watermark": self._watermark.snapshot()}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self._watermark.restore(saved["watermark"])

    @property
    def _oldest_needed(self) -> int | None:
        """The start of the next window. The log may hold rejected updates before it."""
        if self._window is None or self._closed is None:
            return None
        return self._closed + self._period - self._window

    def _horizon(self) -> int | None:
        """An epoch far in the future would make all late that the next run reads."""
        if not self._resumable or (first := self._panes.first(None)) is None:
            return None
        reach = max(int(time.time() * 1000), first if self._closed is None else self._closed)
        leap = self._watermark.leap
        while (last := self._panes.last(reach + leap)) is not None and last > reach:
            reach = last
        return reach + leap

    def _admit(self, chunk: Chunk) -> Iterator[Event]:
        if not (dated := is_date(seconds := event_times(chunk))).all():
            cause = _why_no_date(float(seconds[~dated][0]))
            if not self._lenient:
                raise InputError(cause)
            self.tally.unreadable += int((~dated).sum())
            yield _refusal(part_of(chunk, ~dated), cause)
            chunk = part_of(chunk, dated)
        self._watermark.note(chunk.partition, ticks := _ticks(chunk))
        if self._closed is not None and (late := ticks < self._closed).any():
            self.tally.late += int(late.sum())
            next_start = -np.inf if self._oldest_needed is None else self._oldest_needed
            if (lost := late & (ticks < next_start)).any():
                self.tally.too_late += int(lost.sum())
                yield _refusal(part_of(chunk, lost), _TOO_LATE)
                chunk, ticks = part_of(chunk, ~lost), ticks[~lost]
            if (late & ~lost).any():
                self._note_stragglers()
        if len(ticks):
            self.tally.updates += len(ticks)
            panes = panes_of(ticks, self._period, self._window)
            self._panes.add(chunk.partition, panes, offsets_of(chunk), None)
            yield Arrival(chunk, panes)

    def _cut(self, end: int) -> Cut:
        since = None if self._window is None else end - self._window
        return Cut(self._panes.spans(end), since, end, self._cleared(end / 1000))

    def _early(self) -> int:
        far = self._watermark.newest + self._watermark.leap if self._live else self._horizon()
        count = self._panes.count(int(far)) if far is not None and np.isfinite(far) else 0
        if count and not self._warned_of_early:
            log.warning("%d updates lie far ahead of the rest, and wait for their time.", count)
        self._warned_of_early = bool(count)
        return count

    def _note_stragglers(self) -> None:
        self._stragglers = True
        if not self._warned_of_late:
            log.warning("Updates arrived after their epoch. They count from the next epoch on.")
            self._warned_of_late = True


def _ticks(chunk: Chunk) -> NDArray[np.int64]:
    return milliseconds(event_times(chunk)).astype(np.int64)


def _why_no_date(seconds: float) -> str:
    if np.isnan(seconds):
        return _NO_TIME
    return (
        f"A time lies {abs(seconds):.3g} seconds from 1970, which is no date. "
        "If the times are not in seconds, give --time-unit."
    )


def _refusal(chunk: Chunk, cause: str) -> Refusal:
    """The record has been decoded, so each letter holds its update as JSON."""
    batch = chunk.batch

    def letters() -> Iterator[Rejected]:
        columns = offsets_of(chunk), batch.src, batch.dst, batch.weight, event_times(chunk)
        for offset, src, dst, weight, when in zip(*(c.tolist() for c in columns), strict=True):
            update = {"src": src, "dst": dst, "weight": weight}
            update |= {"time": when} if np.isfinite(when) else {}
            yield Rejected(offset, cause, json.dumps(update).encode())

    return Refusal(chunk.partition, len(batch), letters())

"""Epochs and windows by event time."""

import copy
import logging
from collections.abc import Callable, Container, Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from streamspec._clocks.jumps import Jump, Jumps
from streamspec._clocks.panes import PaneIndex
from streamspec._clocks.periodic import PeriodicClock
from streamspec._clocks.watermark import LIVE_MARGIN_MS, Watermark
from streamspec._errors import InputError
from streamspec._log.cut import Cut, event_times, is_date, milliseconds, offsets_of, part_of
from streamspec._log.events import Arrival, Epoch, Event, rejection_of
from streamspec._options import Options
from streamspec._units import format_time
from streamspec.contracts import Chunk, Source

log = logging.getLogger("streamspec")

_NO_TIME = (
    "--every with a duration needs a time on every update. Name the time column with --columns, "
    "or give --every a count of updates."
)
_TOO_LATE = "The update came after its last window had been published. Raise --grace."
_END_OF_TIME = 2**62


class TimeClock(PeriodicClock):
    """An update that arrives after its epoch counts in the later epochs that cover it."""

    def __init__(self, options: Options, panes: PaneIndex, wall_clock: Callable[[], float]) -> None:
        super().__init__(options.schedule, panes, options.zone)
        self._live, self._lenient = not options.until_end, options.lenient
        self._resumable, self._wall_clock = options.state is not None, wall_clock
        self._watermark, self._jumps = Watermark(options.schedule), Jumps()
        self._stored_until = -_END_OF_TIME
        """Without a window, the matrix holds the updates before this time, even after a rewind."""
        self._is_fork = False
        self._warned_of_late = self._warned_of_early = self._warned_of_future = False

    def take(self, chunk: Chunk) -> Iterator[Event]:
        self._watermark.add_partition(chunk.partition)
        return super().take(chunk)

    def complete(self, seconds: float) -> Iterator[Event]:
        unread = float(milliseconds(np.array(seconds)))
        return self._close(self._watermark.in_backlog(unread), behind=True)

    def note_outage(self, start: float, end: float) -> None:
        self._watermark.note_outage(start * 1000, end * 1000)

    def note_held_back(self, partitions: frozenset[int]) -> None:
        self._watermark.note_held_back(partitions)

    def caught_up(self, as_of: float) -> Iterator[Event]:
        self._undo_refuted_jump()
        return self._close(self._watermark.at(as_of * 1000, self._panes.first))

    def read_again(
        self, source: Source, partitions: Container[int], *, compacted: bool
    ) -> Iterator[Arrival]:
        since = self._oldest_needed
        needed = Cut(self._panes.spans(since, None), since, _END_OF_TIME)
        for chunk in needed.only(partitions).read(source, compacted=compacted):
            yield Arrival(chunk, self._grid.panes(_ticks(chunk)))

    def for_reading_again(self, epoch: Epoch | None) -> Self:
        small = copy.copy(self)
        if epoch and self._closed is not None:
            small._closed = min(self._closed, self._floor(epoch.end - 1))
        small._panes = self._panes.summary(small._oldest_needed)
        return small

    def fork(self) -> Self:
        fork = super().fork()
        fork._watermark, fork._jumps = copy.deepcopy((self._watermark, self._jumps))
        fork._panes, fork._is_fork = PaneIndex(), True
        return fork

    def join(self, fork: Self, *, appended: bool) -> None:
        before = self.position
        self._panes.join(fork._panes, shift=sum(before.values()) if appended else 0)
        moved = [number for number, end in fork.position.items() if end > before.get(number, -1)]
        self._watermark.adopt(fork._watermark, moved)
        self._jumps = fork._jumps if moved else self._jumps
        self._warned_of_late |= fork._warned_of_late
        self._warned_of_future |= fork._warned_of_future
        super().join(fork, appended=appended)

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {
            "watermark": self._watermark.snapshot(),
            "jumps": self._jumps.snapshot(),
            "stored_until": self._stored_until,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self._watermark.restore(saved["watermark"])
        self._jumps = Jumps(saved.get("jumps", ()))
        self._stored_until = saved.get("stored_until", -_END_OF_TIME)
        self._note_start_in_future()

    @property
    def _now(self) -> int:
        return int(self._wall_clock() * 1000)

    @property
    def _oldest_needed(self) -> int | None:
        """The start of the next window. The log may hold rejected updates before it."""
        return None if self._closed is None else self._start_of(self._end_after(self._closed))

    def _final_at_end(self, end: int) -> int:
        """A later run may bring updates within the grace, and their windows must still be open."""
        if self._window is None or not self._resumable:
            return self._floor(end - 1)
        newest = self._watermark.latest_before(end)
        newest = max(newest, self._floor(end - 1))
        return (
            int(newest if self._lies_in_the_future() else min(newest, self._now))
            - self._schedule.grace
        )

    def _lies_in_the_future(self) -> bool:
        """Whether all that later epochs cover is beyond the wall clock, as in a simulation."""
        first = self._panes.first(None)
        return first is not None and first > self._now + LIVE_MARGIN_MS

    def _horizon(self) -> int | None:
        """Stop before a far future epoch, which would make all of the next run's updates late."""
        if not self._resumable or (first := self._panes.first(None)) is None:
            return None
        reach = max(self._now, first if self._published is None else self._published)
        leap = max(self._watermark.max_step, LIVE_MARGIN_MS)
        leap = self._watermark.max_idle_step if reach > self._now + leap else leap
        while (last := self._panes.last(reach + leap)) is not None and last > reach:
            reach = last
        return reach + leap

    def _admit(self, chunk: Chunk) -> Iterator[Event]:
        if not (dated := is_date(seconds := event_times(chunk))).all():
            cause = _invalid_time_cause(float(seconds[~dated][0]))
            if not self._lenient:
                raise InputError(cause)
            self.counters.unreadable += int((~dated).sum())
            yield rejection_of(part_of(chunk, ~dated), cause)
            chunk = part_of(chunk, dated)
        if not len(ticks := _ticks(chunk)):
            return
        self._observe_times(chunk, ticks)
        if self._closed is not None and (late := ticks < self._closed).any():
            self.counters.late += int(late.sum())
            next_start = -np.inf if self._oldest_needed is None else self._oldest_needed
            if (lost := late & (ticks < next_start)).any():
                self.counters.too_late += int(lost.sum())
                yield rejection_of(part_of(chunk, lost), _TOO_LATE)
                chunk, ticks = part_of(chunk, ~lost), ticks[~lost]
            if (late & ~lost).any():
                self._note_late_updates()
        if len(ticks):
            self.counters.updates += len(ticks)
            self._reopen(int(ticks.min()))
            panes = self._grid.panes(ticks)
            self._panes.add(chunk.partition, panes, offsets_of(chunk), None)
            yield Arrival(chunk, panes)
        if not self._is_fork:
            self._undo_refuted_jump()

    def _observe_times(self, chunk: Chunk, ticks: NDArray[np.int64]) -> None:
        """Show the watermark one time for each record."""
        records = _record_starts(chunk, ticks, self._watermark.max_step)
        times = np.maximum.reduceat(ticks, records)
        plausible = self._watermark.plausible(times, self._now)
        if self._live and not (plausible.all() or self._warned_of_future):
            self._warned_of_future = True
            log.warning(
                "Partition %d jumps to %s, far beyond the wall clock. Such updates wait for their "
                "time and end no epoch. Check the producer's clock, and --time-unit.",
                chunk.partition,
                format_time(times[~plausible][0] / 1000),
            )
        closed = -np.inf if self._closed is None else self._closed
        needed = -np.inf if self._oldest_needed is None else self._oldest_needed
        self._watermark.observe(chunk.partition, times[plausible], needed=needed, closed=closed)
        if self._live:
            self._watermark.postpone(chunk.partition, times, plausible)
            believed = self._watermark.newest - self._schedule.grace - self._watermark.max_step
            self._jumps.observe(ticks, records, late=max(closed, believed))

    def _finalize(self, tick: float) -> Iterator[Event]:
        if self._live and (self._closed is None or tick >= self._end_after(self._closed)):
            self._note_jump(self._floor(tick))
        yield from super()._finalize(tick)

    def _note_jump(self, end: int) -> None:
        """Remember a gap that follows the updates before `end`, if time has moved past it."""
        watermark, origin = self._watermark, self._panes.last(end)
        target = None if origin is None else self._panes.first(origin + 1)
        if origin is not None and target is not None and target <= watermark.newest:
            # A gap that ends near the wall clock is most likely a quiet spell.
            least = (
                watermark.max_idle_step
                if abs(target - self._now) < LIVE_MARGIN_MS
                else watermark.max_step
            )
            if target - origin > least + self._period:
                self._jumps.add(Jump(origin, target, self._panes.count(target)))
        if self._closed is None:
            self._note_start_in_future()

    def _note_start_in_future(self) -> None:
        """A job that begins or resumes in the future may have got there by a jump."""
        believed = max(self._watermark.newest, self._closed or 0)
        if believed > (ceiling := self._now + LIVE_MARGIN_MS) + self._watermark.max_step:
            self._jumps.add(Jump(-_END_OF_TIME, ceiling, self._panes.count(ceiling)))

    def _undo_refuted_jump(self) -> None:
        """Go on with the first window from which no update was rejected or has expired."""
        if (jump := self._jumps.pop_refuted()) is None or self._closed is None:
            return
        believed, time = max(self._watermark.newest, self._closed), jump.latest_against
        if self._window is None and (last := self._panes.last(self._published)) is not None:
            self._stored_until = max(self._stored_until, self._end_after(last))
        resumed = self._floor(time + (self._window or 0))
        self._closed = self._published = min(self._closed, resumed)
        self._watermark.rewind(time)
        self._has_late_updates &= self._window is None
        log.warning(
            "Event time had jumped to %s, but the feed goes on at %s. The job follows it back, "
            "and its next epoch ends at %s. The epochs since the jump lack updates.",
            *(format_time(tick / 1000) for tick in (believed, time, self._end_after(self._closed))),
        )

    def _cut(self, end: int) -> Cut:
        since, until = self._start_of(end), max(end, self._stored_until)
        return Cut(self._panes.spans(since, until), since, until, self._cleared(until / 1000))

    def _count_early(self) -> int:
        far = (
            self._watermark.newest + self._watermark.max_idle_step
            if self._live
            else self._horizon()
        )
        count = self._panes.count(int(far)) if far is not None and np.isfinite(far) else 0
        if count and not self._warned_of_early:
            log.warning("%d updates lie far ahead of the rest, and wait for their time.", count)
        self._warned_of_early = bool(count)
        return count

    def _note_late_updates(self) -> None:
        self._has_late_updates = True
        if not self._warned_of_late:
            log.warning("Updates arrived after their epoch. They count from the next epoch on.")
            self._warned_of_late = True


def _ticks(chunk: Chunk) -> NDArray[np.int64]:
    return milliseconds(event_times(chunk)).astype(np.int64)


def _record_starts(chunk: Chunk, ticks: NDArray[np.int64], step: int) -> NDArray[np.intp]:
    """The place of each record's first update, since a record confirms a time only once.

    Where offsets count updates, a record is a row: updates in a row with one source and time. A
    batch whose times span more than `step` stands for a record at each of its times.
    """
    new_time = np.diff(ticks, prepend=ticks[0] - 1) != 0
    if chunk.offsets is None:
        src = chunk.batch.src
        return np.flatnonzero(new_time | np.append(True, src[1:] != src[:-1]))
    starts = np.flatnonzero(new_record := np.diff(chunk.offsets, prepend=-1) != 0)
    wide = np.maximum.reduceat(ticks, starts) - np.minimum.reduceat(ticks, starts) > step
    return np.flatnonzero(new_record | (new_time & wide[np.cumsum(new_record) - 1]))


def _invalid_time_cause(seconds: float) -> str:
    if np.isnan(seconds):
        return _NO_TIME
    return (
        f"A time lies {abs(seconds):.3g} seconds from 1970, which is no date. "
        "If the times are not in seconds, give --time-unit."
    )

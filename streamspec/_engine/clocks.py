"""When epochs end: never before the end of the input, by a count of updates, or by event time."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamspec._errors import InputError
from streamspec._spool.cut import Cut, Span, milliseconds
from streamspec._units import Duration
from streamspec.contracts import Chunk

log = logging.getLogger("streamspec")

IDLE_TIMEOUT = 5.0
"""Seconds of silence after which a partition no longer holds an epoch open."""
_REAL_TIME = 60.0  # A feed is live, not history, if its times are this close to the wall clock.
_MOST_EMPTY_EPOCHS = 1000
_YEAR_10000 = 253_402_300_800
_LEAST_PAUSE = 1.0


class Clock:
    """Tracks what has been read. Without a period, an epoch ends whenever the reader catches up.

    Each method yields the epochs that its event completes. `take` also yields the chunk, in parts,
    so that every cut comes right after the last update of its spans.
    """

    def __init__(self, *, growing: bool) -> None:
        self._growing = growing
        self._spans: dict[int, Span] = {}
        self._updates = self._rejected = 0
        self._published: tuple[int, int] | None = None
        self._published_at = 0.0

    def take(self, chunk: Chunk) -> Iterator[Chunk | Cut]:
        span = self._spans.get(chunk.partition, Span(chunk.start, chunk.start, 0))
        self._spans[chunk.partition] = Span(span.start, chunk.end, span.updates + len(chunk.batch))
        self._updates += len(chunk.batch)
        self._rejected += len(chunk.rejected)
        yield chunk

    def caught_up(self, as_of: float) -> Iterator[Cut]:
        due = self._growing and as_of >= self._published_at + _LEAST_PAUSE
        if due and self._updates:
            for cut in self.end():
                self._published_at = as_of
                yield cut

    def end(self) -> Iterator[Cut]:
        if self._published != (self._updates, self._rejected):
            self._published = self._updates, self._rejected
            yield self._cut(None, self._updates)

    def _cut(self, until: int | None, updates: int) -> Cut:
        return Cut(dict(sorted(self._spans.items())), until, updates, self._rejected)


class CountClock(Clock):
    def __init__(self, period: int) -> None:
        super().__init__(growing=False)
        self._period = period

    def take(self, chunk: Chunk) -> Iterator[Chunk | Cut]:
        while len(chunk.batch) >= (missing := self._period - self._updates % self._period):
            head, chunk = _split(chunk, missing)
            yield from super().take(head)
            yield from self.end()
        yield from super().take(chunk)


class TimeClock(Clock):
    """Epoch k ends at (k + 1) · period. An update that comes after its epoch joins the next one."""

    def __init__(self, period: Duration) -> None:
        super().__init__(growing=False)
        self._period = period.milliseconds
        self._waiting: Counter[int] = Counter()  # Updates by epoch.
        self._next: int | None = None
        self._covered = 0
        self._latest: dict[int, float] = {}  # By partition, in milliseconds.
        self._heard: dict[int, float] = {}
        self._fresh: set[int] = set()
        self._live = self._warned_of_late = False

    def take(self, chunk: Chunk) -> Iterator[Chunk | Cut]:
        if len(chunk.batch):
            if chunk.batch.time is None or not np.isfinite(chunk.batch.time).all():
                raise InputError(
                    "--every with a duration needs a time on every update. Name the time column "
                    "with --columns, or give --every a count of updates."
                )
            if (farthest := np.abs(chunk.batch.time).max()) > _YEAR_10000:
                raise InputError(
                    f"A time lies {farthest:.3g} seconds from 1970, which is no date. "
                    "If the times are not in seconds, give --time-unit."
                )
            times = milliseconds(chunk.batch.time)
            epochs, counts = np.unique(times // self._period, return_counts=True)
            for epoch, count in zip(map(int, epochs), map(int, counts), strict=True):
                self._waiting[self._not_yet_published(epoch)] += count
            latest = self._latest.get(chunk.partition, -np.inf)
            self._latest[chunk.partition] = max(latest, times.max())
        if len(chunk.batch) or chunk.partition not in self._spans:
            self._fresh.add(chunk.partition)
        return super().take(chunk)

    def caught_up(self, as_of: float) -> Iterator[Cut]:
        newest = max(self._latest.values(), default=-np.inf)
        if self._fresh:
            self._heard |= dict.fromkeys(self._fresh, as_of)
            self._live, self._fresh = abs(as_of - newest / 1000) < _REAL_TIME, set()
        active = [number for number, heard in self._heard.items() if as_of - heard < IDLE_TIMEOUT]
        if active:
            watermark = min(self._latest.get(number, -np.inf) for number in active)
        else:
            watermark = max(newest, (as_of - IDLE_TIMEOUT) * 1000) if self._live else newest
        return self._close(watermark)

    def end(self) -> Iterator[Cut]:
        return self._close(np.inf) if self._updates else super().end()

    def _close(self, watermark: float) -> Iterator[Cut]:
        for filled in sorted(self._waiting):
            first = filled if self._next is None else self._next
            if filled - first > _MOST_EMPTY_EPOCHS and (filled + 1) * self._period <= watermark:
                log.warning("Skipped %d epochs in a row that hold no update.", filled - first)
            if filled - first > _MOST_EMPTY_EPOCHS:
                first = filled
            for epoch in range(first, filled + 1):
                if (epoch + 1) * self._period > watermark:
                    return
                self._covered += self._waiting.pop(epoch, 0)
                self._next = epoch + 1
                yield self._cut(self._next * self._period, self._covered)

    def _not_yet_published(self, epoch: int) -> int:
        if self._next is None or epoch >= self._next:
            return epoch
        if not self._warned_of_late:
            log.warning("Updates arrived after their epoch. They count from the next epoch on.")
            self._warned_of_late = True
        return self._next


def make_clock(period: Duration | int | None, *, growing: bool) -> Clock:
    if period is None:
        return Clock(growing=growing)
    return TimeClock(period) if isinstance(period, Duration) else CountClock(period)


def _split(chunk: Chunk, count: int) -> tuple[Chunk, Chunk]:
    offsets = chunk.offsets
    end = chunk.start + count if offsets is None else int(offsets[count - 1]) + 1
    head = replace(
        chunk,
        batch=chunk.batch[:count],
        end=end,
        offsets=None if offsets is None else offsets[:count],
        rejected=[record for record in chunk.rejected if record.offset < end],
    )
    tail = replace(
        chunk,
        batch=chunk.batch[count:],
        start=end,
        offsets=None if offsets is None else offsets[count:],
        rejected=chunk.rejected[len(head.rejected) :],
    )
    return head, tail

"""The reader: it owns the position in the source and feeds the coordinator."""

import math
import time
from bisect import bisect_right
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from streamspec._log.cut import checked, event_times, is_date
from streamspec._options import Options
from streamspec._runtime.actors import Mailbox, Shutdown, Stage
from streamspec.contracts import Chunk, Description, Source
from streamspec.contracts._names import bytes_of

_IDLE_SECONDS = 0.1
OUTAGE_AFTER_SECONDS = 0.5
"""A source is out if its answer, a chunk or the end of a read, is this much later than usual."""
INBOX_LIMIT = 30
"""The capacity of the coordinator's inbox. A chunk takes 1 to 10 of it, by its size.

So small chunks can keep coming while the coordinator sorts a run.
"""
_BYTES_PER_UPDATE = 40
_UPDATES_BEFORE_LOOKING_AHEAD = 1 << 21


@dataclass(frozen=True)
class CaughtUp:
    """All that the source held at `as_of`, in seconds since 1970, has been sent."""

    as_of: float


@dataclass(frozen=True)
class SourceOutage:
    """The source gave no answer between these Unix times. That does not count as idle time."""

    start: float
    end: float


@dataclass(frozen=True)
class HeldBack:
    """Until the next such message, these partitions have records that cannot be read yet."""

    partitions: frozenset[int]


@dataclass(frozen=True)
class BacklogProgress:
    """The source holds more, but nothing with an event time before this second."""

    seconds: float


@dataclass(frozen=True)
class EndOfInput:
    """Nothing follows. An error comes in this message, so that earlier epochs are published."""

    error: Exception | None = None


Message = Description | Chunk | CaughtUp | SourceOutage | HeldBack | BacklogProgress | EndOfInput


class OutageDetector:
    """Tells an outage from a source that is always slow, by the longest wait of each read."""

    def __init__(self, allowance: float) -> None:
        self._allowance, self._longest = allowance, 0.0
        self._recent: deque[float] = deque([0.0], maxlen=3)

    def answered(self, asked: float) -> SourceOutage | None:
        now, usual = time.time(), 2 * min(self._recent) + self._allowance
        self._longest = max(self._longest, now - asked)
        return SourceOutage(asked + usual, now) if now > asked + usual else None

    def end_read(self) -> None:
        self._recent.append(self._longest)
        self._longest = 0.0


class Reader(Stage[Mapping[int, int]]):
    """Its one message is the position to start from. It then reads until the job ends."""

    def __init__(
        self, shutdown: Shutdown, source: Source, coordinator: Mailbox[Message], options: Options
    ) -> None:
        super().__init__(shutdown)
        self._source, self._post, self._follow = source, coordinator.post, not options.until_end
        schedule = options.schedule
        bounded = (
            schedule.timed and bool(schedule.window or schedule.lifetime) and not options.no_spool
        )
        self._looks_ahead = bounded and source.replayable
        self._many_groups = options.max_groups // 2
        """With more groups than this in a backlog, epochs must end so that old ones make room."""
        self._position: dict[int, int] = {}
        self._described = False
        self._outages = OutageDetector(OUTAGE_AFTER_SECONDS)
        self._held_back: frozenset[int] = frozenset()
        self._reads_once, self._inbox_bytes = options.reads_once, options.reading_memory // 3

    def handle(self, message: Mapping[int, int]) -> None:
        self._position = dict(message)
        try:
            while True:
                as_of, before = time.time(), dict(self._position)
                self._read_available()
                if not (self._follow and self._source.growing):
                    break
                self._post_progress(CaughtUp(as_of))
                self.shutdown.check(wait=_IDLE_SECONDS if self._position == before else 0)
            self._describe()
        except Exception as error:
            self._post(EndOfInput(error))
        else:
            self._post(EndOfInput())

    def _read_available(self) -> None:
        """Epochs end within a backlog only if it is long, since that takes a second reading."""
        updates, groups, ahead = 0, set[str](), None
        for chunk in self._chunks():
            if len(chunk.batch):
                self._describe()
            self._position[chunk.partition] = chunk.end
            self._post(
                replace(chunk, batch=checked(chunk.batch, self._source.name)), self._weight(chunk)
            )
            if self._follow and not self._source.replayable:
                self._post_progress(CaughtUp(time.time()))
            updates += len(chunk.batch)
            if chunk.batch.groups and len(groups) <= self._many_groups:
                groups.update(chunk.batch.groups.names)
            long = updates > _UPDATES_BEFORE_LOOKING_AHEAD or len(groups) > self._many_groups
            if self._looks_ahead and long:
                ahead = ahead or Lookahead(self._chunks())
                if math.isfinite(seconds := ahead.earliest_beyond(self._position)):
                    self._post_progress(BacklogProgress(seconds))

    def _post_progress(self, message: CaughtUp | BacklogProgress) -> None:
        """These messages end epochs, so the clock must first learn what is held back."""
        if self._follow and (held_back := frozenset(self._source.held_back())) != self._held_back:
            self._held_back = held_back
            self._post(HeldBack(held_back))
        self._post(message)

    def _weight(self, chunk: Chunk) -> int:
        heaviest = INBOX_LIMIT // 3
        if not self._reads_once or chunk.rejected or chunk.batch.vectors is not None:
            return heaviest
        size = len(chunk.batch) * _BYTES_PER_UPDATE
        size += 0 if chunk.batch.names is None else bytes_of(chunk.batch.names)
        return min(size * INBOX_LIMIT // self._inbox_bytes + 1, heaviest)

    def _chunks(self) -> Iterator[Chunk]:
        start = dict(self._position)
        for chunk in (
            self._read_noting_outages(start) if self._source.replayable else self._source.read({})
        ):
            self.shutdown.check()
            # A pipe counts from 0 in each process, and a restarted job goes on counting.
            shift = 0 if self._source.replayable else start.get(chunk.partition, 0)
            yield _shifted(chunk, shift) if shift else chunk

    def _read_noting_outages(self, start: Mapping[int, int]) -> Iterator[Chunk]:
        """A log answers at once, even if it has nothing new, so a long wait is an outage."""
        asked = time.time()
        for chunk in chain(self._source.read(start), [None]):
            if self._follow and (outage := self._outages.answered(asked)):
                self._post(outage)
            if chunk is not None:
                yield chunk
            asked = time.time()
        self._outages.end_read()

    def _describe(self) -> None:
        if not self._described:
            self._post(self._source.describe())
            self._described = True


def _shifted(chunk: Chunk, by: int) -> Chunk:
    return replace(
        chunk,
        start=chunk.start + by,
        end=chunk.end + by,
        offsets=None if chunk.offsets is None else chunk.offsets + by,
        rejected=[replace(record, offset=record.offset + by) for record in chunk.rejected],
    )


class Lookahead:
    """Reads the rest of the backlog once, for the earliest time beyond each offset."""

    def __init__(self, rest: Iterable[Chunk]) -> None:
        self._ends: dict[int, list[int]] = defaultdict(list)
        earliest: dict[int, list[float]] = defaultdict(list)
        for chunk in rest:
            times = event_times(chunk)
            self._ends[chunk.partition].append(chunk.end)
            earliest[chunk.partition].append(times.min(where=is_date(times), initial=np.inf))
        self._earliest = {
            number: np.minimum.accumulate([np.inf, *reversed(times)])[::-1]
            for number, times in earliest.items()
        }

    def earliest_beyond(self, position: Mapping[int, int]) -> float:
        """The earliest event time beyond `position` in seconds, or infinity if there is none."""
        return min(
            (
                float(self._earliest[number][bisect_right(ends, position.get(number, -1))])
                for number, ends in self._ends.items()
            ),
            default=np.inf,
        )

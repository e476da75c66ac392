"""The estimates and incidents of one matrix over time, in bounded memory.

Recent epochs are kept as they are. Older neighbours are merged into a bucket, which keeps the
hull of their intervals and its most notable epoch, so that no alert or failure is lost.
"""

import math
from collections import defaultdict
from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any

from streamspec._estimate import STATUSES
from streamspec._monitor.density import CompactDensity
from streamspec._monitor.records import Counts, EstimateRecord

MAX_BUCKETS = 1000
RECENT_SHARE = 0.4
"""The share of a statistic's buckets that holds the latest epochs unmerged."""
_SERIES_BYTES = 1500

Earlier = tuple[int, Counts] | None
"""The number and the sizes of the epoch before."""


@dataclass(slots=True)
class Bucket:
    """Consecutive epochs of one statistic. `record` is the most notable of them."""

    record: EstimateRecord
    earlier: Earlier
    density: CompactDensity | None
    before: CompactDensity | None
    """The density of the epoch before `record`."""
    low: float
    high: float
    alerts: int
    judged: int
    epochs: int = 1

    def merge(self, later: "Bucket", alerted: Container[float]) -> None:
        if later.notability(alerted) >= self.notability(alerted):
            self.record, self.earlier = later.record, later.earlier
            self.density, self.before = later.density, later.before
        self.low, self.high = min(self.low, later.low), max(self.high, later.high)
        self.alerts, self.epochs = self.alerts + later.alerts, self.epochs + later.epochs
        self.judged += later.judged

    def notability(self, alerted: Container[float]) -> tuple[float, bool, int]:
        """Strong alerts rank first, then alerts of other statistics, then bad statuses."""
        record = self.record
        return strength(record), record.position in alerted, STATUSES.index(record.status)

    @property
    def nbytes(self) -> int:
        own = 250 + self.record.nbytes + (self.density.nbytes if self.density else 0)
        if self.epochs > 1:  # It alone then holds the sizes and the density of the epoch before.
            own += 350 + (self.before.nbytes if self.before else 0)
        return own


@dataclass(slots=True)
class Incident:
    """The alerts up to the next epoch that is judged to have none."""

    start: float
    first_cause: str
    peak: EstimateRecord
    earlier: Earlier
    """The number and the sizes of the epoch before `peak`."""
    last: float
    last_epoch: int
    alerts: int = 1
    end: float | None = None


def strength(record: EstimateRecord) -> float:
    return (record.value or 1) if record.alert else 0


class StatHistory:
    def __init__(self) -> None:
        self.buckets: list[Bucket] = []
        self.incidents: list[Incident] = []
        self.replaced = self.incidents_dropped = 0
        self._epochs_per_bucket = 1

    @property
    def last(self) -> EstimateRecord:
        return self.buckets[-1].record

    def add(self, record: EstimateRecord, density: CompactDensity | None) -> Bucket:
        self._rewind_to(record.position)
        known = [n for n in (record.low, record.value, record.high) if n is not None]
        hull = min(known, default=math.inf), max(known, default=-math.inf)
        earlier = (self.last.epoch, self.last.counts) if self.buckets else None
        follows = earlier and earlier[0] == record.epoch - 1
        before = self.buckets[-1].density if follows else None
        alerts, judged = int(record.alert is True), int(record.judged)
        bucket = Bucket(record, earlier, density, before, *hull, alerts, judged)
        self.buckets.append(bucket)
        self._note(bucket)
        return bucket

    def downsample(self, capacity: int, alerted: Container[float]) -> None:
        """Merge old buckets. `alerted` has the times at which any statistic raised an alert."""
        recent, wanted = int(RECENT_SHARE * capacity), int(0.9 * capacity)
        while len(self.buckets) > wanted:
            older, merged = self.buckets[:-recent], list[Bucket]()
            for bucket in older:
                if merged and merged[-1].epochs + bucket.epochs <= self._epochs_per_bucket:
                    merged[-1].merge(bucket, alerted)
                else:
                    merged.append(bucket)
            self.buckets[:-recent] = merged
            if len(self.buckets) > wanted:
                self._epochs_per_bucket *= 2
        if (excess := len(self.incidents) - capacity) > 0:
            weakest = sorted(self.incidents[:-1], key=lambda each: strength(each.peak))[:excess]
            dropped = set(map(id, weakest))
            self.incidents = [each for each in self.incidents if id(each) not in dropped]
            self.incidents_dropped += excess

    def _note(self, bucket: Bucket) -> None:
        record = bucket.record
        going = self.incidents[-1] if self.incidents and self.incidents[-1].end is None else None
        if record.alert and going:
            going.last, going.last_epoch = record.position, record.epoch
            going.alerts += bucket.alerts
            if strength(record) > strength(going.peak):
                going.peak, going.earlier = record, bucket.earlier
        elif record.alert:
            place = record.position
            going = Incident(
                place, record.cause, record, bucket.earlier, place, record.epoch, bucket.alerts
            )
            self.incidents.append(going)
        if going and ((record.judged and not record.alert) or record.ends_group):
            going.end = record.position

    def _rewind_to(self, position: float) -> None:
        """Drop what a record at `position` replaces, as when an open epoch is published again."""
        if not self.buckets or self.last.position < position:
            return
        while self.buckets and self.last.position >= position:
            self.replaced += self.buckets.pop().epochs
        since = position
        while self.incidents and ((end := self.incidents[-1].end) is None or end >= position):
            since = self.incidents.pop().start
        for bucket in self.buckets:
            if bucket.record.position >= since:
                self._note(bucket)


class GroupHistory:
    """The history of one group, or of a job that has none."""

    def __init__(self, first: EstimateRecord) -> None:
        self.series: dict[str, StatHistory] = defaultdict(StatHistory)
        self.first = self.newest = first

    def add(self, record: EstimateRecord, fields: Mapping[str, Any], capacity: int) -> int:
        """Returns about how many bytes the record takes."""
        series = self.series[record.stat]
        bucket = series.add(record, CompactDensity.of(fields) if record.stat == "density" else None)
        if record.epoch >= self.newest.epoch:
            self.newest = record
        if len(series.buckets) > capacity:
            series.downsample(capacity, self._alerted())
        return bucket.nbytes + _SERIES_BYTES * (len(series.buckets) == 1)

    def downsample(self, capacity: int) -> None:
        alerted = self._alerted()
        for series in self.series.values():
            series.downsample(capacity, alerted)

    @property
    def incidents(self) -> list[Incident]:
        return [incident for series in self.series.values() for incident in series.incidents]

    @property
    def nbytes(self) -> int:
        buckets = sum(bucket.nbytes for series in self.series.values() for bucket in series.buckets)
        peaks = sum(600 + incident.peak.nbytes for incident in self.incidents)
        return _SERIES_BYTES * len(self.series) + buckets + peaks

    def _alerted(self) -> set[float]:
        buckets = (bucket for series in self.series.values() for bucket in series.buckets)
        return {bucket.record.position for bucket in buckets if bucket.alerts}

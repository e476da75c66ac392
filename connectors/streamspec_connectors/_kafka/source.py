"""A topic as a replayable log of updates."""

import logging
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from streamspec.contracts import (
    Batch,
    Chunk,
    Description,
    InputError,
    ReadOptions,
    Rejected,
    Source,
    StreamspecError,
)
from streamspec_connectors._formats.topic_records import decode_records
from streamspec_connectors._kafka.consumer import OutOfRange, RangeConsumer, Records
from streamspec_connectors._kafka.topic import Topic
from streamspec_connectors._kafka.url import TopicUrl

log = logging.getLogger("streamspec")

_MOST_GROWTH = 20
"""The densest record has 2 bytes an update, which become five columns of 8 bytes."""


class KafkaSource(Source):
    growing = True

    def __init__(self, url: TopicUrl, options: ReadOptions) -> None:
        self.name = url.topic
        self._url, self._options = url, options
        self._description: Description | None = None
        self._warned_of_mixture = False
        self._lock = threading.Lock()
        self._idle: list[RangeConsumer] = []
        self._closed = False
        with ExitStack() as on_failure:
            self._topic = on_failure.enter_context(Topic(url))
            if not (metadata := self._topic.metadata()):
                raise InputError(
                    f"There is no topic {url.topic} at {url.cluster}. "
                    "Check its name, or load it first with `streamspec publish`."
                )
            self._metadata = metadata
            if "compact" in self._topic.configs().get("cleanup.policy", ""):
                log.warning(
                    "The topic %s is compacted, so Kafka removes all but the last record of each "
                    "key. Unless each key is one edge and --weights is last, updates get lost.",
                    url.topic,
                )
            on_failure.pop_all()

    def describe(self) -> Description:
        return self._description or Description()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            idle, self._idle = self._idle, []
        for consumer in idle:
            consumer.close()
        self._topic.close()

    def read(
        self, start: Mapping[int, int], end: Mapping[int, int] | None = None
    ) -> Iterator[Chunk]:
        first, last = self._ranges(start, end)
        for partition, offset in first.items():
            if end is None and partition not in start and offset == last[partition]:
                nothing = np.empty(0, np.int64)
                yield Chunk(Batch.concatenate([]), offset, offset, partition, nothing)
        if not (unread := {p: offset for p, offset in first.items() if offset < last[p]}):
            return
        try:
            with self._consumer() as consumer:
                for records in consumer.read(unread, last):
                    if self._closed:
                        raise StreamspecError(f"The topic {self.name} was closed during a read.")
                    if records.start < records.end:
                        yield from self._chunks(records)
        except OutOfRange as lost:
            # Looking again names the missing range exactly, unless the log has changed once more.
            partition, offset = lost.partition, lost.offset
            self._ranges({partition: offset}, {partition: last[partition]})
            raise self._gone(partition, offset, last[partition], "truncated") from lost

    def _ranges(
        self, start: Mapping[int, int], end: Mapping[int, int] | None
    ) -> tuple[dict[int, int], dict[int, int]]:
        """Where each partition's read begins and ends, once both are known to be in the log."""
        metadata = self._topic.metadata()
        if not metadata or metadata.identity != self._metadata.identity:
            raise StreamspecError(
                f"The topic {self.name} was deleted{' and created again' if metadata else ''} "
                "while it was being read, so its offsets have lost their meaning. Start a new run."
            )
        if unknown := {*start, *(end or ())} - {*metadata.partitions}:
            raise StreamspecError(f"The topic {self.name} has no partition {min(unknown)}.")
        stable = self._topic.stable_offsets(metadata.partitions)
        # The client refuses NumPy integers.
        last = stable if end is None else {int(p): int(offset) for p, offset in end.items()}
        if all(start.get(p) == last[p] <= stable[p] for p in last):
            return last, last
        oldest = self._topic.oldest_offsets(last)
        first = {p: int(start.get(p, min(oldest[p], last[p]))) for p in sorted(last)}
        for p in first:
            if (needed := max(first[p], last[p])) > stable[p]:
                raise self._gone(p, stable[p], needed, "truncated, or never reached them")
            if first[p] < min(oldest[p], last[p]):
                raise self._gone(p, first[p], min(oldest[p], last[p]), "trimmed")
        return first, last

    def _gone(self, partition: int, start: int, end: int, how: str) -> StreamspecError:
        return StreamspecError(
            f"Offsets {start} to {end - 1} of the topic {self.name}, partition {partition}, are "
            f"missing: the log was {how}. Keep records for longer (retention.ms, retention.bytes), "
            "or start a new run on what is left."
        )

    @contextmanager
    def _consumer(self) -> Iterator[RangeConsumer]:
        """Lend a consumer to one read. One that raised is never lent again: it may spin."""
        with self._lock:
            consumer = self._idle.pop() if self._idle else None
        if consumer is None:
            consumer = RangeConsumer(self._url, self._options.memory, self._metadata.leaders)
        sound = False
        try:
            yield consumer
            sound = True
        except GeneratorExit:
            sound = True
            raise
        finally:
            with self._lock:
                if keep := sound and not self._closed:
                    self._idle.append(consumer)
            if not keep:
                consumer.close()

    def _chunks(self, records: Records) -> Iterator[Chunk]:
        """Decode `records` in parts that stay small. A record is never split."""
        totals = np.cumsum([len(value or b"") for value in records.values])
        limit = self._options.memory // (8 * _MOST_GROWTH)
        start, low = records.start, 0
        while start < records.end:
            spent = totals[low - 1] if low else 0
            high = max(low + 1, int(np.searchsorted(totals, spent + limit, "right")))
            end = int(records.offsets[high]) if high < len(totals) else records.end
            yield self._decode(records, slice(low, high), start, end)
            start, low = end, high

    def _decode(self, records: Records, part: slice, start: int, end: int) -> Chunk:
        values, offsets = records.values[part], records.offsets[part]
        decoded = decode_records(values, self._options)
        self._note(decoded.description)
        stamps = records.timestamps[part]
        times = np.where(stamps < 0, np.nan, stamps / 1000)[decoded.records]
        if (own := decoded.batch.time) is not None:
            times = np.where(np.isnan(own), times, own)
        rejected = [Rejected(int(offsets[i]), why, values[i] or b"") for i, why in decoded.faults]
        batch = replace(decoded.batch, time=times)
        return Chunk(batch, start, end, records.partition, offsets[decoded.records], rejected)

    def _note(self, description: Description | None) -> None:
        first = self._description = self._description or description
        if description not in (None, first) and not self._warned_of_mixture:
            self._warned_of_mixture = True
            log.warning(
                "The topic %s mixes kinds of stream, such as edges and matrix rows, or weighted "
                "and unweighted edges. All are read like the first; check --matrix and --weights.",
                self.name,
            )

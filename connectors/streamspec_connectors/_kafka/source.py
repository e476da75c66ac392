"""A topic as a replayable log of updates."""

import logging
import math
import time
from collections.abc import Collection, Generator, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from typing import Any

from streamspec.contracts import (
    Batch,
    Chunk,
    Description,
    InputError,
    ReadOptions,
    Source,
    require_extra,
)
from streamspec_connectors._kafka.decoder import Decoder, chunks_of
from streamspec_connectors._kafka.fetcher import Fetcher, RequestFetcher
from streamspec_connectors._kafka.log import TopicLog
from streamspec_connectors._kafka.records import Records
from streamspec_connectors._kafka.topic import Topic, is_compacted
from streamspec_connectors._kafka.url import TopicUrl

log = logging.getLogger("streamspec")

CLEANUP_POLICY_CHECK_SECONDS = 60.0
"""How often a running job looks whether compaction has been switched on."""
_MAX_DECODED_GROWTH = 20
"""The densest record has 2 bytes an update, which become five columns of 8 bytes."""
_RECORD_OVERHEAD_BYTES = 512
"""The Python objects that one record takes while it is decoded."""


class KafkaSource(Source):
    growing = True

    def __init__(self, url: TopicUrl, options: ReadOptions) -> None:
        self.name = url.topic
        self._options = options
        self._description: Description | None = None
        self._warned_of_mixture = False
        self._next_compaction_check = -math.inf
        with ExitStack() as on_failure:
            self._topic = on_failure.enter_context(Topic(url, math.inf if options.follow else None))
            self._decoder = Decoder(options, self._topic.retry_policy, url.topic)
            if not (metadata := self._topic.initial_metadata()):
                raise InputError(
                    f"There is no topic {url.topic} at {url.cluster}. "
                    "Check its name, or load it first with `streamspec publish`."
                )
            self._topic.require_acl(metadata, "Read", "for its input")
            self._partitions = len(metadata.partitions)
            self._warn_if_compacted()
            self._fetcher = _fetcher(self._topic, options.memory)
            self._log = TopicLog(self._topic, metadata, self._fetcher, options.follow)
            on_failure.pop_all()

    def describe(self) -> Description:
        return self._description or Description()

    def held_back(self) -> Collection[int]:
        return self._log.held_back

    def lag(self, position: Mapping[int, int]) -> int | None:
        return self._log.lag(position)

    def snapshot(self) -> Any:
        return {
            "v": 1,
            "topic": self.name,
            "topic_id": self._log.metadata.topic_id,
            "partitions": self._partitions,
            "description": self._description and asdict(self._description),
        }

    def restore(self, snapshot: Any) -> None:
        if not isinstance(snapshot, dict) or snapshot.get("v") != 1 or "topic_id" not in snapshot:
            problem = "is not that of a Kafka topic, or comes from a newer streamspec"
        elif snapshot["topic"] != self.name:
            problem = f"belongs to the topic {snapshot['topic']}, not to {self.name}"
        elif snapshot["topic_id"] not in (None, self._log.metadata.topic_id):
            problem = (
                f"belongs to another topic named {self.name}: it was deleted and created again, "
                "or this is another cluster"
            )
        else:
            self._note_partitions(before=snapshot["partitions"])
            if saved := snapshot["description"]:
                shape = saved["shape"] and tuple(saved["shape"])
                self._description = Description(**saved | {"shape": shape})
                self._decoder.resume(self._description)
            return
        raise InputError(f"The saved state {problem}. Give the same source, or a new --state.")

    def close(self) -> None:
        self._topic.close()
        self._fetcher.close()

    def read(
        self, start: Mapping[int, int], end: Mapping[int, int] | None = None
    ) -> Iterator[Chunk]:
        return self._chunks(self._log.read(start, end))

    def read_share(self, start: Mapping[int, int], number: int, count: int) -> Iterator[Chunk]:
        return self._chunks(self._log.read(start, None, lambda each: each % count == number))

    def _chunks(self, fetched: Generator[Records, None, None]) -> Iterator[Chunk]:
        self._warn_if_compacted()
        room = self._options.memory // 8
        with closing(fetched):
            for records in fetched:
                self._note_partitions(before=self._partitions)
                if (at := records.start) == records.end:
                    yield Chunk(Batch.concatenate([]), at, at, records.partition, records.offsets)
                for part, *span in records.parts(
                    room // _MAX_DECODED_GROWTH, room // _RECORD_OVERHEAD_BYTES
                ):
                    self._topic.retry_policy.raise_if_closed()
                    decoded = self._decoder.decode(self._log, records, part)
                    self._note_description(decoded.description)
                    yield from chunks_of(decoded, records, part, *span)

    def _warn_if_compacted(self) -> None:
        if time.monotonic() < self._next_compaction_check:
            return
        self._next_compaction_check = time.monotonic() + CLEANUP_POLICY_CHECK_SECONDS
        if is_compacted(self._topic.configs()):
            self._next_compaction_check = math.inf
            log.warning(
                "The topic %s is compacted, so Kafka removes all but the last record of each "
                "key. Unless each key is one edge and --weights is last, updates get lost.",
                self.name,
            )

    def _note_partitions(self, before: int) -> None:
        self._partitions = len(self._log.metadata.leaders)
        if self._partitions > before:
            log.warning(
                "The topic %s has grown from %d to %d partitions, and all are read. Keys may now "
                "go to other partitions, so their order is not kept across this change.",
                self.name,
                before,
                self._partitions,
            )

    def _note_description(self, description: Description | None) -> None:
        if description and self._options.upserts:
            description = replace(description, upserts=True)
        first = self._description = self._description or description
        if description not in (None, first) and not self._warned_of_mixture:
            self._warned_of_mixture = True
            log.warning(
                "The topic %s mixes kinds of stream, such as edges and matrix rows, or weighted "
                "and unweighted edges. All are read like the first; check --matrix and --weights.",
                self.name,
            )


def _fetcher(topic: Topic, memory: int) -> Fetcher:
    if topic.url.client != "rdkafka":
        return RequestFetcher(topic, memory)
    require_extra("confluent_kafka", "rdkafka", "client=rdkafka")
    from streamspec_connectors._kafka.rdkafka import RdkafkaFetcher

    return RdkafkaFetcher(topic, memory)

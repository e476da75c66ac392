"""Follows a topic of estimates."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from streamspec.contracts import Subscriber
from streamspec_connectors._kafka.encodings import decode_object
from streamspec_connectors._kafka.log import Lost, TopicLog, output_log
from streamspec_connectors._kafka.topic import Topic
from streamspec_connectors._kafka.url import TopicUrl

_PATIENCE_SECONDS = 1.0
"""The caller shows an outage and polls again, so it should hear of one soon."""
_MOST_BYTES, _MOST_RECORDS = 1 << 20, 1000


class KafkaSubscriber(Subscriber):
    """It connects at the first poll, so a dashboard may start before the broker or the job."""

    def __init__(self, url: TopicUrl) -> None:
        self._topic = Topic(url, _PATIENCE_SECONDS)
        self._log: TopicLog | None = None
        self._position: dict[int, int] = {}
        self._reading: Iterator[list[dict[str, Any]]] = iter(())

    def poll(self) -> Sequence[Mapping[str, Any]]:
        try:
            return self._next()
        except Lost:
            self._skip_what_is_lost()
            return self._next()

    def close(self) -> None:
        self._topic.close()

    def _next(self) -> list[dict[str, Any]]:
        if found := next(self._reading, None):
            return found
        self._reading = self._read()
        return next(self._reading, [])

    def _read(self) -> Iterator[list[dict[str, Any]]]:
        self._log = self._log or output_log(self._topic)
        for records in self._log.read(dict(self._position)):
            self._position[records.partition] = records.start
            for part, _, end in records.parts(_MOST_BYTES, _MOST_RECORDS):
                self._position[records.partition] = end
                if values := records.values(part):
                    yield list(map(decode_object, values))

    def _skip_what_is_lost(self) -> None:
        """Go on at the oldest record of a partition that was trimmed, or of a new topic."""
        metadata = self._topic.metadata()
        if not (metadata and self._log and metadata.identity == self._log.metadata.identity):
            self._log, self._position = None, {}
            return
        oldest = self._topic.oldest_offsets(metadata.partitions)
        ends = self._topic.end_offsets(metadata.partitions)
        self._position = {
            partition: min(max(offset, oldest[partition]), ends[partition])
            for partition, offset in self._position.items()
            if partition in ends
        }

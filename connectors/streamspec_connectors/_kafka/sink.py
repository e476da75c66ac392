"""Estimates to a topic, one record each."""

import logging
import math
import time
from collections.abc import Sequence

from streamspec.contracts import Estimate, InputError, Sink, WriteOptions
from streamspec_connectors._kafka.encodings import ENCODERS
from streamspec_connectors._kafka.producer import ConfirmingProducer
from streamspec_connectors._kafka.topic import Topic
from streamspec_connectors._kafka.url import TopicUrl

log = logging.getLogger("streamspec")

# A replayed history has old timestamps, which any limit on age would delete at once. A density
# with tens of thousands of points exceeds the usual 1 MiB.
_NEW_TOPIC = {"retention.ms": "-1", "max.message.bytes": str(16 << 20)}
_USUAL_MS_AHEAD = 3_600_000
_CLOCK_MARGIN_MS = 60_000
"""Room for the time in transit, and for the broker's clock to differ from ours."""


class KafkaSink(Sink):
    def __init__(self, url: TopicUrl, options: WriteOptions) -> None:
        if (encode := ENCODERS.get(options.format or "json")) is None:
            raise InputError(
                f"Estimates cannot be written as {options.format}. Use json or msgpack."
            )
        self._url, self._encode = url, encode
        with Topic(url) as topic:
            if not topic.first_look():
                topic.create(1 if options.partitions is None else options.partitions, _NEW_TOPIC)
            configs = topic.configs()
        self._most_ahead = int(configs.get("message.timestamp.after.max.ms", _USUAL_MS_AHEAD))
        self._most_behind = float(configs.get("message.timestamp.before.max.ms", "inf"))
        retention = int(configs.get("retention.ms", -1))
        expires = (
            retention >= 0
            and "delete" in configs.get("cleanup.policy", "")
            and configs.get("message.timestamp.type") == "CreateTime"
        )
        self._warn_at_age = retention if expires else math.inf
        self._producer = ConfirmingProducer(url, configs)

    def write(self, estimates: Sequence[Estimate]) -> None:
        for estimate in estimates:
            self._producer.send(
                self._encode(estimate.to_dict()),
                key=f"{estimate.job}/{estimate.stat}".encode(errors="backslashreplace"),
                timestamp=self._timestamp(estimate.window_end),
            )
        self._producer.confirm()

    def close(self) -> None:
        self._producer.close()

    def _timestamp(self, window_end: int | None) -> int | None:
        """The end of the window if the broker will accept it; None stands for now."""
        if window_end is None or window_end < 0:
            return None
        age = 1000 * time.time() - window_end
        if not _CLOCK_MARGIN_MS - self._most_ahead <= age <= self._most_behind - _CLOCK_MARGIN_MS:
            return None
        if age > self._warn_at_age:
            self._warn_at_age = math.inf
            log.warning(
                "The estimates carry the time of their window, which is older than the retention "
                "of the topic %s, so Kafka may delete them at once. Set its retention.ms to -1.",
                self._url.topic,
            )
        return window_end

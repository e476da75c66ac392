"""Places in an output topic, and what has been committed since."""

import logging
import math
import time
from collections.abc import Iterator, Mapping
from typing import Any

from streamspec.contracts import InputError
from streamspec_connectors._kafka.encodings import decode_object
from streamspec_connectors._kafka.log import Lost, output_log
from streamspec_connectors._kafka.topic import Topic

log = logging.getLogger("streamspec")

_REFRESH_SECONDS = 60.0
"""An old mark is still right, but other writers' records make it slower to read on from."""


class Marks:
    def __init__(self, topic: Topic) -> None:
        self._topic = topic
        self._identity: str | None = None
        self._offsets: dict[int, int] = {}
        self._due = -math.inf

    def current(self) -> Any:
        if time.monotonic() > self._due:
            self._identity, _, self._offsets = self._topic.patience.retry(self._look)
            self._due = time.monotonic() + _REFRESH_SECONDS
        offsets = {str(partition): offset for partition, offset in self._offsets.items()}
        return {"v": 1, "topic_id": self._identity, "offsets": offsets}

    def advance(self, last_stored: Mapping[int, int]) -> None:
        self._offsets |= {partition: offset + 1 for partition, offset in last_stored.items()}

    def records_since(self, mark: Any) -> Iterator[dict[str, Any]]:
        """It reads up to the true end, and so waits for any open transaction before that.

        The last stable offset would not do: records that are committed can lie beyond it.
        """
        if not isinstance(mark, dict) or mark.get("v") != 1 or "topic_id" not in mark:
            raise InputError(
                f"The saved state did not write to {self._topic.url}, or comes from a newer "
                "streamspec. Give the same sinks as before, or a new --state."
            )
        identity, oldest, ends = self._topic.patience.retry(self._look)
        at = {int(partition): offset for partition, offset in mark["offsets"].items()}
        if mark["topic_id"] != identity or any(at[p] > ends.get(p, -1) for p in at):
            self._warn("was created again or truncated")
            at = {}
        trimmed = False
        while True:
            if not trimmed and (trimmed := any(at[p] < oldest[p] for p in at)):
                self._warn("has dropped records")
            at = {p: min(max(at.get(p, 0), oldest[p]), end) for p, end in ends.items()}
            try:
                for records in output_log(self._topic).read(at, ends):
                    yield from filter(None, map(decode_object, records.values(slice(None))))
                    at[records.partition] = records.end
                return
            except Lost:
                # Retention goes on during the read, and is quick with the times of a replay.
                before, (_, oldest, _) = oldest, self._topic.patience.retry(self._look)
                if oldest == before:
                    raise

    def _look(self) -> tuple[str | None, dict[int, int], dict[int, int]]:
        metadata = self._topic.existing()
        oldest = self._topic.oldest_offsets(metadata.partitions)
        return metadata.identity, oldest, self._topic.end_offsets(metadata.partitions)

    def _warn(self, change: str) -> None:
        log.warning(
            "The topic %s %s since the last checkpoint. What the job wrote after that checkpoint, "
            "and the topic no longer holds, is published again.",
            self._topic.url.topic,
            change,
        )

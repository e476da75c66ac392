"""Raw records of offset ranges, in bounded memory. Nothing is decoded inside the consumer."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
from kafka import Deserializer, KafkaConsumer, TopicPartition, errors
from numpy.typing import NDArray

from streamspec.contracts import StreamspecError
from streamspec_connectors._kafka import client
from streamspec_connectors._kafka.url import TopicUrl

_LEFT_OUT = object()
_BYTES_AROUND_A_RECORD = 1024
"""The Python objects that one record takes, from the poll to the end of decoding."""


@dataclass(frozen=True)
class Records:
    """The committed records at offsets [start, end) of one partition. There may be none."""

    partition: int
    start: int
    end: int
    values: list[bytes | None]
    offsets: NDArray[np.int64]
    timestamps: NDArray[np.int64]


class OutOfRange(Exception):
    """The log no longer holds the position of a partition."""

    def __init__(self, partition: int, offset: int) -> None:
        self.partition, self.offset = partition, offset


class _Allowance(Deserializer):  # type: ignore[misc]
    """Lets go of values beyond a number of bytes.

    The client limits a poll only by count, and a small compressed fetch can hold huge records.
    """

    left: float = math.inf

    def deserialize(self, topic: str, headers: object, data: bytes | None) -> object:
        if data:
            self.left -= len(data)
        return data if self.left >= 0 else _LEFT_OUT


class RangeConsumer:
    """One thread at a time may use it. After any exception it can only be closed."""

    def __init__(self, url: TopicUrl, memory: int, brokers: int) -> None:
        self._url, self._memory = url, memory
        self._allowance = _Allowance()
        self._poll_size = 64
        # For each broker, one response is being unpacked while the next arrives and is copied.
        fetch_bytes = min(4 << 20, max(1, memory // (16 * brokers)))
        try:
            self._consumer = KafkaConsumer(
                **client.client_settings(url),
                isolation_level="read_committed",
                auto_offset_reset="none",
                enable_auto_commit=False,
                allow_auto_create_topics=False,
                value_deserializer=self._allowance,
                fetch_max_bytes=fetch_bytes,
                max_partition_fetch_bytes=min(1 << 20, fetch_bytes),
                # Only ranges known to exist are read, so a fetch that waits just delays the next.
                fetch_max_wait_ms=5,
                enable_incremental_fetch_sessions=False,
                metrics_enabled=False,
            )
        except errors.KafkaError as error:
            raise self._failure(error) from error

    def close(self) -> None:
        self._consumer.close(autocommit=False)

    def read(self, start: Mapping[int, int], end: Mapping[int, int]) -> Iterator[Records]:
        """Cover each partition's range without gaps. No range may be empty.

        Every poll yields a `Records` for each unfinished partition, even if it is empty.
        """
        at = {TopicPartition(self._url.topic, p): offset for p, offset in start.items()}
        self._consumer.assign(list(at))
        for key, offset in at.items():
            self._consumer.seek(key, offset)
        waited = 0.0
        while at:
            began = time.monotonic()
            polled, positions = self._poll(list(at))
            waited = waited + time.monotonic() - began if positions == at else 0.0
            if waited > client.PATIENCE_SECONDS:
                raise self._failure(errors.KafkaTimeoutError(f"no data for {waited:.0f} s"))
            for key, position in positions.items():
                # Markers and aborted records move the position, and a poll may pass the end.
                reached = min(position, end[key.partition])
                yield _records(key.partition, at[key], reached, polled.pop(key, []))
                at[key] = reached
                if reached == end[key.partition]:
                    del at[key]
            # Unlike pausing, this also frees what was fetched beyond a finished range.
            if 0 < len(at) < len(positions):
                self._consumer.assign(list(at))

    def _poll(self, keys: list[Any]) -> tuple[dict[Any, list[Any]], dict[Any, int]]:
        # A single record is always let through, so that reading advances whatever its size.
        self._allowance.left = self._memory // 8 if self._poll_size > 1 else math.inf
        try:
            polled = self._consumer.poll(timeout_ms=50, max_records=self._poll_size)
            if self._allowance.left < 0:
                self._rewind_to_left_out(polled)
            elif polled:
                self._adapt_poll_size(polled)
            return polled, {key: self._consumer.position(key, timeout_ms=50) for key in keys}
        except errors.OffsetOutOfRangeError as error:
            ((key, offset),) = error.args[0].items()
            raise OutOfRange(key.partition, offset) from error
        except Exception as error:  # Each decompressor has exceptions of its own.
            raise self._failure(error) from error

    def _rewind_to_left_out(self, polled: dict[Any, list[Any]]) -> None:
        for key, records in polled.items():
            kept = sum(record.value is not _LEFT_OUT for record in records)
            if kept < len(records):
                self._consumer.seek(key, records[kept].offset)
                del records[kept:]
        self._poll_size = 1

    def _adapt_poll_size(self, polled: dict[Any, list[Any]]) -> None:
        size = attrgetter("serialized_value_size")
        total = sum(sum(map(size, records)) for records in polled.values())
        mean = total / sum(map(len, polled.values()))
        fitting = self._memory / 8 / max(4 * mean, _BYTES_AROUND_A_RECORD)
        self._poll_size = max(1, min(int(fitting), 4 * self._poll_size))

    def _failure(self, error: Exception) -> StreamspecError:
        cause, cure = client.brief(error), "Check the brokers and their logs, then run again."
        if isinstance(error, RuntimeError) and "StopIteration" in str(error):
            cause = "compaction emptied a transaction marker, which the client cannot read"
            cure = "Use cleanup.policy=delete on a topic that is written in transactions."
        where = f"the topic {self._url.topic} at {self._url.cluster}"
        return StreamspecError(f"Cannot read {where} ({cause}). {cure}")


def _records(partition: int, start: int, end: int, polled: list[Any]) -> Records:
    offsets = np.fromiter(map(attrgetter("offset"), polled), np.int64, len(polled))
    count = int(np.searchsorted(offsets, end))
    timestamps = np.fromiter(map(attrgetter("timestamp"), polled), np.int64, count)
    values = list(map(attrgetter("value"), polled[:count]))
    return Records(partition, start, end, values, offsets[:count], timestamps)

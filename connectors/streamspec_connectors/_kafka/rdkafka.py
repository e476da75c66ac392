"""Offset ranges through confluent-kafka, the extra `rdkafka`."""

import logging
import ssl
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from operator import itemgetter
from typing import Any

import numpy as np
from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from streamspec.contracts import InputError, StreamspecError
from streamspec_connectors._kafka import client
from streamspec_connectors._kafka.patience import Outage
from streamspec_connectors._kafka.records import OutOfRange, Records, column_of
from streamspec_connectors._kafka.topic import Metadata, Topic

_SILENT = logging.Logger("rdkafka", logging.CRITICAL + 1)
_BYTES_AROUND_A_RECORD = 512
_LASTING = {
    KafkaError._BAD_COMPRESSION,
    KafkaError._BAD_MSG,
    KafkaError._NOT_IMPLEMENTED,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
}


class RdkafkaFetcher:
    def __init__(self, topic: Topic, memory: int) -> None:
        self._topic, self._url, self._memory = topic, topic.url, memory
        self._lock = threading.Lock()
        self._idle: list[Consumer] = []
        self._closed = False

    def close(self) -> None:
        with self._lock:
            self._closed = True
            idle, self._idle = self._idle, []
        for consumer in idle:
            consumer.close()

    def read(
        self, metadata: Metadata, start: Mapping[int, int], end: Mapping[int, int]
    ) -> Iterator[Records]:
        at, count = dict(start), 1  # Nothing is known yet of the size of a record.
        with self._consumer() as consumer:
            consumer.assign([TopicPartition(self._url.topic, p, at[p]) for p in at])
            while at:
                # The client waits until it has `count` messages, so ask for no more than can come.
                left = sum(end[partition] - offset for partition, offset in at.items())
                messages = self._consume(consumer, min(count, left))
                mean = _BYTES_AROUND_A_RECORD
                for records in self._split(messages, at, end):
                    at[records.partition] = records.end
                    if records.end == end[records.partition]:
                        del at[records.partition]
                        done = TopicPartition(self._url.topic, records.partition)
                        consumer.incremental_unassign([done])
                    mean = max(mean, 4 * int(records.sizes.sum()) // max(1, len(records.sizes)))
                    yield records
                count = max(1, min(self._memory // 8 // mean, 4 * count, 100_000))

    def _consume(self, consumer: Consumer, count: int) -> list[Message]:
        """The client hides an outage, so only silence shows one."""
        deadline = time.monotonic() + client.REQUEST_SECONDS
        while not (messages := consumer.consume(count, 0.02)):
            self._topic.patience.check()
            if time.monotonic() > deadline:
                raise Outage(f"Cannot read {self._url} (the broker returns no records)")
        return messages

    def _split(
        self, messages: list[Any], at: Mapping[int, int], end: Mapping[int, int]
    ) -> Iterator[Records]:
        reached: dict[int, int] = {}
        if any(map(Message.error, messages)):
            for event in filter(Message.error, messages):
                reached |= self._end_reached(event)
            messages = [message for message in messages if not message.error()]
        homes = np.fromiter(map(Message.partition, messages), np.int64, len(messages))
        for partition in at.keys() & {*np.unique(homes).tolist(), *reached}:
            own = list(map(messages.__getitem__, np.flatnonzero(homes == partition).tolist()))
            offsets = np.fromiter(map(Message.offset, own), np.int64, len(own))
            # Markers and aborted records take offsets, and a fetch may pass the end.
            passed = max(reached.get(partition, 0), int(offsets[-1]) + 1 if own else 0)
            if (stop := min(passed, end[partition])) > at[partition]:
                count = int(np.searchsorted(offsets, stop))
                yield _records(own[:count], partition, at[partition], stop, offsets[:count])

    def _end_reached(self, event: Any) -> dict[int, int]:
        """An event that is not the end of a partition is raised."""
        error = event.error()
        if error.code() == KafkaError._PARTITION_EOF:
            return {event.partition(): event.offset()}
        if error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:  # The group is never joined.
            return {}
        if error.code() == KafkaError._AUTO_OFFSET_RESET:
            raise OutOfRange(event.partition())
        what = f"Cannot read {self._url} ({error.name().lstrip('_')})"
        if error.code() in _LASTING:
            raise StreamspecError(f"{what}. Check the brokers' logs, and this user's rights.")
        raise Outage(what)

    @contextmanager
    def _consumer(self) -> Iterator[Consumer]:
        """Lend a consumer to one read. One that raised is never lent again."""
        with self._lock:
            idle = self._idle.pop() if self._idle else None
        consumer, sound = self._open() if idle is None else idle, False
        try:
            yield consumer
            sound = True
        except GeneratorExit:
            sound = True
            raise
        except KafkaException as error:
            raise Outage(f"Cannot read {self._url} ({error.args[0].name()})") from error
        finally:
            if sound:
                consumer.unassign()
            with self._lock:
                if keep := sound and not self._closed:
                    self._idle.append(consumer)
            if not keep:
                consumer.close()

    def _open(self) -> Consumer:
        security, fetch_bytes = self._url.security, max(1000, min(4 << 20, self._memory // 16))
        settings: dict[str, Any] = {
            "bootstrap.servers": self._url.cluster,
            "client.id": "streamspec",
            "group.id": "streamspec",  # The client insists on one.
            "enable.auto.commit": False,
            "enable.auto.offset.store": False,
            "enable.metrics.push": False,
            "enable.partition.eof": True,
            "isolation.level": "read_committed",
            "auto.offset.reset": "error",
            "check.crcs": True,
            "message.max.bytes": 1000,  # Only a lower limit on the next setting.
            "fetch.max.bytes": fetch_bytes,
            "receive.message.max.bytes": 1 << 28,
            "max.partition.fetch.bytes": min(1 << 20, fetch_bytes),
            "queued.max.messages.kbytes": 1 + fetch_bytes // 1000,
            "fetch.wait.max.ms": 5,
            "fetch.queue.backoff.ms": 2,
            "reconnect.backoff.max.ms": 1000,
            "logger": _SILENT,
            "security.protocol": security.protocol,
        }
        if security.sasl:
            settings["sasl.mechanism"] = security.sasl
            settings["sasl.username"] = security.username
            settings["sasl.password"] = security.password()
        if security.tls:
            usual = ssl.get_default_verify_paths()  # The client's own OpenSSL looks elsewhere.
            settings["ssl.ca.location"] = security.ca_file or usual.cafile or usual.capath
            settings["ssl.crl.location"] = security.crl_file
            settings["ssl.certificate.location"] = security.cert_file
            settings["ssl.key.location"] = security.key_file or security.cert_file
            settings["ssl.key.password"] = security.key_password()
        try:
            return Consumer({name: value for name, value in settings.items() if value is not None})
        except KafkaException as error:
            raise InputError(
                f"confluent-kafka refuses the settings for {self._url} ({error.args[0].name()}). "
                "Check the TLS files, or add client=kafka-python to the URL."
            ) from None


def _records(own: list[Any], partition: int, start: int, end: int, offsets: Any) -> Records:
    count = len(own)
    timestamps = np.fromiter(map(itemgetter(1), map(Message.timestamp, own)), np.int64, count)
    sizes = np.fromiter(map(len, own), np.int64, count)
    values = column_of(list(map(Message.value, own)))

    def keys(part: slice) -> list[bytes | None]:
        return list(map(Message.key, own[part]))

    return Records(partition, start, end, offsets, timestamps, sizes, values, keys)

"""Sends records in order, with a bounded number unconfirmed, and never loses a failure."""

from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from kafka import KafkaProducer, errors

from streamspec.contracts import StreamspecError
from streamspec_connectors._kafka import client
from streamspec_connectors._kafka.url import TopicUrl

_MOST_UNCONFIRMED_BYTES = 16 << 20
_BYTES_AROUND_A_RECORD = 1024
"""The future and callbacks that the client keeps for each send."""


class ConfirmingProducer:
    def __init__(self, url: TopicUrl, configs: Mapping[str, str]) -> None:
        self._url = url
        self.most_bytes = int(configs.get("max.message.bytes", 1 << 20))
        """The topic's limit on a batch of records, framing included."""
        self._unconfirmed: deque[tuple[Any, int]] = deque()
        self._unconfirmed_bytes = 0
        try:
            self._producer = KafkaProducer(
                **client.client_settings(url),
                enable_idempotence=True,
                allow_auto_create_topics=False,
                linger_ms=5,
                batch_size=min(128 << 10, self.most_bytes // 2),
                max_request_size=self.most_bytes,
                max_block_ms=int(1000 * client.PATIENCE_SECONDS),
                delivery_timeout_ms=int(1000 * client.PATIENCE_SECONDS),
                metrics_enabled=False,
            )
        except errors.KafkaError as error:
            raise self._failure(error) from error

    def send(
        self,
        value: bytes,
        *,
        key: bytes | None = None,
        partition: int | None = None,
        timestamp: int | None = None,
    ) -> None:
        """Queue a record. It may raise for an earlier one that failed."""
        try:
            future = self._producer.send(
                self._url.topic, value, key, partition=partition, timestamp_ms=timestamp
            )
        except (errors.KafkaError, ValueError) as error:  # ValueError: the topic has gone.
            raise self._failure(error) from error
        self._unconfirmed.append((future, size := len(value) + _BYTES_AROUND_A_RECORD))
        self._unconfirmed_bytes += size
        while self._unconfirmed and (
            self._unconfirmed_bytes > _MOST_UNCONFIRMED_BYTES or self._unconfirmed[0][0].is_done
        ):
            self._confirm_oldest()

    def confirm(self) -> None:
        """Wait until every record is stored. The client's own `flush` only logs a failure."""
        while self._unconfirmed:
            self._confirm_oldest()

    def close(self) -> None:
        """Free the client, giving up on whatever `confirm` has not seen."""
        with suppress(errors.KafkaError):
            self._producer.close(timeout=client.CONNECT_SECONDS)

    def _confirm_oldest(self) -> None:
        future, size = self._unconfirmed.popleft()
        self._unconfirmed_bytes -= size
        try:
            future.get(timeout=2 * client.PATIENCE_SECONDS)
        except errors.KafkaError as error:
            self._unconfirmed.clear()
            self._unconfirmed_bytes = 0
            raise self._failure(error) from error

    def _failure(self, error: Exception) -> StreamspecError:
        cure = "Check the brokers, the topic's settings and this user's rights to it."
        if isinstance(error, errors.MessageSizeTooLargeError):
            cure = f"Raise the topic's max.message.bytes, now {self.most_bytes}."
        where = f"the topic {self._url.topic} at {self._url.cluster}"
        return StreamspecError(f"Cannot write to {where} ({client.brief(error)}). {cure}")

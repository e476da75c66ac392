"""A topic's metadata, offsets and settings, through the admin client."""

import threading
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from kafka import IsolationLevel, KafkaAdminClient, OffsetSpec, TopicPartition, errors
from kafka.admin import ConfigResource, ConfigResourceType

from streamspec.contracts import InputError, StreamspecError
from streamspec_connectors._kafka import client
from streamspec_connectors._kafka.url import TopicUrl

T = TypeVar("T")


@dataclass(frozen=True)
class Metadata:
    identity: object
    """It changes if the topic is deleted and created again."""
    partitions: tuple[int, ...]
    leaders: int


class Topic:
    """Any thread may call it. Use it in a `with` statement, or close it."""

    def __init__(self, url: TopicUrl) -> None:
        self.url = url
        self._lock = threading.Lock()
        self._closed = False
        self._answered = False
        client.check_reachable(url)
        try:
            self._admin = KafkaAdminClient(**client.client_settings(url))
        except errors.KafkaError as error:
            raise InputError(
                f"{url.cluster} does not answer as a Kafka broker ({type(error).__name__}). "
                "Check that the port is that of a plaintext listener."
            ) from error

    def __enter__(self) -> "Topic":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._closed = True
        with self._lock:
            self._admin.close()

    def metadata(self) -> Metadata | None:
        """None if there is no such topic. Asking never creates one."""
        return self._ask("look up", self._metadata)

    def _metadata(self) -> Metadata | None:
        (found,) = self._admin.describe_topics([self.url.topic])
        error = errors.for_code(found["error_code"])
        if error is errors.UnknownTopicOrPartitionError:
            return None
        if error is not errors.NoError:
            raise error()
        partitions = tuple(sorted(p["partition_index"] for p in found["partitions"]))
        leaders = len({p["leader_id"] for p in found["partitions"]})
        return Metadata(found.get("topic_id"), partitions, leaders)

    def create(self, partitions: int, configs: Mapping[str, str]) -> Metadata:
        """Create the topic, unless someone else just did, and wait until it has leaders."""
        if partitions < 1:
            raise InputError(f"A topic needs at least 1 partition, not {partitions}.")

        def create() -> Metadata:
            wanted = {self.url.topic: {"num_partitions": partitions, "configs": configs}}
            (result,) = self._admin.create_topics(wanted, raise_errors=False)["topics"]
            error = errors.for_code(result["error_code"])
            if error not in (errors.NoError, errors.TopicAlreadyExistsError):
                raise error(result.get("error_message"))
            self._admin.wait_for_topics([self.url.topic])
            if not (metadata := self._metadata()):
                raise errors.UnknownTopicOrPartitionError()
            return metadata

        return self._ask("create", create)

    def configs(self) -> dict[str, str]:
        """The topic's settings, or none if this user may not see them."""
        resource = ConfigResource(ConfigResourceType.TOPIC, self.url.topic)
        found = self._ask(
            "look up", lambda: self._admin.describe_configs([resource], config_filter="all")
        )
        return {name: entry["value"] for name, entry in found["topic"][self.url.topic].items()}

    def oldest_offsets(self, partitions: Iterable[int]) -> dict[int, int]:
        return self._offsets(partitions, OffsetSpec.EARLIEST)

    def stable_offsets(self, partitions: Iterable[int]) -> dict[int, int]:
        """Where each partition ends, or where its first open transaction begins."""
        return self._offsets(partitions, OffsetSpec.LATEST)

    def _offsets(self, partitions: Iterable[int], which: Any) -> dict[int, int]:
        # The consumer's own calls would queue behind its fetches, and they raise KeyError while a
        # partition lacks a leader.
        wanted = {TopicPartition(self.url.topic, partition): which for partition in partitions}
        found = self._ask(
            "find the offsets of",
            lambda: self._admin.list_partition_offsets(wanted, IsolationLevel.READ_COMMITTED),
        )
        return {key.partition: value.offset for key, value in found.items()}

    def _ask(self, action: str, request: Callable[[], T]) -> T:
        patience = client.PATIENCE_SECONDS if self._answered else client.CONNECT_SECONDS
        deadline = time.monotonic() + patience
        while True:
            try:
                with self._lock:
                    if self._closed:
                        raise StreamspecError(f"The topic {self.url.topic} was closed.")
                    answer = request()
                self._answered = True
                return answer
            except errors.KafkaError as error:
                # A partition without a leader names broker -1, which the client does not know.
                passing = isinstance(error, errors.RetriableError | errors.UnknownBrokerIdError)
                if not passing or time.monotonic() > deadline:
                    raise self._failure(action, error, passing) from error
            time.sleep(0.1)

    def _failure(self, action: str, error: Exception, passing: bool) -> StreamspecError:
        cure = "Check the topic's name and this user's rights to it."
        if passing:
            cure = "Check that the brokers run, and that their advertised.listeners are reachable."
        kind = StreamspecError if passing and self._answered else InputError
        where = f"the topic {self.url.topic} at {self.url.cluster}"
        return kind(f"Cannot {action} {where} ({client.brief(error)}). {cure}")

"""Kafka topics. The client library is imported only once a location proves to be one."""

from typing import TYPE_CHECKING

from streamspec.contracts import (
    Connector,
    Publisher,
    ReadOptions,
    Sink,
    Source,
    Subscriber,
    WriteOptions,
)

if TYPE_CHECKING:
    from streamspec_connectors._kafka.url import TopicUrl

__all__ = ["KafkaConnector"]


class KafkaConnector(Connector):
    """Kafka topics, as kafka://host:port[,host:port]/topic."""

    def source(self, location: object, options: ReadOptions) -> Source | None:
        if not (url := _url_of(location)):
            return None
        from streamspec_connectors._kafka.source import KafkaSource

        return KafkaSource(url, options)

    def sink(self, location: str, options: WriteOptions) -> Sink | None:
        if not (url := _url_of(location)):
            return None
        from streamspec_connectors._kafka.sink import KafkaSink

        return KafkaSink(url, options)

    def publisher(self, location: str, options: WriteOptions) -> Publisher | None:
        if not (url := _url_of(location)):
            return None
        from streamspec_connectors._kafka.publisher import KafkaPublisher

        return KafkaPublisher(url, options)

    def subscriber(self, location: str) -> Subscriber | None:
        if not (url := _url_of(location)):
            return None
        from streamspec_connectors._kafka.subscriber import KafkaSubscriber

        return KafkaSubscriber(url)


def _url_of(location: object) -> "TopicUrl | None":
    if not isinstance(location, str) or not location.lower().startswith("kafka://"):
        return None
    from streamspec_connectors._kafka.url import parse_url

    return parse_url(location)

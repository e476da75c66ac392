"""Plain kafka-python clients, to write and read topics without the code under test."""

from contextlib import closing, contextmanager

from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from streamspec.contracts import Batch, ReadOptions
from streamspec_connectors._kafka import KafkaConnector


def address(url):
    return url.split("/")[2]


def name(url):
    return url.split("/")[3]


@contextmanager
def producer(url, **settings):
    """Yields the producer and a function that sends values and waits for them."""
    with closing(KafkaProducer(bootstrap_servers=address(url), linger_ms=5, **settings)) as client:

        def send(*values, partition=0, **fields):
            fields |= {"key": b"key", "partition": partition}
            for future in [client.send(name(url), value, **fields) for value in values]:
                future.get(30)

        yield client, send


def produce(url, *values, **fields):
    with producer(url) as (_, send):
        send(*values, **fields)


def consume(url):
    with KafkaConsumer(bootstrap_servers=address(url), fetch_max_wait_ms=10) as consumer:
        keys = [TopicPartition(name(url), p) for p in consumer.partitions_for_topic(name(url))]
        consumer.assign(keys)
        consumer.seek_to_beginning()
        ends, records = consumer.end_offsets(keys), []
        while any(consumer.position(key) < ends[key] for key in keys):
            for polled in consumer.poll(100).values():
                records += polled
        return records


def open_source(url, **options):
    return closing(KafkaConnector().source(url, ReadOptions(**options)))


def joined(chunks):
    return Batch.concatenate([chunk.batch for chunk in chunks])

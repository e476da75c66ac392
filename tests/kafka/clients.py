"""Plain kafka-python clients, to write and read topics without the code under test."""

import time
import uuid
from contextlib import closing, contextmanager

from kafka import KafkaConsumer, KafkaProducer, TopicPartition

from streamspec.contracts import Batch, Estimate, ReadOptions, WriteOptions
from streamspec_connectors._kafka import KafkaConnector

LIBRARIES = "kafka-python", "rdkafka"


def address(url):
    return url.split("/")[2]


def name(url):
    return url.split("/")[3].partition("?")[0]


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
    settings = {"fetch_max_wait_ms": 10, "isolation_level": "read_committed"}
    with KafkaConsumer(bootstrap_servers=address(url), **settings) as consumer:
        keys = [TopicPartition(name(url), p) for p in consumer.partitions_for_topic(name(url))]
        consumer.assign(keys)
        consumer.seek_to_beginning()
        ends, records = consumer.end_offsets(keys), []
        while any(consumer.position(key) < ends[key] for key in keys):
            for polled in consumer.poll(100).values():
                records += polled
        return records


@contextmanager
def open_transaction(url):
    """Yields the producer of a transaction that has begun, and its `send`."""
    with producer(url, transactional_id=uuid.uuid4().hex) as (client, send):
        client.init_transactions()
        client.begin_transaction()
        yield client, send


def trim(broker, url, offset):
    with broker.admin() as admin:
        admin.delete_records({TopicPartition(name(url), 0): offset})


def recreate(broker, url):
    with broker.admin() as admin:
        admin.delete_topics([name(url)])
        admin.create_topics([name(url)], wait_for_metadata=True)


def eventually(condition):
    """The first true result. Markers and settings reach a partition a moment after their cause."""
    while not (result := condition()):
        time.sleep(0.05)
    return result


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.name == "streamspec"]


def estimate(**fields):
    usual = {"job": "roads", "epoch": 0, "stat": "logdet:1", "matrix": "raw", "method": "exact"}
    usual |= {"seed": 0, "status": "ok", "value": 1.5, "confidence": 0.95, "rows": 2, "cols": 2}
    usual |= {"nnz": 2, "updates": 2, "rejected": 0, "cut": {"0": {"start": 0, "end": 2}}}
    return Estimate(**usual | {"passes": 1, "state_bytes": 8, "seconds": 0.1} | fields)


def open_sink(url, **options):
    return closing(KafkaConnector().sink(url, WriteOptions(**options)))


def open_subscriber(url):
    return closing(KafkaConnector().subscriber(url))


def drain(subscriber):
    return [record for records in iter(subscriber.poll, []) for record in records]


def open_source(url, **options):
    return closing(KafkaConnector().source(url, ReadOptions(**options)))


def joined(chunks):
    return Batch.concatenate([chunk.batch for chunk in chunks])

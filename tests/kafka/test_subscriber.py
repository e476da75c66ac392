import json

import msgpack
import pytest

from streamspec.contracts import StreamspecError
from tests.kafka.clients import (
    drain,
    estimate,
    eventually,
    open_sink,
    open_subscriber,
    open_transaction,
    produce,
    recreate,
    trim,
)


def numbered(numbers):
    return [json.dumps({"n": n}).encode() for n in numbers]


def test_all_partitions_and_both_encodings_are_followed_from_the_oldest_record(broker):
    url = broker.topic(2)
    produce(url, *numbered(range(1500)))
    bad = [None, b"", b"{", b"[1]", b"\xc1", b"\x81\x90\x01", b"[" * 100_000]
    produce(url, msgpack.packb({"n": -1}), *bad, partition=1)
    with open_subscriber(url) as subscriber:
        polls = list(iter(subscriber.poll, []))
        assert max(map(len, polls)) <= 1000
        found = [record for records in polls for record in records]
        assert sorted(record["n"] for record in found if record) == list(range(-1, 1500))
        assert found.count({}) == len(bad)
        produce(url, *numbered([7]), partition=1)
        assert drain(subscriber) == [{"n": 7}]


def test_only_committed_records_are_seen(broker):
    url = broker.topic()
    with open_subscriber(url) as subscriber, open_transaction(url) as (client, send):
        send(*numbered([1]))
        produce(url, *numbered([2]))
        assert drain(subscriber) == []
        client.abort_transaction()
        assert eventually(subscriber.poll) == [{"n": 2}]


def test_a_topic_that_is_missing_trimmed_or_created_again_is_followed_on(broker):
    url = broker.unused_url()
    with open_subscriber(url) as subscriber:
        with pytest.raises(StreamspecError, match="no topic"):
            subscriber.poll()
        with open_sink(url) as sink:
            sink.write([estimate()])
        assert drain(subscriber) == [estimate().to_dict()]
        produce(url, *numbered(range(1, 5)))
        trim(broker, url, 3)
        assert drain(subscriber) == [{"n": 3}, {"n": 4}]
        recreate(broker, url)
        produce(url, *numbered(range(6)))
        assert len(drain(subscriber)) == 6

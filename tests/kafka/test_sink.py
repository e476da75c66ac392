import base64
import json
import subprocess
import time

import msgpack
import numpy as np
import pytest
from kafka.admin import ConfigResource, ConfigResourceType

from streamspec.contracts import DeadLetter, InputError, StreamspecError
from tests.kafka.clients import consume, estimate, name, open_sink, warnings

YEAR_2001 = 1_000_000_000_000


@pytest.mark.parametrize(("format", "parse"), [(None, json.loads), ("msgpack", msgpack.unpackb)])
def test_each_estimate_is_a_keyed_record_by_the_time_write_returns(broker, format, parse):
    url, estimates = broker.topic(), [estimate(), estimate(stat="density", bins={"b0": 1.0})]
    with open_sink(url, format=format) as sink:
        sink.write(estimates)
        records = consume(url)
    assert [record.key for record in records] == [b"roads/logdet:1", b"roads/density"]
    assert [parse(record.value) for record in records] == [e.to_dict() for e in estimates]


def test_a_missing_topic_is_created_to_keep_old_windows_and_large_densities(broker, caplog):
    url = broker.unused_url()
    with open_sink(url) as sink:
        sink.write([estimate(window_end=YEAR_2001, points=[1 / 3] * 100_000)])
    [record] = consume(url)
    assert record.timestamp == YEAR_2001
    assert len(record.value) > 1 << 20
    with broker.admin() as admin:
        configs = admin.describe_configs([ConfigResource(ConfigResourceType.TOPIC, name(url))])
    assert configs["topic"][name(url)]["retention.ms"]["value"] == "-1"
    assert not warnings(caplog)


def test_a_window_end_that_the_broker_would_refuse_gives_way_to_now(broker):
    url = broker.topic(message_timestamp_before_max_ms=86_400_000)
    now = int(1000 * time.time())
    accepted, refused = [now - 3_600_000, now + 600_000], [None, -5, YEAR_2001, now + 7_200_000]
    with open_sink(url) as sink:
        sink.write([estimate(window_end=end) for end in accepted + refused])
    stamps = [record.timestamp for record in consume(url)]
    assert stamps[:2] == accepted
    assert [now <= stamp <= 1000 * time.time() for stamp in stamps[2:]] == [True] * 4


def test_a_topic_that_would_expire_the_estimates_gives_one_warning(broker, caplog):
    with open_sink(broker.topic(retention_ms=3_600_000)) as sink:
        sink.write([estimate(window_end=int(1000 * time.time()))])
        assert not warnings(caplog)
        for _ in range(2):
            sink.write([estimate(window_end=YEAR_2001)])
    [warning] = warnings(caplog)
    assert "retention.ms" in warning


def test_a_record_over_the_topics_limit_is_an_error_with_its_cure(broker):
    with open_sink(broker.topic(max_message_bytes=2000)) as sink:
        sink.write([estimate()] * 20)
        with pytest.raises(StreamspecError, match=r"max\.message\.bytes"):
            sink.write([estimate(points=[0.125] * 1000)])


def test_a_record_that_the_broker_refuses_fails_the_write(broker):
    url = broker.topic()
    with open_sink(url) as sink, broker.admin() as admin:
        stricter = {"message.timestamp.before.max.ms": "1000"}
        admin.alter_configs([ConfigResource(ConfigResourceType.TOPIC, name(url), stricter)])
        with pytest.raises(StreamspecError, match="InvalidTimestamp"):  # noqa: PT012
            while True:  # The setting takes a moment to reach the partition.
                sink.write([estimate(window_end=int(1000 * time.time()) - 60_000)])


def test_the_console_consumer_reads_the_estimates(broker):
    url = broker.unused_url()
    with open_sink(url) as sink:
        sink.write([estimate(window_end=0)])
    arguments = ["--topic", name(url), "--from-beginning", "--max-messages", 1]
    command = broker.tool("consumer.ConsoleConsumer", *arguments)
    printed = subprocess.run(command, check=True, capture_output=True).stdout
    assert json.loads(printed) == estimate(window_end=0).to_dict()
    assert consume(url)[0].timestamp == 0


def test_an_unknown_format_is_refused_before_anything_is_created(broker):
    url = broker.unused_url()
    with pytest.raises(InputError, match="json or msgpack"):
        open_sink(url, format="packed")
    with broker.admin() as admin:
        assert name(url) not in admin.list_topics()


def letter(offset, data, cause="not JSON"):
    return DeadLetter(job="roads", partition=0, offset=offset, cause=cause, data=data)


@pytest.mark.parametrize(("format", "parse"), [(None, json.loads), ("msgpack", msgpack.unpackb)])
def test_a_dead_letter_over_the_topics_limit_arrives_whole_in_parts(broker, format, parse):
    url, large = broker.topic(), np.random.default_rng(0).bytes(1 << 20)
    letters = [letter(0, b"\xff{"), letter(1, large), letter(2, b"")]
    with open_sink(url, format=format) as sink:
        mark = sink.mark()
        sink.write_dead_letters(letters)
        assert list(sink.written_since(mark)) == [each.to_dict() for each in letters]
    first, *parts, last = (parse(record.value) for record in consume(url))
    assert [first, last] == [letters[0].to_dict(), letters[2].to_dict()]
    assert [(part["offset"], part["part"], part["parts"]) for part in parts] == [
        (1, 1, 2),
        (1, 2, 2),
    ]
    assert b"".join(base64.b64decode(part["data"]) for part in parts) == large


def test_a_dead_letter_with_an_endless_cause_still_fits_a_small_topic(broker):
    with open_sink(broker.topic(max_message_bytes=1000), writer="job") as sink:
        mark = sink.mark()
        sink.write_dead_letters([letter(0, b"x" * 5000, "\U0001f600" * 5000)])
        [found] = sink.written_since(mark)
    assert base64.b64decode(found["data"]) == b"x" * 5000


def test_dead_letters_are_refused_by_a_compacted_topic(broker):
    url = broker.topic(cleanup_policy="compact")
    with open_sink(url) as sink, pytest.raises(InputError, match="compacted"):
        sink.write_dead_letters([letter(0, b"")])

"""Whole jobs against a real broker."""

import gzip
import json
import subprocess
import time

import numpy as np
import pytest
from kafka import TopicPartition
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu

import streamspec
from streamspec import _plugins
from streamspec._options import Options
from tests.command import STREAMSPEC, records, run
from tests.kafka.clients import consume, joined, name, produce, producer
from tests.reference import FALSE_ALARM_RATE, assert_same_answers, holds

MONTH = 30 * 86_400_000


@pytest.fixture(scope="module")
def internet(broker, data):
    """A topic of three partitions with two years of changes to the Internet graph, and the log."""
    path, topic = data / "temporal" / "as-733-changes.txt.gz", broker.topic(partitions=3)
    run("publish", path, topic)
    with gzip.open(path) as file:
        return topic, np.loadtxt(file, comments="%", dtype=np.int64)


def normalized_laplacian(log):
    src, dst, weight, _ = log.T
    size = log[:, :2].max() + 1
    half = sparse.csr_array((weight.astype(float), (src, dst)), shape=(size, size))
    (adjacency := half + half.T).eliminate_zeros()
    live = np.flatnonzero(np.diff(adjacency.indptr))
    return sparse.csc_array(laplacian(adjacency[live][:, live], normed=True)), adjacency.nnz


def test_every_epoch_of_a_published_log_matches_an_exact_recomputation(broker, internet):
    (topic, log), output = internet, broker.unused_url()
    ends = range(log[0, 3] * 1000 // MONTH * MONTH + MONTH, log[-1, 3] * 1000 + MONTH + 1, MONTH)
    confidence = 1 - FALSE_ALARM_RATE / (3 * len(ends))
    options = "--tolerance", 0.02, "--confidence", confidence
    run("run", topic, "--every", "30d", "--until-end", "--to", output, *options)

    published = consume(output)
    assert [record.timestamp for record in published[::3]] == list(ends)
    estimates = [streamspec.Estimate(**json.loads(record.value)) for record in published]
    for epoch, end in enumerate(ends):
        norm, logdet, density = group = estimates[3 * epoch : 3 * epoch + 3]
        covered = log[log[:, 3] * 1000 < end]
        matrix, nnz = normalized_laplacian(covered)
        size = matrix.shape[0]
        assert {(e.status, e.epoch, e.window_end, e.rows, e.nnz, e.updates) for e in group} == {
            ("ok", epoch, end, size, nnz, len(covered))
        }
        assert norm.low <= ((matrix @ matrix).data ** 2).sum() ** 0.25 <= norm.high
        factors = splu(matrix + sparse.eye_array(size, format="csc"), "MMD_AT_PLUS_A")
        exact = np.log(np.abs(factors.U.diagonal())).sum()
        assert logdet.low <= exact <= logdet.high
        # log(1 + x) is 1-Lipschitz, so its mean must lie within the Wasserstein bound.
        assert abs(np.log1p(density.points) @ density.masses - exact / size) <= density.w1_bound
        if epoch == 0:
            assert holds(density, np.linalg.eigvalsh(matrix.toarray()))
    assert sum(span["updates"] for span in density.cut.values()) == len(log)
    assert sorted(density.cut) == ["0", "1", "2"]


def test_one_cut_gives_the_same_answers_with_and_without_the_spool(internet):
    topic, _ = internet
    spooled, replayed = (
        streamspec.estimate(topic, tolerance=0.05, no_spool=no_spool) for no_spool in (False, True)
    )
    assert spooled[0].cut == replayed[0].cut
    assert_same_answers(spooled[:2], replayed[:2])
    assert_same_answers(spooled[2:], replayed[2:], rel=1e-4)


def test_a_running_job_is_fed_and_read_by_kafkas_own_console_clients(broker):
    topic, output = broker.topic(partitions=2), broker.topic()
    options = ["--every", "3", "--matrix", "laplacian", "--stat", "logdet:1", "--to", output]
    reading = "--from-beginning", "--max-messages", 2, "--timeout-ms", 120_000
    consumer = broker.tool("consumer.ConsoleConsumer", "--topic", name(output), *reading)
    with (
        subprocess.Popen([STREAMSPEC, "run", topic, *options]) as job,
        subprocess.Popen(consumer, stdout=subprocess.PIPE, text=True) as results,
    ):

        def epoch_after(*lines):
            feed = broker.tool("ConsoleProducer", "--topic", name(topic))
            subprocess.run(feed, input="\n".join(lines), text=True, check=True, capture_output=True)
            (record,) = records(results.stdout.readline())
            return record["epoch"], record["rows"], record["rejected"], np.exp(record["value"])

        try:
            triangle = epoch_after('{"src": "a", "dst": "b"}', '["b", "c"]', "c a")
            path = epoch_after("{broken", "a b -1", "c,d,2", '{"i": "d", "j": "c", "delta": -2}')
        finally:
            job.terminate()
            results.terminate()
    assert triangle == pytest.approx((0, 3, 0, 16))
    assert path[:2] == (1, 3)
    assert path[2:] == pytest.approx((1, 8))


@pytest.mark.parametrize("no_spool", [False, True])
def test_only_committed_records_count_and_every_pass_ends(broker, no_spool):
    topic = broker.topic(partitions=2)
    with producer(topic, transactional_id=name(topic)) as (client, send):
        client.init_transactions()
        client.begin_transaction()
        send(b"[7, 8]")
        client.abort_transaction()
        client.begin_transaction()
        send(b"[1, 2]", b"[2, 3]", b"[3, 1]")
        client.commit_transaction()
    with producer(topic, transactional_id=name(topic)) as (client, _):
        client.init_transactions()  # Waits until the broker has written the commit marker.
    options = {"matrix": "laplacian", "method": "lanczos", "no_spool": no_spool}
    (estimate,) = streamspec.estimate(topic, "logdet:1", **options)
    assert (estimate.updates, estimate.value) == (3, pytest.approx(np.log(16)))


def test_records_deleted_between_passes_are_an_error_that_names_the_range(broker):
    topic = broker.topic()
    produce(topic, *(b"[0, %d]" % node for node in range(1, 11)))
    source, reads = _plugins.open_source(topic, Options(until_end=True)), []

    def read(start, end=None, original=source.read):
        reads.append(end)
        if len(reads) == 4:
            with broker.admin() as admin:
                admin.delete_records({TopicPartition(name(topic), 0): 5})
        return original(start, end)

    source.read = read
    with pytest.raises(streamspec.StreamspecError, match=r"0\D+[45]\b"):
        streamspec.estimate(source, "logdet:1", method="lanczos", no_spool=True)


def test_compaction_between_passes_is_an_error(broker):
    topic = broker.topic(cleanup_policy="compact", segment_ms=100, min_cleanable_dirty_ratio=0)
    source, reads = _plugins.open_source(topic, Options(until_end=True)), []
    with producer(topic) as (client, send):
        for node in range(1, 11):
            client.send(name(topic), b"[0, %d]" % node, b"key" if node == 1 else b"%d" % node).get()

        def read(start, end=None, original=source.read):
            reads.append(end)
            while len(reads) == 4 and len(joined(original({0: 0}, {0: 10}))) == 10:
                send(b"[0, 1]")
                time.sleep(0.12)
            return original(start, end)

        source.read = read
        with pytest.raises(streamspec.StreamspecError, match=r"held 10 updates, and now hold 9"):
            streamspec.estimate(source, "logdet:1", method="lanczos", no_spool=True)


def test_an_empty_topic_has_norm_zero(broker):
    norm, *_ = records(run("estimate", broker.topic(), "--json").stdout)
    assert (norm["value"], norm["rows"]) == (0, 0)


def test_a_topic_of_nothing_but_bad_records_is_unreadable_input(broker):
    produce(topic := broker.topic(), b"{", b"{}")
    assert "None of the 2 records" in run("estimate", topic, status=2).stderr


@pytest.mark.parametrize(
    "text",
    [
        "1 2\n2 1\n2 x\n",
        "%%MatrixMarket matrix coordinate real symmetric\n3 3 3\n1 1 2\n2 1 1\n2 2 2\n",
    ],
)
def test_a_published_file_gives_the_answers_of_the_file(broker, tmp_path, text):
    (path := tmp_path / "input").write_text(text)
    run("publish", path, topic := broker.unused_url(), "--partitions", 2, "--rate", 100)
    assert_same_answers(streamspec.estimate(topic), streamspec.estimate(path))


def test_a_file_with_a_bad_line_is_not_published_in_part(broker, tmp_path):
    (path := tmp_path / "edges.txt").write_text("1 2 1\n" * 10**6 + "1 2 x\n")
    assert "line 1000001" in run("publish", path, topic := broker.topic(), status=2).stderr.replace(
        ",", ""
    )
    assert consume(topic) == []

"""Losses at awkward moments, files that differ between workers, and what is left behind."""

import os
import signal
import threading
from contextlib import contextmanager

import pytest

import streamspec
from streamspec import _plugins
from streamspec._cluster.calls import WorkerLostError
from streamspec._cluster.worker import shard
from streamspec._cluster.worker.shard import SourceSpec
from streamspec._cluster.worker_group import SchedulerConnection, WorkerGroup
from streamspec._options import Options
from streamspec.contracts import Cost, Fold, Operator
from tests.cluster.test_answers import JOB, LINES, UPDATES, dealt, write_log
from tests.cluster.workers import spooled_bytes
from tests.kafka.clients import eventually
from tests.live.feeds import assert_windows, timed_windows


def before_steps(monkeypatch, name, action):
    """`action` is given the group and the number of each step of that name, from 0."""
    run, seen = WorkerGroup.run, []

    def running(group, step, **keywords):
        if getattr(step, "func", step).__name__ == name:
            seen.append(step)
            action(group, len(seen) - 1)
        return run(group, step, **keywords)

    monkeypatch.setattr(WorkerGroup, "run", running)


@contextmanager
def group_of(cluster, check=lambda: None):
    scheduler = SchedulerConnection(cluster, check)
    group = WorkerGroup(scheduler, SourceSpec(None, Options(), None), scheduler.all_workers())
    try:
        group.run(lambda shard: None)
        yield group
    finally:
        group.release()
        scheduler.close()


def has_shards():
    return bool(shard._SHARDS)


def test_a_window_is_whole_after_a_loss_in_its_own_pass(cluster, monkeypatch):
    def lose_every_other(group, number):
        if number % 2 == 0:
            group.run(lambda shard: setattr(shard.exchange, "stores", None), only=[number // 2 % 2])
            raise WorkerLostError("in a test")

    before_steps(monkeypatch, "run_pass", lose_every_other)
    found = streamspec.run(dealt(UPDATES[:90]), **JOB, every="30s", window="50s", cluster=cluster)
    assert_windows([e.to_dict() for e in found], timed_windows(UPDATES[:90], 30, 50))


def test_an_empty_shard_in_the_place_of_a_lost_one_is_noticed(client, cluster):
    def make_again():
        for each in list(shard._SHARDS.values()):
            each.steps_run = 0

    with group_of(cluster) as group:
        client.run(make_again, workers=group.workers[1:])
        with pytest.raises(WorkerLostError, match="restarted"):
            group.run(lambda shard: None)


def test_a_job_can_end_while_a_worker_is_frozen(client, cluster):
    frozen, ended = min(client.run(os.getpid).values()), threading.Event()

    def check():
        if ended.is_set():
            raise KeyboardInterrupt

    try:
        with group_of(cluster, check) as group:
            os.kill(frozen, signal.SIGSTOP)
            ended.set()
            with pytest.raises(KeyboardInterrupt):
                group.run(lambda shard: None)
    finally:
        os.kill(frozen, signal.SIGCONT)


def test_a_step_that_waits_for_a_peer_ends_with_its_coordinator_and_frees_the_disk(client, cluster):
    def wait_or_fail(shard):
        if shard.number == 1:
            shard.itself = shard  # As a traceback may hold it.
            raise ValueError("in a test")
        shard.exchange.sorted_rows([], 1 << 20)

    scheduler = SchedulerConnection(cluster, lambda: None)
    with pytest.raises(ValueError, match="in a test"):
        WorkerGroup(scheduler, SourceSpec(None, Options(), None), scheduler.all_workers()).run(
            wait_or_fail
        )
    scheduler.close()
    eventually(lambda: not any(client.run(has_shards).values()))
    assert not any(client.run(spooled_bytes).values())


def test_the_loss_of_the_scheduler_ends_the_job_and_gives_no_failed_epochs(cluster, monkeypatch):
    # Dask closes a client whose scheduler stays away.
    before_steps(monkeypatch, "run_pass", lambda group, number: group._client.close())
    with pytest.raises(streamspec.StreamspecError, match=r"scheduler at .* was lost"):
        next(streamspec.run(dealt(UPDATES), **JOB, every="30s", cluster=cluster))


@pytest.mark.parametrize(
    ("raises", "reason"), [(True, "OddError: 1 and 2"), (False, "TypeError: cannot pickle")]
)
def test_a_fold_or_an_error_that_cannot_travel_fails_only_its_own_operator(
    cluster, monkeypatch, raises, reason
):
    class OddError(Exception):
        def __init__(self, one, other):
            super().__init__(f"{one} and {other}")

    class Stuck(Fold):
        merge = result = None

        def update(self, batch):
            self.lock = threading.Lock()
            if raises:
                raise OddError(1, 2)

    class Odd(Operator):
        stats = frozenset({"odd"})

        @classmethod
        def cost(cls, task):
            return Cost(memory=100, passes=1, seconds=0.1)

        def run(self, task):
            yield Stuck()

    monkeypatch.setitem(_plugins.operators(), "odd", Odd)
    odd, other = streamspec.estimate([(0, 1), (1, 2)], ["odd", "schatten:3"], cluster=cluster)
    assert (odd.status, other.status) == ("failed", "ok")
    assert odd.reason.startswith(reason)


def test_a_file_that_grows_while_its_pieces_are_read_is_read_again_by_one_worker(
    cluster, tmp_path, monkeypatch, caplog
):
    path = write_log(tmp_path / "log.csv", LINES[:3000])
    before_steps(monkeypatch, "read_piece", lambda group, number: write_log(path, LINES))
    assert streamspec.estimate(path, "schatten:2", cluster=cluster)[0].updates == len(LINES)
    assert "is changing" in caplog.text


@pytest.fixture
def own_file(client, tmp_path):
    """A path that leads each process to its own directory. Those of the workers come with it."""
    before, workers = client.run(os.getcwd), sorted(client.nthreads())
    folders = [tmp_path / str(number) for number in range(len(workers))]
    for worker, folder in zip(workers, folders, strict=True):
        folder.mkdir()
        client.run(os.chdir, folder, workers=[worker])
    yield "/proc/self/cwd/log.csv", [folder / "log.csv" for folder in folders]
    for worker, folder in before.items():
        client.run(os.chdir, folder, workers=[worker])


def test_copies_of_a_file_that_differ_are_not_mixed(cluster, own_file, caplog):
    path, (first, second) = own_file
    write_log(first, LINES)
    write_log(second, LINES[:3000])
    assert streamspec.estimate(path, "schatten:2", cluster=cluster)[0].updates == len(LINES)
    assert "not the same on every worker" in caplog.text


def test_only_the_worker_that_reads_a_whole_file_needs_it(cluster, own_file):
    path, (first, _) = own_file
    write_log(first, LINES)
    (estimate,) = streamspec.estimate(path, "schatten:2", weights="last", cluster=cluster)
    assert estimate.updates == len(LINES)


def test_the_worker_that_lacks_a_file_is_named(client, cluster, own_file, tmp_path, monkeypatch):
    monkeypatch.chdir(write_log(tmp_path / "log.csv", LINES).parent)
    with pytest.raises(streamspec.InputError, match=f"worker {min(client.nthreads())} cannot read"):
        streamspec.estimate(own_file[0], cluster=cluster)


def test_a_failed_connection_leaves_no_thread_for_the_collector_to_stop():
    before = set(threading.enumerate())
    with pytest.raises(streamspec.InputError, match="No Dask scheduler") as still_held:
        SchedulerConnection("nonsense://127.0.0.1:1", lambda: None)
    assert "IO loop" not in {each.name for each in set(threading.enumerate()) - before}, still_held


def test_a_job_says_that_it_waits_for_workers(cluster, monkeypatch, caplog):
    answers, workers = [{}], SchedulerConnection.workers
    monkeypatch.setattr(
        SchedulerConnection,
        "workers",
        lambda scheduler: answers.pop() if answers else workers(scheduler),
    )
    with group_of(cluster):
        assert "no workers" in caplog.text

"""One job is fed in stages and hurt in every way, and must publish what an unhurt one does."""

import base64
import json
import os
import random
import signal
import time
from collections import Counter

import pytest

import streamspec
from tests.command import checkpoint_of, records
from tests.faults.jobs import Job, Trap
from tests.kafka.clients import consume, eventually, open_transaction, producer, trim

# A job's first transaction holds a dead letter, and each epoch goes to a topic and then to a file.
COMMIT_STEPS = {
    "dead letters half sent": Trap("transaction open"),
    "dead letters stored": Trap("transaction committed"),
    "epoch computed": Trap("epoch computed"),
    "spool not synced": Trap("dead letters stored", 2),
    "spool on disk": Trap("spool synced", 2),
    "checkpoint drafted": Trap("checkpoint drafted", 2),
    "checkpoint replaced": Trap("checkpoint replaced", 2),
    "old files removed": Trap("old files removed", 2),
    "no sink written": Trap("epoch committed", 2),
    "transaction open": Trap("transaction open", 3),
    "transaction committed": Trap("transaction committed", 3),
    "topic written, file not": Trap("sink written", 3),
    "file half written": Trap("appending to a file", 2),
    "all sinks written": Trap("all sinks written", 2),
    "epoch done": Trap("epoch done", 2),
}
STATS = "logdet:1", "schatten:4", "change"
_PARTITIONS, _EPOCHS_A_STAGE, _UPDATES_AN_EPOCH, _NODES = 3, 4, 120, 200
_NODES_A_GROUP = 12
_UNSTEADY = "passes", "state_bytes", "seconds", "published", "final", "lag", "rejected"
"""The costs, and what depends on how far the job has read ahead."""


class Campaign:
    def __init__(self, broker, folder, seed, groups=0):
        """Each epoch has so many `groups`. Every other epoch, one gives way to a new one."""
        self._groups, self._options = groups, {"method": "lanczos", "tolerance": 0.05}
        if groups:
            self._options = {"group_by": "tenant"}
        self._broker, self._folder, self._random = broker, folder, random.Random(seed)
        topics = (broker.topic(count, retention_ms=-1) for count in (_PARTITIONS, 2, 1))
        self._feed, self._output, self._letters = topics
        self._poison, self._fed = [], 0

    def kill_at(self, step):
        self._feed_a_stage()
        self._start(trap=COMMIT_STEPS[step]).end(-signal.SIGKILL)

    def kill_at_random(self):
        """At any moment from the start of the process until it has caught up."""
        self._feed_a_stage()
        job, published = self._start(), self._published()
        for more in range(self._random.randrange(_EPOCHS_A_STAGE - 1)):
            eventually(lambda n=published + more: self._published() > n or not job.running)
        time.sleep(self._random.expovariate(5))
        job.send_signal(signal.SIGKILL)
        job.end(-signal.SIGKILL)

    def interrupt_the_broker(self, outage, seconds):
        """`outage` is a context manager. It begins inside one of the job's transactions."""
        self._feed_a_stage()
        job = self._start(trap=Trap("transaction open", 3, "stop"))
        job.wait_until_stopped()
        with outage:
            job.send_signal(signal.SIGCONT)
            time.sleep(seconds)
        self._let_catch_up(job)

    def terminate_while_a_sink_is_stuck(self):
        """The broker is paused inside a transaction. Returns the seconds until the job ended."""
        self._feed_a_stage()
        job = self._start(trap=Trap("transaction open", 3, "stop"))
        job.wait_until_stopped()
        with self._broker.paused():
            job.send_signal(signal.SIGCONT)
            job.send_signal(signal.SIGTERM)
            started = time.monotonic()
            job.end(0, seconds=60)
            seconds = time.monotonic() - started
        self._start_and_catch_up()
        return seconds

    def kill_a_python_caller(self):
        """Two in turn die while they handle an epoch's last record. It must be the same one."""
        self._feed_a_stage()
        options = {"every": "10s", "window": "95s", "idle_timeout": "1h", "job": "campaign"}
        options |= self._options | {"dead_letters": self._letters}
        options |= {"to": [self._output, self._folder / "out.jsonl"]}
        options |= {"state": self._folder / "state"}
        callers = (Job(self._feed, options, program=_die_in_the_loop) for _ in range(2))
        first, second = (job.end(-signal.SIGKILL).splitlines()[-1] for job in callers)
        assert first == second
        assert first.startswith("handling epoch")

    def hold_a_transaction_open(self):
        """It hides all later records of its partition, until it is aborted."""
        with open_transaction(self._feed) as (client, send):
            send(*self._updates(self._fed, 5))
            self._feed_a_stage()
            self._start(trap=Trap("checkpoint replaced")).end(-signal.SIGKILL)
            job = self._start()
            client.abort_transaction()
        self._let_catch_up(job)

    def truncate_the_spool(self):
        self._feed_a_stage()
        self._start_and_catch_up()
        largest = max(self._files_of_updates(), key=lambda file: file.stat().st_size)
        largest.write_bytes(largest.read_bytes()[:100])
        self._feed_a_stage()
        assert "built again from the source" in self._start_and_catch_up()

    def fill_the_disk(self):
        for point in "epoch done", "spool synced":
            self._feed_a_stage()
            said = self._start(trap=Trap(point, 2, "fill the disk")).end(1)
            assert "cannot be written" in said

    def finish(self):
        """Lets retention take what the job has read of a partition, and compares the outputs."""
        self._start_and_catch_up()
        read = max(record.offset for record in consume(self._feed) if record.partition == 0)
        self._feed_a_stage()
        calm = self._folder / "undisturbed.jsonl"
        Job(*self._command(), "--until-end", "--to", calm).end(0, seconds=900)
        trim(self._broker, self._feed, read)
        self._start("--until-end").end(0)

        expected = records(calm.read_text())
        counts = Counter(record["epoch"] for record in expected)
        assert list(counts) == list(range(self._fed))
        assert min(counts.values()) == len(STATS) * max(self._groups, 1)
        in_file = records((self._folder / "out.jsonl").read_text())
        in_topic = [json.loads(record.value) for record in consume(self._output)]
        assert sorted(map(_place, in_topic)) == list(map(_place, in_file))
        assert sorted(in_topic, key=_place) == in_file
        assert list(map(_place, in_file)) == list(map(_place, expected))
        for found, wanted in zip(in_file, expected, strict=True):
            for field in wanted.keys() - _UNSTEADY:
                same = wanted[field]
                same = pytest.approx(same, 1e-4, 1e-4) if isinstance(same, float) else same
                assert found[field] == same, (field, found, wanted)
        letters = [json.loads(record.value) for record in consume(self._letters)]
        assert sorted(base64.b64decode(each["data"]) for each in letters) == sorted(self._poison)
        assert in_file[-1]["rejected"] == len(self._poison)
        return len(in_file), len(letters)

    def lose_the_spool_and_its_records(self):
        for file in (self._folder / "state/spool").iterdir():
            file.unlink()
        trim(self._broker, self._feed, -1)
        said = self._start("--until-end").end(1)
        assert "The spool cannot be built again" in said
        assert "partition 0" in said

    def delete_records_during_a_replay(self):
        self._feed_a_stage()
        trap = Trap("pass fed", action="stop")
        job = Job("estimate", self._feed, "--no-spool", "--method", "lanczos", trap=trap)
        job.wait_until_stopped()
        trim(self._broker, self._feed, -1)
        job.send_signal(signal.SIGCONT)
        assert "partition 0" in job.end(1)

    def _command(self):
        stats = [word for stat in STATS for word in ("--stat", stat)]
        windows = "--every", "10s", "--window", "95s", "--idle-timeout", "1h"
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in self._options.items()]
        return "run", self._feed, *stats, *windows, *flags, "--job", "campaign"

    def _start(self, *more, trap=None):
        sinks = "--to", self._output, "--to", self._folder / "out.jsonl"
        state = "--state", self._folder / "state", "--dead-letters", self._letters
        return Job(*self._command(), *sinks, *state, *more, trap=trap)

    def _start_and_catch_up(self):
        """A job with nothing to publish would get its SIGTERM before it has set a handler."""
        if self._published() >= self._fed - 1:
            self._feed_a_stage()
        return self._let_catch_up(self._start())

    def _let_catch_up(self, job):
        eventually(lambda: self._published() >= self._fed - 1 or not job.running)
        job.send_signal(signal.SIGTERM)
        return job.end(0)

    def _files_of_updates(self):
        """The spool's folder also holds the baseline of `change`, which is never built again."""
        state = self._folder / "state"
        saved = checkpoint_of(state)["epochs"]
        named = json.dumps([saved["spools"], *(group["spool"] for _, group in saved["groups"])])
        return [file for file in (state / "spool").iterdir() if file.name in named]

    def _published(self):
        output = self._folder / "out.jsonl"
        whole = output.read_text().split("\n")[:-1] if output.exists() else []
        return json.loads(whole[-1])["epoch"] + 1 if whole else 0

    def _feed_a_stage(self):
        length = max(_UPDATES_AN_EPOCH // _PARTITIONS, self._groups)
        with producer(self._feed) as (_, send):
            for epoch in range(self._fed, self._fed + _EPOCHS_A_STAGE):
                for partition in range(_PARTITIONS):
                    send(*self._updates(epoch, length), partition=partition)
            self._poison.append(b'{"src": %d, "dst' % self._fed)
            send(self._poison[-1], partition=self._random.randrange(_PARTITIONS))
        self._fed += _EPOCHS_A_STAGE

    def _updates(self, epoch, length):
        nodes = _NODES_A_GROUP if self._groups else _NODES
        for turn in range(length):
            src, dst = self._random.sample(range(epoch, epoch + nodes), 2)
            weight, seconds = self._random.choice([1, 1, 2, -1]), 10 * (epoch + turn / length)
            update = [src, dst, weight, seconds]
            if self._groups:
                update = dict(zip(("src", "dst", "weight", "time"), update, strict=True))
                update["tenant"] = epoch // 2 + turn % self._groups
            yield json.dumps(update).encode()


def _die_in_the_loop(source, options):
    for estimate in streamspec.run(source, STATS, **options):
        if estimate.stat == STATS[-1]:
            time.sleep(0.5)  # Time for a job that does not wait for its caller to go on.
            os.write(2, b"handling epoch %d\n" % estimate.epoch)
            os.kill(os.getpid(), signal.SIGKILL)


def _place(record):
    return record["epoch"], record["group"] or "", STATS.index(record["stat"])

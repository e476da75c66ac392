import base64
import json
import os
import shutil
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamspec
from streamspec import InputError, _plugins
from streamspec.contracts import Answer, DerivedStatistic
from tests.command import records, run
from tests.groups.feeds import GroupedLog, write_csv
from tests.live import stored
from tests.live.feeds import RecordLog, singly
from tests.live.test_restarts import die_before
from tests.live.test_stored_formats import FORMAT_1
from tests.reference import dense_view, spectrum, true_value

JOB = {"stats": "schatten:3", "matrix": "laplacian", "group_by": "tenant"}
WINDOWS = JOB | {"window": "10s", "until_end": True}


def path(group, seconds, length=3):
    return [(node, node + 1, 1, seconds, group) for node in range(length)]


def log_of(*paths, chunk=3):
    return GroupedLog(singly([update for each in paths for update in each]), chunk=chunk)


def truth(updates):
    return pytest.approx(true_value("schatten:3", spectrum(dense_view(updates, "laplacian"))))


def places(estimates):
    return [(each.epoch, each.group, each.updates) for each in estimates]


def test_the_command_gives_each_group_its_records_and_computes_them_again(tmp_path):
    feed = write_csv(tmp_path / "calls.csv", path("zeta", 1) + path("acme", 2, 5))
    flags = "--group-by", "tenant", "--stat", "schatten:3", "--matrix", "laplacian"
    result = run("estimate", feed, *flags, "--json")
    (tmp_path / "out.jsonl").write_text(result.stdout)
    found = records(result.stdout)
    assert [(r["group"], r["updates"], r["value"]) for r in found] == [
        ("acme", 5, truth(path("", 0, 5))),
        ("zeta", 3, truth(path("", 0))),
    ]
    assert "8 updates, 2 groups" in result.stderr

    again = streamspec.estimate(feed, group_by="tenant", recompute=tmp_path / "out.jsonl")
    assert [(e.group, e.value) for e in again] == [(r["group"], r["value"]) for r in found]
    with pytest.raises(InputError, match=r"group 'zeta'\. Give --group-by"):
        streamspec.estimate(feed, recompute=found[1])


def test_a_record_of_a_job_without_groups_can_be_split(tmp_path):
    feed = write_csv(tmp_path / "calls.csv", path("a", 1) + path("b", 2, 4) + path("a", 12))
    first, _ = streamspec.run(feed, **WINDOWS | {"group_by": None})
    split = streamspec.estimate(feed, group_by="tenant", recompute=first)
    assert [(e.group, e.updates, e.window_end) for e in split] == [
        ("a", 3, 10_000),
        ("b", 4, 10_000),
    ]


def test_the_source_is_read_once():
    source, reads = log_of(path("a", 1), path("b", 2), path("a", 12)), []
    read = source.read
    source.read = lambda *span: reads.append(span) or read(*span)
    assert len(list(streamspec.run(source, **WINDOWS))) == 4
    assert len(reads) == 1


def test_a_forgotten_group_leaves_nothing_and_comes_back_without_its_history(tmp_path):
    paths = [path("steady", 10 * n) for n in range(10)] + [path("brief", 0)]
    paths += [path("back", 10 * n) for n in (0, 1, 2, 3, 4, 5, 8, 9)]
    job = WINDOWS | {"stats": "change", "state": tmp_path}
    found = list(streamspec.run(log_of(*paths), **job))
    assert places(e for e in found if e.group == "brief") == [(0, "brief", 3), (1, "brief", 0)]
    back = {e.epoch: e for e in found if e.group == "back"}
    assert list(back) == [0, 1, 2, 3, 4, 5, 6, 8, 9]
    assert [back[epoch].status for epoch in (5, 8, 9)] == ["ok", back[0].status, back[1].status]
    assert back[8].reason == back[0].reason
    assert b"brief" not in (tmp_path / "checkpoint").read_bytes()


def test_a_group_that_fails_fails_alone():
    source = log_of(path("large", 1, 9), path("small", 1), path("large", 11))
    found = list(streamspec.run(source, **WINDOWS, nodes=5))
    assert [e.status for e in found] == ["failed", "ok", "ok", "ok"]
    assert found[0].reason.startswith("The input uses 10 × 10 nodes")
    assert found[2].value == truth(path("", 0))


def test_past_the_limit_new_groups_are_rejected_until_it_is_raised(tmp_path, caplog):
    paths = [path("a", 1), path("b", 2), path("c", 3, 6)]
    job = JOB | {"until_end": True, "state": tmp_path / "state"}
    job |= {"dead_letters": tmp_path / "dead.jsonl"}
    found = list(streamspec.run(log_of(*paths, chunk=5), **job, max_groups=2))
    assert [(e.group, e.rejected) for e in found] == [("a", 6), ("b", 6)]
    assert "limit of 2 groups. Raise --max-groups" in caplog.text
    letters = records((tmp_path / "dead.jsonl").read_text())
    assert [letter["offset"] for letter in letters] == list(range(6, 12))
    assert {json.loads(base64.b64decode(letter["data"]))["group"] for letter in letters} == {"c"}

    # What was rejected stays out, also when a record or the spool is made again.
    paths += [path("c", 4, 2)]
    *_, admitted = streamspec.run(log_of(*paths), **job, max_groups=3)
    assert (admitted.group, admitted.rejected, admitted.value) == ("c", 6, truth(paths[-1]))
    (again,) = streamspec.estimate(log_of(*paths), group_by="tenant", recompute=admitted)
    assert (again.updates, again.value, again.cut) == (2, truth(paths[-1]), admitted.cut)
    shutil.rmtree(tmp_path / "state/spool")
    *_, rebuilt = streamspec.run(log_of(*paths, path("a", 5)), **job)
    assert (rebuilt.group, rebuilt.updates, rebuilt.value) == ("c", 2, truth(paths[-1]))


def test_a_crash_within_an_epochs_records_loses_no_group(tmp_path, monkeypatch):
    source, output = log_of(path("a", 1), path("b", 2), path("c", 3)), tmp_path / "out.jsonl"
    job = WINDOWS | {"state": tmp_path / "state", "to": output}
    with monkeypatch.context() as patch:
        die_before(patch, lambda saved: saved["clock"]["tally"]["epochs"] and not saved["pending"])
        with pytest.raises(streamspec.StreamspecError, match="killed"):
            list(streamspec.run(source, **job))
    output.write_text(output.read_text().splitlines(keepends=True)[0])
    list(streamspec.run(source, **job))
    assert [record["group"] for record in records(output.read_text())] == ["a", "b", "c"]


def test_many_groups_and_a_large_one_fit_little_memory_and_few_files(tmp_path):
    rng = np.random.default_rng(0)
    small = [u for n in range(150) for second in (1, 11) for u in path(f"g{n}", second, 2 + n % 5)]
    ends = rng.integers(60, size=(24_000, 2)).tolist()
    large = [(u, v, 1, at // 1000, "large") for at, (u, v) in enumerate(ends)]
    updates = sorted(small + large, key=lambda update: update[3])
    job = WINDOWS | {"every": "10s", "window": None, "memory": "2MB", "state": tmp_path / "state"}
    before, most = len(os.listdir("/proc/self/fd")), 0  # noqa: PTH208
    for estimate in streamspec.run(write_csv(tmp_path / "calls.csv", updates), **job):
        if estimate.group in ("large", "g7", "g149"):
            most = max(most, len(os.listdir("/proc/self/fd")))  # noqa: PTH208
            own = [
                u for u in updates if u[4] == estimate.group and u[3] < estimate.window_end / 1e3
            ]
            assert (estimate.updates, estimate.value) == (len(own), truth(own))
    assert 0 < most - before < 30
    assert len(list((tmp_path / "state/spool").iterdir())) == 1


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ({}, {"group_by": None}, "with --group-by tenant, and cannot go on without --group-by"),
        ({"group_by": None}, {}, "without --group-by, and cannot go on with --group-by tenant"),
        ({}, {"group_by": "src"}, "cannot go on with --group-by src"),
        ({}, {"where": "tenant=a"}, "without --where, and cannot go on with --where 'tenant=a'"),
        ({"where": "tenant=a"}, {}, "cannot go on without --where"),
    ],
)
def test_a_restart_with_other_groups_is_refused(tmp_path, before, after, message):
    feed, job = write_csv(tmp_path / "calls.csv", path("a", 1)), WINDOWS | {"state": tmp_path / "s"}
    list(streamspec.run(feed, **job | before))
    with pytest.raises(InputError, match=message):
        list(streamspec.run(feed, **job | after))


@pytest.mark.parametrize("option", [{"group_by": "src"}, {"where": "src!=1"}])
def test_a_state_of_format_1_refuses_the_newer_options(tmp_path, monkeypatch, option):
    monkeypatch.chdir(shutil.copytree(FORMAT_1, tmp_path / "copy") / "change")
    job = stored.JOBS["change"] | option | {"until_end": True, "state": "state"}
    with pytest.raises(InputError, match=f"made without --{next(iter(option)).replace('_', '-')}"):
        list(streamspec.run(Path("../triangles.txt"), **job))


def test_damaged_histories_are_named(tmp_path):
    job = WINDOWS | {"stats": "change", "state": tmp_path}
    list(streamspec.run(log_of(path("a", 1), path("b", 1)), **job))
    shutil.rmtree(tmp_path / "index")
    with pytest.raises(InputError, match="is damaged"):
        list(streamspec.run(log_of(path("a", 1), path("b", 1)), **job))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ([(1, 2)], {"no_spool": True}, "Drop --no-spool"),
        ([(1, 2)], {"max_groups": 0}, "--max-groups must be"),
        ([(1, 2)], {"group_by": ["a", "b"]}, "takes the name of a field"),
        ([(1, 2)], {"group_by": "@key"}, "needs a Kafka topic"),
        ([(1, 2)], {}, "no such column"),
        (np.eye(5), {}, "--group-by needs fields that have names"),
        (RecordLog(singly([(1, 2, 1, 0)])), {}, "this source gives none"),
    ],
)
def test_what_cannot_work_is_refused_by_name(source, options, message):
    with pytest.raises(InputError, match=message):
        streamspec.estimate(source, **JOB | options)


def test_a_tracker_keeps_its_groups_when_weights_come_later():
    pairs = pd.DataFrame([(n % 7, n % 11, "abc"[n % 3]) for n in range(6000)])
    pairs.columns = "src", "dst", "tenant"
    with streamspec.Tracker(**JOB, memory="1MB", max_groups=2) as tracker:
        tracker.update(pairs)
        assert [(e.group, e.updates, e.rejected) for e in tracker.estimate()] == [
            (group, 2000, 2000) for group in "ab"
        ]
        later = [(0, 1, 2.5, "a")]
        tracker.update(pd.DataFrame(later, columns=["src", "dst", "weight", "tenant"]))
        own = {g: [(u, v, 1) for u, v, name in pairs.to_numpy() if name == g] for g in "ab"}
        assert [e.value for e in tracker.estimate()] == [truth(own["a"] + later), truth(own["b"])]
        assert [e.stat for e in tracker.estimate("density")] == ["density"] * 2


@pytest.mark.parametrize("ending", [{}, {"window": None, "every": "10s", "half_life": "500ms"}])
def test_a_replay_of_more_groups_than_the_limit_makes_room_as_it_goes(ending):
    paths = [path(f"g{n:02}", 10 * n + 5) for n in range(30)]
    found = list(streamspec.run(log_of(*paths), **WINDOWS | ending, max_groups=8))
    assert {e.group for e in found if e.updates} == {each[0][4] for each in paths}
    assert found[-1].rejected == 0


def test_a_derived_statistic_can_read_the_cut_of_a_group_that_has_not_changed(monkeypatch):
    class Again(DerivedStatistic):
        needs = ("schatten:3",)

        def derive(self, given):
            value = given.estimate_again("schatten:3", seed=1).value
            return Answer(value, value, value)

    monkeypatch.setitem(_plugins.statistics(), "again", Again)
    source = log_of(path("quiet", 1), path("busy", 2, 5), path("busy", 12))
    job = WINDOWS | {"stats": "again", "every": "10s", "window": "30s"}
    quiet = [e for e in streamspec.run(source, **job) if e.group == "quiet"]
    assert [(e.passes, e.value) for e in quiet] == [(n, truth(path("", 0))) for n in (1, 0)]


def test_a_lost_spool_costs_change_nothing_of_its_history(tmp_path):
    source = log_of(*(path(g, 10 * n, 4 + n % 3) for n in range(16) for g in "ab"), chunk=50)
    job = WINDOWS | {"stats": "change"}
    with closing(streamspec.run(source, **job, state=tmp_path)) as stopped:
        found = list(islice(stopped, 24))
    shutil.rmtree(tmp_path / "spool")
    found += streamspec.run(source, **job, state=tmp_path)
    assert len(found[24].tests) > 2
    assert [e.tests for e in found] == [e.tests for e in streamspec.run(source, **job)]

"""Alerts, groups, decay and the views of rows give the answers of one machine."""

import numpy as np
import pytest

import streamspec
from streamspec import _plugins
from streamspec._cluster.calls import WorkerLostError
from tests.cluster.test_faults import before_steps
from tests.live.feeds import Traffic
from tests.reference import assert_same_answers

rng = np.random.default_rng(4)
HOSTS = [f"host-{number}" for number in range(60)]
USUAL = rng.integers(60, size=(150, 2)).tolist()


def write(path, header, rows):
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in [header.split(), *rows]))
    return path


def traffic(minutes, scan_at=None):
    for minute in range(minutes):
        seen = [(HOSTS[u], HOSTS[v]) for u, v in USUAL if rng.random() < 0.9]
        seen += [("intruder", host) for host in HOSTS if minute == scan_at]
        yield from (
            (u, v, 1, 1.7e9 // 60 * 60 + 60 * minute + at / 9) for at, (u, v) in enumerate(seen)
        )


@pytest.fixture(scope="module")
def flows(tmp_path_factory):
    return write(
        tmp_path_factory.mktemp("flows") / "log.csv", "src dst weight time", traffic(26, 24)
    )


@pytest.fixture(scope="module")
def tenants(tmp_path_factory):
    """The group `brief` empties, and `late` comes last."""
    rows = []
    for at, row in enumerate(traffic(5)):
        names = ["a", "b", "brief" if at < 130 else "late" if at > 500 else "a"]
        rows.append((*row, names[at % 3]))
    return write(tmp_path_factory.mktemp("groups") / "log.csv", "src dst weight time tenant", rows)


def assert_same_records(source, cluster, stats, **options):
    alone, shared = (
        list(streamspec.run(source, stats, until_end=True, cluster=place, **options))
        for place in (None, cluster)
    )
    assert_same_answers(alone, shared, rel=1e-6)
    assert "failed" not in {each.status for each in alone}
    for name in "group", "rejected", "cut", "alert", "cause", "method":
        assert [getattr(e, name) for e in alone] == [getattr(e, name) for e in shared], name
    return alone, shared


def lose_a_shard(monkeypatch, step, *visits):
    def lose(group, visit):
        if visit in visits:
            group.run(lambda shard: setattr(shard.exchange, "stores", None), only=[visit % 2])
            raise WorkerLostError("in a test")

    before_steps(monkeypatch, step, lose)


@pytest.mark.parametrize("memory_of_the_past", [{"window": "1m"}, {}, {"half_life": "2m"}])
def test_change_names_the_same_nodes(cluster, flows, memory_of_the_past, monkeypatch, caplog):
    lose_a_shard(monkeypatch, "next_entries", 50, 99)
    alone, shared = assert_same_records(flows, cluster, "change", every="1m", **memory_of_the_past)
    assert shared[24].alert
    assert shared[24].nodes[0]["id"] == "intruder"
    assert [node["id"] for node in alone[24].nodes] == [node["id"] for node in shared[24].nodes]
    assert caplog.text.count("A worker was lost") == 2


@pytest.mark.parametrize("groups", [{}, {"group_by": "tenant"}])
def test_a_refilled_shard_takes_no_old_update_for_traffic(cluster, tmp_path, monkeypatch, groups):
    monkeypatch.setitem(_plugins.statistics(), "traffic", Traffic)
    lose_a_shard(monkeypatch, "pin", 1, 4)
    lose_a_shard(monkeypatch, "read_share", 3)
    rows = [(at % 7, at % 11, 1, at, "ad"[at % 2]) for at in range(160)]
    options = {"every": 20, "half_life": "1m", "state": tmp_path / "state", **groups}
    found = []
    for end, where in (80, cluster), (120, cluster), (140, None), (160, cluster):
        path = write(tmp_path / "log.csv", "src dst weight time tenant", rows[:end])
        found += streamspec.run(path, "traffic", until_end=True, cluster=where, **options)
    assert [each.value for each in found] == ([10] * 16 if groups else [20] * 8)


def test_a_group_fades_in_the_same_epoch_after_a_loss(cluster, tmp_path, monkeypatch):
    lose_a_shard(monkeypatch, "pin", 4, 5)
    rows = [(1, 2, 1, 50, "a"), (1, 2, 1, 50, "d"), *((2, 3, 1, at, "b") for at in (110, 170, 230))]
    path = write(tmp_path / "log.csv", "src dst weight time tenant", rows)
    options = {"group_by": "tenant", "every": "1m", "half_life": "4s"}
    assert_same_records(path, cluster, "schatten:2", **options)


@pytest.mark.parametrize("schedule", [{}, {"every": 250}, {"every": "1m", "weights": "last"}])
def test_weights_decay_to_the_latest_time_of_any_worker(cluster, tmp_path, schedule):
    rows = [*traffic(5), ("host-1", "host-2", 1, 1.7e9 + 400)]
    path = write(tmp_path / "log.csv", "src dst weight time", rows)
    options = {"matrix": "laplacian", "half_life": "10s", "method": "lanczos", **schedule}
    assert_same_records(path, cluster, "schatten:2", **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"every": "1m", "window": "2m"},
        {"every": 200, "max_groups": 3},
        {"max_groups": 3},
        {"every": "1m", "half_life": "3s"},
        {"matrix": "gram", "every": "2m"},
        {"method": "walk", "stats": "schatten:4"},
    ],
)
def test_groups(cluster, tenants, options):
    options = {"stats": ["schatten:3", "density"], "group_by": "tenant"} | options
    alone, _ = assert_same_records(tenants, cluster, **options)
    assert {each.group for each in alone} >= {"a", "b", "brief"}
    assert any(each.rejected for each in alone) == ("max_groups" in options)


def test_groups_go_on_after_a_loss_and_after_a_restart(cluster, tenants, tmp_path, monkeypatch):
    lose_a_shard(monkeypatch, "run_pass", 2, 5)
    lose_a_shard(monkeypatch, "ask", 0, 11)
    options = {"group_by": "tenant", "every": "1m", "window": "2m"}
    alone, _ = assert_same_records(tenants, cluster, ["schatten:3", "change"], **options)
    again = streamspec.estimate(tenants, recompute=alone[2], group_by="tenant", cluster=cluster)
    assert_same_answers(alone[2:3], again)

    lines, options = tenants.read_text().splitlines(True), {"group_by": "tenant", "until_end": True}
    for end in 300, None:
        (path := tmp_path / "log.csv").write_text("".join(lines[:end]))
        found = list(
            streamspec.run(path, "schatten:3", state=tmp_path / "state", cluster=cluster, **options)
        )
    assert_same_answers(list(streamspec.run(tenants, "schatten:3", **options)), found)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((400, 6), {"matrix": "covariance", "every": 100, "window": 200}),
        ((40, 1100), {"matrix": "gram", "method": "lanczos", "tolerance": 0.05}),
        ((3, 4), {"matrix": "covariance", "every": 1}),
    ],
)
def test_dense_rows(cluster, shape, options):
    rows = 1e6 * (options["matrix"] == "covariance") + rng.normal(size=shape)
    assert_same_records(
        rows, cluster, ["logdet:1", "effective-rank", "top-eigenvalues:2"], **options
    )


def test_rows_that_come_as_entries(cluster, flows):
    assert_same_records(flows, cluster, None, matrix="covariance", every="10m")

"""Krylov methods whose vectors stay on the workers give the answers of one machine."""

import numpy as np
import pytest
import scipy.sparse

import streamspec
from streamspec import _plugins
from streamspec._cluster.calls import WorkerLostError
from streamspec._cluster.worker import reading
from streamspec._cluster.worker_group import WorkerGroup
from streamspec_operators._lanczos import hubs
from tests.cluster.test_answers import dealt
from tests.cluster.test_faults import before_steps
from tests.cluster.workers import running_cluster
from tests.core.collecting import assembled, collector
from tests.faults.jobs import Trap
from tests.reference import VIEWS, assert_same_answers, dense_view, random_updates

UPDATES = [(*update, time) for time, update in enumerate(random_updates(5, 600, 2500))]
LANCZOS = {"method": "lanczos", "tolerance": 0.05}


@pytest.fixture(scope="module")
def _client():
    """With three, the workers before and after each one differ."""
    with running_cluster(3) as client:
        yield client


@pytest.fixture
def gatherings(monkeypatch):
    """The steps that gathered the node table."""
    found = []
    before_steps(monkeypatch, "take_census", lambda group, number: found.append(number))
    return found


def assert_as_on_one_machine(source, cluster, stats=None, rel=1e-6, **options):
    alone, shared = (
        list(streamspec.run(source, stats, until_end=True, cluster=place, **options))
        for place in (None, cluster)
    )
    assert "failed" not in {each.status for each in alone}, alone
    assert_same_answers(alone, shared, rel=rel)
    return alone, shared


@pytest.mark.parametrize("view", VIEWS)
def test_the_default_statistics_gather_no_node_table(cluster, gatherings, view):
    stats = ["schatten:4", "density"] if view == "raw" else None
    assert_as_on_one_machine(dealt(UPDATES), cluster, stats, matrix=view, **LANCZOS)
    assert not gatherings


def test_hubs_are_set_apart_on_the_workers(cluster, gatherings, monkeypatch):
    found, find = [], hubs.WithoutHubs.__init__
    monkeypatch.setattr(hubs.WithoutHubs, "__init__", lambda *given: found.append(find(*given)))
    nodes = range(3, 6000)
    edges = [(n, n + 1) for n in nodes] + [
        (hub, n) for hub in (0, 1, 2) for n in nodes[hub :: 4 + hub]
    ]
    assert_as_on_one_machine(edges, cluster, "density", matrix="laplacian", **LANCZOS)
    assert len(found) == 2
    assert not gatherings


def test_a_symmetric_matrix_that_lists_both_triangles_is_scaled_by_its_diagonal(
    cluster, gatherings
):
    rng = np.random.default_rng(0)
    upper = scipy.sparse.random_array((500, 500), density=0.01, random_state=rng)
    matrix = (upper + upper.T + scipy.sparse.diags_array(rng.uniform(12, 900, 500))).tocsr()
    stats = ["logdet", "trace-inverse", "density"]
    assert_as_on_one_machine(matrix, cluster, stats, method="lanczos", tolerance=0.01)
    assert not gatherings


@pytest.mark.parametrize(
    ("stat", "options", "gathered"),
    [
        ("top-eigenvalues:4", {"matrix": "adjacency"}, False),
        ("top-eigenvalues:2", {"matrix": "raw"}, False),
        ("estrada", {"matrix": "adjacency", "tolerance": 0.01}, False),
        ("density", {"method": "kpm"}, False),
        # One ulp in the weights moves its lower bound by 1e-4, on one machine too.
        ("algebraic-connectivity", {"matrix": "laplacian", "rel": 1e-3}, True),
        ("pseudo-logdet", {"matrix": "laplacian"}, True),
        ("components", {}, True),
        ("triangles", {"matrix": "adjacency", "method": "auto"}, True),
    ],
)
def test_other_statistics(cluster, gatherings, stat, options, gathered):
    (alone,), (shared,) = assert_as_on_one_machine(
        dealt(UPDATES), cluster, stat, **LANCZOS | options
    )
    assert len(gatherings) == gathered
    assert [node["id"] for node in alone.nodes or ()] == [node["id"] for node in shared.nodes or ()]
    scores = ([node["score"] for node in each.nodes or ()] for each in (alone, shared))
    np.testing.assert_allclose(*scores, atol=1e-6)


@pytest.mark.parametrize("edges", [[], [(1, 1, 2)], [(1, 2, 1)], [(1, 2, 1e-200), (2, 3, 1e100)]])
@pytest.mark.parametrize("view", ["normalized-laplacian", "raw"])
def test_workers_without_nodes_and_extreme_weights(cluster, edges, view):
    assert_as_on_one_machine(edges, cluster, ["schatten:1", "density"], matrix=view, **LANCZOS)


@pytest.mark.parametrize("view", ["normalized-laplacian", "adjacency"])
def test_an_epoch_with_few_edits_revises_the_blocks(client, cluster, view):
    def count_layouts():
        from streamspec._cluster.worker import blocks

        original = vars(blocks).setdefault("original_lay_out", blocks.lay_out)
        before, blocks.layouts = getattr(blocks, "layouts", 0), 0
        blocks.lay_out = lambda *given: [
            setattr(blocks, "layouts", blocks.layouts + 1),
            original(*given),
        ][1]
        return before

    base = [(u, v, round(4 * w) or 1, 0) for u, v, w, _ in UPDATES] + [(900, 901, 1, 0)]
    edits = [(900, 901, -1, 10), (3, 950, 2, 10), (951, 951, 1, 10), (*base[7][:2], 5, 20)]
    client.run(count_layouts)
    options = {"matrix": view, "every": "10s", **LANCZOS}
    alone, _ = assert_as_on_one_machine(dealt(base + edits), cluster, "schatten:3", **options)
    assert len(alone) == 3
    assert set(client.run(count_layouts).values()) == {3}


def test_a_third_party_operator_gets_the_node_table_beside_sharded_vectors(cluster, monkeypatch):
    seen, updates = [], UPDATES[:200]
    monkeypatch.setitem(_plugins.operators(), "tiles", collector(seen, with_table=True))
    monkeypatch.setattr(_plugins.operators()["exact"], "cost", lambda task: "not in this test")
    options = {"matrix": "laplacian", "tolerance": 0.05}
    _, shared = assert_as_on_one_machine(
        dealt(updates), cluster, ["collect", "logdet:1"], **options
    )
    assert [each.method for each in shared] == ["tiles", "lanczos"]
    matrix, layouts = seen[-1]
    for layout, batches in layouts.items():
        expected = dense_view(updates, "laplacian", "sum")
        np.testing.assert_allclose(assembled(matrix, layout, batches), expected, atol=1e-12)


def test_nodes_that_do_not_fit_one_machine_fit_the_workers_together(cluster):
    nodes = np.arange(140_000)
    ring = np.column_stack([np.tile(nodes, 2), np.r_[nodes + 1, nodes + 2] % len(nodes)])
    options = {"stats": "logdet:1", "method": "lanczos", "memory": "11MB", "columns": "src,dst"}
    with pytest.raises(streamspec.InputError, match="--memory"):
        streamspec.estimate(ring, **options)
    (estimate,) = streamspec.estimate(ring, **options, cluster=cluster)
    angles = 2 * np.pi * nodes / len(nodes)
    exact = np.log(2 - (np.cos(angles) + np.cos(2 * angles)) / 2).sum()
    assert estimate.status == "ok"
    assert estimate.low <= exact <= estimate.high
    with pytest.raises(streamspec.InputError, match="More workers"):
        streamspec.estimate(ring[:40_000], **options | {"memory": "1MB"}, cluster=cluster)


def test_losses_that_go_on_end_the_job(cluster, monkeypatch):
    def lose(group, number):
        raise WorkerLostError("in a test")

    before_steps(monkeypatch, "run_calls", lose)
    with pytest.raises(streamspec.StreamspecError, match="5 times in a row"):
        streamspec.estimate(dealt(UPDATES[:50]), "logdet:1", cluster=cluster, **LANCZOS)


def test_after_a_death_in_a_pass_only_that_worker_is_filled_again(client, cluster, monkeypatch):
    monkeypatch.setattr("streamspec._cluster.worker_group._REPLACEMENT_WAIT_SECONDS", 200)
    filled, run = [], WorkerGroup.run

    def running(group, step, **how):
        if getattr(step, "func", None) is reading.read_again:
            filled.append(len(step.keywords["only"]))
        return run(group, step, **how)

    monkeypatch.setattr(WorkerGroup, "run", running)
    client.run(Trap("pass fed", 20).set, workers=[doomed := min(client.nthreads())])
    assert_as_on_one_machine(dealt(UPDATES), cluster, **LANCZOS)
    assert doomed not in client.nthreads()
    assert filled == [3, 1]

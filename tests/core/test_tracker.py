"""A Tracker gives what `estimate` gives on the same updates, however they are batched."""

import os
import pickle
import threading

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import streamspec
from streamspec import Tracker
from tests.reference import VIEWS, dense_view, random_updates, spectrum

STATS = ["schatten:3", "heat-trace:1", "density"]


def in_batches(updates, cuts):
    ends = sorted(cut % (len(updates) + 1) for cut in cuts)
    return [updates[a:b] for a, b in zip([0, *ends], [*ends, len(updates)], strict=True)]


def described(estimates):
    return [
        (e.stat, e.matrix, e.method, e.rows, e.cols, e.nnz, e.updates, e.cut) for e in estimates
    ]


@settings(deadline=None, derandomize=True, max_examples=60)
@given(
    seed=st.integers(0, 1000),
    view=st.sampled_from(VIEWS),
    weights=st.sampled_from([None, "unit", "last"]),
    cuts=st.lists(st.integers(0, 1000), max_size=6),
    pairs=st.integers(0, 30),
)
def test_any_batching_equals_one_estimate_and_the_dense_answer(seed, view, weights, cuts, pairs):
    weighted = random_updates(seed, 25, 120)
    updates = [update[:2] for update in weighted[:pairs]] + weighted[pairs:]
    options, seen = {"matrix": view, "weights": weights, "threads": 1}, []
    with Tracker(STATS, **options) as tracker:
        for batch in in_batches(updates, cuts):
            tracker.update(batch)
            if seen := seen + batch:
                found, expected = tracker.estimate(), streamspec.estimate(seen, STATS, **options)
                assert described(found) == described(expected)
                assert [e.value for e in found] == pytest.approx([e.value for e in expected])
    dense = dense_view([(*u, 1)[:3] for u in updates], view, weights or "sum")
    assert found[0].value == pytest.approx(np.sum(np.abs(spectrum(dense)) ** 3) ** (1 / 3))


@pytest.mark.parametrize("method", ["lanczos", "bilinear", "walk"])
def test_random_methods_draw_the_same_numbers(method):
    updates = random_updates(1, 400, 3000)
    options = {"matrix": "adjacency", "method": method, "tolerance": 0.2, "memory": "16MB"}
    with Tracker("schatten:4", **options) as tracker:
        for batch in in_batches(updates, [2900, 2950, 2960, 3100]):
            tracker.update(batch)
            (found,) = tracker.estimate()
    (whole,) = streamspec.estimate(updates, "schatten:4", **options)
    assert found.status == whole.status
    expected = pytest.approx([whole.value, whole.low, whole.high])
    assert [found.value, found.low, found.high] == expected


def test_matrices_add_up_whether_or_not_they_are_symmetric():
    rng = np.random.default_rng(0)
    general = rng.integers(-3, 4, (6, 6))
    with Tracker("schatten:1") as tracker:
        tracker.update(symmetric := general + general.T)
        tracker.update(sparse.csr_array(general))
        tracker.update([(7, 7, 2)])
        (found,) = tracker.estimate()
    assert (found.matrix, found.rows) == ("raw", 7)
    assert found.value == pytest.approx(np.linalg.norm(symmetric + general, "nuc") + 2)


def test_a_graph_keeps_its_isolated_nodes_and_may_grow():
    graph = nx.path_graph(3)
    graph.add_node(3)
    with Tracker("eigencount:0:0.1", matrix="laplacian") as tracker:
        tracker.update(graph)
        assert [(e.rows, e.value) for e in tracker.estimate()] == [(4, 2)]
        tracker.update(pd.DataFrame({"src": [3, 4, 0], "dst": [4, 5, 1], "weight": [1, 1, -1]}))
        assert [(e.rows, e.nnz) for e in tracker.estimate()] == [(5, 6)]


def test_an_empty_tracker_and_an_empty_update_settle_nothing():
    with Tracker() as tracker:
        assert [e.stat for e in tracker.estimate()] == ["schatten:4", "logdet:1", "density"]
        tracker.update([])
        tracker.update(2 * np.eye(3))
        assert tracker.estimate()[1].value == pytest.approx(3 * np.log(2))


def test_other_statistics_may_be_asked_and_a_repeated_question_takes_no_pass():
    with Tracker("schatten:2", matrix="adjacency") as tracker:
        tracker.update([(0, 1), (1, 2), (2, 0)])
        first, again, other = tracker.estimate(), tracker.estimate(), tracker.estimate("triangles")
    found = [(e.epoch, e.stat, e.passes, e.value) for e in first + again + other]
    norm, one = pytest.approx(6**0.5), pytest.approx(1)
    assert found == [
        (0, "schatten:2", 1, norm),
        (1, "schatten:2", 0, norm),
        (2, "triangles", 1, one),
    ]


def test_change_follows_the_calls_of_estimate():
    with Tracker("change") as tracker:
        tracker.update([(node, (node + 1) % 60) for node in range(60)])
        quiet = [tracker.estimate()[0].alert for _ in range(6)]
        tracker.update([(node, node + 1, -1) for node in range(1, 59, 2)])
        assert (quiet, tracker.estimate()[0].alert) == ([False] * 6, True)


@pytest.mark.parametrize("good", [1, 5000], ids=["in the first chunk", "in a later one"])
def test_an_update_that_cannot_be_read_changes_nothing(good):
    with Tracker("schatten:2", matrix="raw", memory="4MB") as tracker:
        tracker.update([(0, 1, 3)])
        with pytest.raises(streamspec.InputError, match=f"Row {good}"):
            tracker.update([(1, 2, 1)] * good + [(2, 3, float("nan"))])
        tracker.update(iter([(2, 2, 2**-10)] * 4096))
        assert [(e.updates, e.value) for e in tracker.estimate()] == [(4097, pytest.approx(5))]


def test_it_leaves_no_thread_and_no_open_file():
    def held():
        return set(threading.enumerate()), len(os.listdir("/proc/self/fd"))  # noqa: PTH208

    threads, files = held()
    with Tracker("logdet:1", method="lanczos", threads=2) as tracker:
        tracker.update(random_updates(0, 200, 1000))
        tracker.estimate()
        assert held()[0] <= threads
    assert held()[1] <= files


def test_wrong_calls_are_refused_at_once():
    with pytest.raises(TypeError, match="'every'"):
        Tracker(every="1m")
    with pytest.raises(streamspec.InputError, match="schatten:P"):
        Tracker("schatten")
    with Tracker() as tracker, pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(tracker)
    with pytest.raises(streamspec.InputError, match="closed"):
        tracker.update([(0, 1)])


def test_change_keeps_its_history_while_the_shape_grows():
    with Tracker() as tracker:
        for size in range(40, 46):
            tracker.update(nx.cycle_graph(size))
            (change,) = tracker.estimate("change")
    assert change.status == "ok"

"""--half-life, against a dense recomputation from the definition."""

import json
import math
import shutil
import tempfile
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import streamspec
from streamspec import InputError, _plugins
from tests.live.feeds import RecordLog, Traffic, singly
from tests.reference import VIEWS, ScriptedSource, dense_view, holds, spectrum


def decayed(updates, end, half_life, view="raw", weights="sum"):
    """One update for each entry that is alive at `end`."""
    by_entry, entries = defaultdict(list), []
    for src, dst, weight, time in sorted(updates, key=lambda update: update[3]):
        by_entry[(src, dst) if view == "raw" else tuple(sorted((src, dst)))].append((time, weight))
    for key, own in by_entry.items():
        at_once = defaultdict(float)
        for time, weight in own[-1:] if weights == "last" else own:
            at_once[time] += weight
        terms = [weight * 2 ** ((time - end) / half_life) for time, weight in at_once.items()]
        if end - own[-1][0] <= 20 * half_life and math.fsum(terms):
            entries.append((*key, math.fsum(terms)))
    return entries


def assert_matches(estimate, entries, view="raw"):
    matrix = dense_view(entries, view)
    assert (estimate.rows, estimate.cols) == matrix.shape
    truth = np.sum(np.abs(spectrum(matrix)) ** 3) ** (1 / 3)
    assert estimate.value == pytest.approx(truth, rel=1e-9, abs=0)


COLUMNS = ["src", "dst", "weight", "time", "tenant"]
NODES = st.integers(0, 3)
STEPS = st.sampled_from([0, 0, 1, 1, 2, 7, -3, 19, 41, 70])
UPDATES = st.tuples(NODES, NODES, st.sampled_from([1, 1, 3, 0.5, -1]), STEPS, st.sampled_from("ab"))


@settings(deadline=None, derandomize=True, max_examples=60, phases=[Phase.generate])
@given(
    steps=st.lists(UPDATES, min_size=4, max_size=14),
    half_life=st.sampled_from([1, 2, 30]),
    schedule=st.sampled_from([("20s", None), ("15s", "40s"), (3, None), (2, 5), (None, None)]),
    view=st.sampled_from(VIEWS),
    weights=st.sampled_from(["sum", "sum", "last"]),
    grouped=st.booleans(),
    stops=st.sets(st.integers(1, 13), max_size=2),
)
def test_any_job_equals_the_definition(steps, half_life, schedule, view, weights, grouped, stops):
    times = 1_700_000_000 + np.cumsum([step[3] for step in steps])
    feed = [(*step[:3], int(time), step[4]) for step, time in zip(steps, times, strict=True)]
    (every, window), forgotten = schedule, set()
    job = {"every": every, "window": window, "matrix": view, "weights": weights}
    job |= {"half_life": f"{half_life}s", "group_by": "tenant" if grouped else None}
    with tempfile.TemporaryDirectory() as state:
        for stop in sorted({min(stop, len(feed)) for stop in (*stops, len(feed))}):
            table = pd.DataFrame(feed[:stop], columns=COLUMNS)
            found = list(streamspec.run(table, "schatten:3", state=state, until_end=True, **job))
            for each in found:
                covered = covered_by(each, feed[:stop]) - forgotten
                own = [feed[at][:4] for at in sorted(covered)]
                latest = max((update[3] for update in own), default=0)
                end = each.window_end / 1000 if each.window_end else latest
                assert_matches(each, decayed(own, end, half_life, view, weights), view)
                if window is None and end - latest > 20 * half_life:
                    forgotten |= covered  # A matrix that has faded keeps no remainders.
            assert found or isinstance(every, str)


def covered_by(estimate, feed):
    (span,) = estimate.cut.values() or [{"start": 0, "end": 0}]
    since, until = estimate.window_start or 0, estimate.window_end or math.inf
    places = range(len(feed)) if estimate.window_end else range(span["start"], span["end"])
    return {
        at
        for at in places
        if since <= feed[at][3] * 1000 < until and estimate.group in (None, feed[at][4])
    }


def random_feed(count, nodes, seconds, seed=0):
    rng = np.random.default_rng(seed)
    ends, weights = rng.integers(nodes, size=(2, count)).tolist(), rng.uniform(0.1, 3, count)
    times = np.sort(rng.uniform(0, seconds, count)) + 1.7e9
    return list(zip(*ends, weights.tolist(), times.tolist(), strict=True))


def test_batching_and_arrival_order_do_not_matter():
    """The small memory takes several levels of merges."""
    feed = random_feed(70_000, 150, 2000)
    entries = decayed(feed, feed[-1][3], 10, "laplacian")
    shuffled = [feed[at] for at in np.random.default_rng(1).permutation(len(feed))]
    for source, memory in (ScriptedSource(feed, 5000), "8MB"), (shuffled, "1GB"):
        job = {"matrix": "laplacian", "half_life": "10s", "memory": memory, "method": "exact"}
        assert_matches(streamspec.estimate(source, "schatten:3", **job)[0], entries, "laplacian")


@pytest.mark.parametrize("method", ["lanczos", "walk", "bilinear"])
def test_other_methods_see_the_decayed_matrix_in_every_epoch(method):
    feed = random_feed(600, 30, 100)
    job = {"matrix": "adjacency", "half_life": "20s", "every": "50s", "until_end": True}
    job |= {"method": method, "tolerance": 0.2, "confidence": 0.9999}
    found = list(streamspec.run(feed, "schatten:4", **job))
    for each in found:
        end = each.window_end / 1000
        entries = decayed([update for update in feed if update[3] < end], end, 20, "adjacency")
        assert holds(each, spectrum(dense_view(entries, "adjacency")))
    assert len(found) == 2


def test_updates_without_a_weight_add_up_and_an_entry_lasts_twenty_half_lives():
    def size(*times):
        rows = [(min(at, 2), 9, 1.7e9 + time) for at, time in enumerate(times)]
        job = {"matrix": "raw", "columns": "src,dst,time", "half_life": "100ms"}
        (found,) = streamspec.estimate(rows, "schatten:2", **job)
        return found.nnz, found.value

    assert size(0.1, 0.1, 2.1, 2.1) == (3, pytest.approx(2))
    assert size(0.099, 0.1, 2.1, 2.0) == (2, pytest.approx(1.5, rel=1e-5))


def test_an_epoch_without_updates_still_decays():
    job = {"matrix": "raw", "every": "1s", "half_life": "100ms", "until_end": True}
    found = streamspec.run([(0, 1, 8, 0.9), (0, 1, 8, 3.8)], "schatten:2", **job)
    assert [each.value for each in found] == pytest.approx([4, 4 / 1024, 0, 2], rel=1e-12)


@pytest.mark.parametrize("skipping", [False, True])
def test_a_long_gap_is_published_only_while_something_is_alive(skipping):
    job = {"every": "1s", "half_life": "200ms", "until_end": True, "skip_to_newest": skipping}
    found = list(streamspec.run([(0, 1, 1, 0.5), (0, 1, 1, 5000.5)], "schatten:2", **job))
    expected = [(0, 2), (1, 2), (2, 2), (3, 2), (4, 0), (5, 2)]
    assert [(e.epoch, e.rows) for e in found] == expected[-1 if skipping else 0 :]


def test_a_group_that_has_faded_gets_a_last_record():
    rows = [(0, 1, 1, 0, "a"), (0, 1, 1, 45, "b"), (0, 1, 1, 55, "a")]
    job = {"every": "10s", "half_life": "1s", "until_end": True, "group_by": "tenant"}
    found = streamspec.run(pd.DataFrame(rows, columns=COLUMNS), "schatten:2", **job)
    assert [(e.epoch, e.group, e.rows, e.updates) for e in found] == [
        *[(0, "a", 2, 1), (1, "a", 2, 1), (2, "a", 0, 0)],
        *[(4, "b", 2, 1), (5, "a", 2, 2), (5, "b", 2, 1)],
    ]


def test_change_names_a_scanner_once_and_not_again_when_its_links_go():
    rng, feed = np.random.default_rng(0), []
    links = rng.integers(60, size=(300, 2)).tolist()
    for epoch in range(45):
        calls = [links[at] for at in rng.integers(len(links), size=600)]
        calls += [(7, 100 + at) for at in range(40)] * (epoch == 30)
        feed += [(f"h{src}", f"h{dst}", 1, 60 * epoch + rng.uniform(0, 60)) for src, dst in calls]
    found = list(streamspec.run(feed, "change", every="1m", half_life="30s", until_end=True))
    assert [(e.epoch, e.cause[:8]) for e in found if e.alert] == [(30, "Node h7 ")]
    assert [found[at].rows for at in (29, 39, 40)] == [60, 100, 60]


def test_a_tracker_runs_for_many_half_lives_without_drift_or_growth():
    """A weight of 1 every half-life sums to 2. Each step also brings an entry that never recurs."""
    with streamspec.Tracker("schatten:2", matrix="raw", half_life="1s") as tracker:
        for start in range(1, 20_000, 2000):
            times = range(start, start + 2000)
            tracker.update([(0, 0, 1, t) for t in times] + [(t, t, 1e-9, t) for t in times])
            (found,) = tracker.estimate()
            assert (found.nnz, found.value) == (22, pytest.approx(2, rel=1e-14))
        stored = tracker._matrix._tracked.live_ids()
        assert sum(map(len, stored)) <= 2 * 62
        with pytest.raises(InputError, match="--half-life needs a time"):
            tracker.update([(1, 2, 1.0, 20_001), (1, 2)])
        assert tracker.estimate()[0].value == found.value


def test_the_disk_follows_the_entries_that_are_alive(tmp_path):
    feed = [(at, at + 1, 1, at / 200) for at in range(30_000)]
    job = {"every": "10s", "half_life": "500ms", "until_end": True, "state": tmp_path}
    *_, last = streamspec.run(feed, "schatten:2", matrix="raw", **job)
    assert last.nnz == 2000
    assert sum(path.stat().st_size for path in (tmp_path / "spool").iterdir()) <= 2 * 2000 * 56


def test_a_record_is_computed_again_and_a_lost_spool_is_built_again(tmp_path):
    feed, job = random_feed(200, 8, 100), {"half_life": "10s", "matrix": "raw"}
    live = {"every": "20s", "until_end": True, "state": tmp_path, **job}
    found = list(streamspec.run(feed[:90], "schatten:3", **live))
    shutil.rmtree(tmp_path / "spool")
    found += streamspec.run(feed, "schatten:3", **live)
    assert_matches(found[-1], decayed(feed, found[-1].window_end / 1000, 10))
    (again,) = streamspec.estimate(feed, recompute=found[1], **job)
    assert again.value == pytest.approx(found[1].value, rel=1e-12)


@pytest.mark.parametrize("schedule", [{"every": 20}, {"every": "20s", "grace": 0}])
@pytest.mark.parametrize("groups", [{}, {"group_by": "tenant"}])
def test_a_rebuilt_spool_takes_no_old_update_for_traffic(tmp_path, monkeypatch, schedule, groups):
    monkeypatch.setitem(_plugins.statistics(), "traffic", Traffic)
    rows = [(at % 7, at % 11, 1, at, "ad"[at % 2]) for at in range(120)]
    table = pd.DataFrame(rows, columns=["src", "dst", "weight", "time", "tenant"])
    job = {"half_life": "1m", "until_end": True, "state": tmp_path, **schedule, **groups}
    found = list(streamspec.run(table[:80], "traffic", **job))
    shutil.rmtree(tmp_path / "spool")
    found += streamspec.run(table, "traffic", **job)
    assert [each.value for each in found] == ([10] * 12 if groups else [20] * 6)


def test_an_update_without_a_time_is_a_dead_letter(tmp_path):
    log = RecordLog(singly([(0, 1, 4, 0), (5, 5, 1, math.nan), (1, 1, 0, 2)]))
    job = {"matrix": "raw", "half_life": "1s"}
    (found,) = streamspec.estimate(log, "schatten:2", dead_letters=tmp_path / "bad.jsonl", **job)
    assert (found.value, found.updates, found.rejected) == (1, 2, 1)
    assert "--half-life needs a time" in json.loads((tmp_path / "bad.jsonl").read_text())["cause"]
    with pytest.raises(InputError, match="--half-life needs a time"):
        streamspec.estimate(np.eye(2), **job)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"no_spool": True}, "--half-life .* Drop --no-spool"),
        ({"weights": "unit"}, "--half-life .* --weights unit"),
        ({"matrix": "covariance"}, "--half-life .* --matrix covariance"),
        ({"half_life": "0s"}, "--half-life must be longer"),
        ({"half_life": 100}, "--half-life 100 is not a duration"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        streamspec.estimate([(0, 1, 1, 0)], **{"half_life": "1m"} | options)


@pytest.mark.parametrize(("before", "after"), [(None, "1m"), ("1m", None), ("1m", "2m")])
def test_a_restart_keeps_the_half_life(before, after, tmp_path):
    job = {"stats": "schatten:2", "until_end": True, "state": tmp_path}
    list(streamspec.run([(0, 1, 1, 0)], half_life=before, **job))
    with pytest.raises(InputError, match=r"cannot go on with(out)? --half-life"):
        list(streamspec.run([(0, 1, 1, 0)], half_life=after, **job))
    assert list(streamspec.run([(0, 1, 1, 0)] * 2, half_life=before and "60s", **job))


def test_a_sum_that_overflows_fails_and_is_not_taken_for_cancelled():
    updates = [(1, 2, 1e308, 0), (1, 2, 1e308, 0), (2, 3, 1, 0)]
    (record,) = streamspec.estimate(updates, stats="schatten:2", half_life="1m")
    assert (record.status, "beyond the range" in record.reason) == ("failed", True)


def test_computing_a_record_again_without_its_half_life_warns(caplog):
    updates = [("a", "b", 1, 0), ("b", "c", 1, 100)]
    (record,) = streamspec.estimate(updates, "schatten:2", matrix="laplacian", half_life="1m")
    assert streamspec.estimate(updates, recompute=record, half_life="1m")[0].value == record.value
    assert not caplog.text
    streamspec.estimate(updates, recompute=record)
    assert "schatten:2 do not overlap" in caplog.text
    assert "--half-life" in caplog.text

"""The views `gram` and `covariance` against NumPy, formed and by products."""

import logging

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import streamspec
from benchmarks.truth import value_of
from streamspec import InputError, Tracker
from tests.rows.expected import STATS, assert_match, features, view_of


def entries_of(rows):
    return [(i, j, value) for (i, j), value in np.ndenumerate(rows) if value]


def by_epoch(estimates):
    epochs = {}
    for each in estimates:
        epochs.setdefault(each.epoch, []).append(each)
    return list(epochs.values())


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, entries_of])
@pytest.mark.parametrize(("view", "mean"), [("gram", 1), ("covariance", 0), ("covariance", 1e9)])
def test_each_form_of_the_rows_gives_numpys_matrix(form, view, mean):
    rows = features(700, 9, mean)
    rows[:, 3] *= np.arange(700) % 7 == 0 if mean < 1e9 else 1
    assert_match(streamspec.estimate(form(rows), STATS, matrix=view, memory="2MB"), rows, view)


@pytest.mark.parametrize(
    ("form", "window", "every"),
    [(np.asarray, 600, 150), (np.asarray, 70, 30), (np.asarray, None, 400), (entries_of, 500, 300)],
)
def test_every_window_matches_with_a_mean_a_million_times_the_spread(form, window, every):
    rows = features(1500, 6, mean=1e6)
    options = {"matrix": "covariance", "window": window, "every": every, "until_end": True}
    epochs = by_epoch(streamspec.run(form(rows), STATS, memory="2MB", **options))
    assert len(epochs) == -(-len(rows) // every)
    for number, estimates in enumerate(epochs, 1):
        end = number * every
        assert_match(estimates, rows[max(end - (window or end), 0) : end])


def test_rows_that_have_left_the_window_leave_no_trace():
    rows = features(1200, 5)
    rows[:200] *= 1e15
    options = {"matrix": "covariance", "window": 600, "every": 200, "until_end": True}
    epochs = by_epoch(streamspec.run(rows, STATS, **options))
    assert_match(epochs[3], rows[200:800])


@pytest.mark.parametrize("window", ["40s", None])
def test_timed_windows_take_rows_in_any_order(window):
    rows = features(4000, 4, mean=1e6)
    times = 1_700_000_000 + np.random.default_rng(1).uniform(0, 100, len(rows))
    frame = pd.DataFrame(rows).assign(time=times)
    options = {"matrix": "covariance", "every": "10s", "window": window, "memory": "1MB"}
    epochs = by_epoch(streamspec.run(frame, STATS, until_end=True, **options))
    assert len(epochs) == 10
    for estimates in epochs:
        start, end = estimates[0].window_start or 0, estimates[0].window_end
        assert_match(estimates, rows[(times * 1000 >= start) & (times * 1000 < end)])


@pytest.mark.parametrize(("width", "memory"), [(5, "1GB"), (200, "1MB")])
def test_a_restart_goes_on_where_the_job_was(tmp_path, width, memory):
    rows, log = features(1000, width, mean=1e6), tmp_path / "rows.csv"
    options = {"matrix": "covariance", "window": 600, "every": 200, "until_end": True}
    options |= {"state": tmp_path / "state", "memory": memory, "tolerance": 0.05}
    found = []
    for part in rows[:570], rows[570:]:
        with log.open("a") as file:
            np.savetxt(file, part, delimiter=",")
        found += streamspec.run(log, "schatten:1", **options)
        options["memory"] = "1GB"
    last = {each.cut["0"]["end"]: each for each in found}
    assert list(last) == [200, 400, 570, 600, 800, 1000]
    assert_match([last[800]], rows[200:800])
    assert_match([last[1000]], rows[400:])


def test_each_group_has_the_covariance_of_its_own_rows():
    rows = features(3000, 4, mean=1e6)
    frame = pd.DataFrame(rows).assign(site=np.array(list("abb"))[np.arange(3000) % 3])
    for window in 1500, None:
        options = {"matrix": "covariance", "group_by": "site", "every": 750, "window": window}
        found = list(streamspec.run(frame, "logdet", until_end=True, memory="2MB", **options))
        assert [each.group for each in found] == ["a", "b"] * 4
        for each in found:
            end = 750 * (each.epoch + 1)
            own = frame[max(end - (window or end), 0) : end].query("site == @each.group")
            assert each.updates == len(own)
            assert_match([each], own.iloc[:, :4].to_numpy())


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shape", [(500, 260), (60, 1500)])
def test_many_columns_are_multiplied_by_and_never_formed(form, shape):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=shape) * (rng.random(shape) < 0.1) * rng.uniform(0.3, 3, shape[1])
    rows[:, :5] += 1e6
    stats = ["logdet:0.1", "effective-rank", "schatten:4"]
    options = {"matrix": "covariance", "tolerance": 0.05, "confidence": 0.9999}
    found = streamspec.estimate(form(rows), stats, memory="2MB", method="lanczos", **options)
    assert_match(found, rows, relative=0.05)
    assert {each.nnz for each in found} == {None}
    with pytest.raises(InputError, match="known only by its products"):
        streamspec.estimate(form(rows), "schatten:4", memory="2MB", method="walk", **options)


def test_few_long_rows_are_solved_exactly_from_their_own_products():
    rows = features(30, 1100, mean=1e6)
    stats = ["effective-rank", "pseudo-logdet", "logdet:1", "logdet"]
    *found, logdet = streamspec.estimate(rows, stats, matrix="covariance")
    assert_match(found, rows, relative=1e-9)
    assert logdet.status == "undefined"


@pytest.mark.parametrize("shape", [(200, 12), (30, 1100)])
def test_the_leading_component_names_its_columns(shape):
    frame = pd.DataFrame(features(*shape)).add_prefix("f")
    frame["f7"] *= 100
    (found,) = streamspec.estimate(frame, "top-eigenvalues:2", matrix="covariance", tolerance=1e-6)
    values = np.linalg.eigvalsh(view_of(frame.to_numpy(), "covariance"))
    assert found.points == pytest.approx(values[-2:], rel=1e-6)
    assert found.nodes[0]["id"] == "f7"


def test_change_alerts_when_the_features_collapse():
    rows = features(8000, 16)
    rows[6000:, 4:] = rows[6000:, :1]
    options = {"matrix": "covariance", "window": 200, "until_end": True}
    first = next(each for each in streamspec.run(rows, "change", **options) if each.alert)
    assert first.epoch == 30
    assert "the rows are spread" in first.cause


def test_empty_rows_count_and_deletions_take_entries_back():
    rows = features(300, 4, mean=5) * (np.arange(300) % 5 > 0)[:, None]
    options = {"matrix": "covariance", "window": 100, "until_end": True}
    *_, last = streamspec.run(sparse.csr_array(rows), "logdet", **options)
    assert_match([last], rows[200:])
    stray = [(1000, 77, 3.0), (1, 1, 2.0)]
    updates = [*stray, *entries_of(rows), *((i, j, -w) for i, j, w in stray)]
    assert_match(streamspec.estimate(updates, STATS, matrix="covariance"), rows[rows.any(axis=1)])


def test_a_file_declares_its_empty_rows(tmp_path):
    rows = features(300, 4, mean=5) * (np.arange(300) % 5 > 0)[:, None]
    sparse.save_npz(path := tmp_path / "rows.npz", sparse.csr_array(rows))
    assert_match(streamspec.estimate(path, STATS, matrix="covariance"), rows)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_singular_covariance_has_no_logdet(form):
    rows = features(999, 4)
    for last in 0.1, 1e6 / 3, rows[:, 0] - rows[:, 1]:
        rows[:, 3] = last
        stats = ["logdet", "pseudo-logdet"]
        logdet, pseudo = streamspec.estimate(form(rows), stats, matrix="covariance")
        assert logdet.status == "undefined"
        assert_match([pseudo], rows)


def test_columns_in_very_different_units_keep_their_logdet():
    rows, units = features(400, 6, mean=100), 10.0 ** np.arange(-12, 12, 4)
    (found,) = streamspec.estimate(rows * units, "logdet", matrix="covariance")
    truth = value_of("logdet", np.linalg.eigvalsh(view_of(rows, "covariance")))
    assert found.value == pytest.approx(truth + 2 * np.log(units).sum(), rel=1e-12)


def test_a_logdet_near_zero_lies_in_its_interval():
    with Tracker("logdet:1", matrix="gram", method="exact") as tracker:
        for count in range(1, 9):
            tracker.update(np.array([[1e-3]]))
            (found,) = tracker.estimate()
            assert found.low <= np.log1p(count * 1e-6) <= found.high


def test_what_has_no_value_says_so():
    one = streamspec.estimate(np.ones((1, 3)), matrix="covariance")
    assert {each.reason for each in one} == {"a covariance needs at least two rows"}
    of_graphs = streamspec.estimate(features(9, 3), ["triangles", "components"], matrix="gram")
    assert {each.status for each in of_graphs} == {"undefined"}
    (huge,) = streamspec.estimate(features(9, 3) * 1e200, "logdet", matrix="gram")
    assert (huge.status, "scale them" in huge.reason) == ("failed", True)
    assert streamspec.estimate([], "schatten:2", matrix="gram")[0].value == 0


@pytest.mark.parametrize("rows", [np.ones((5, 3)), sparse.csr_array((5, 3))])
def test_rows_that_never_vary_have_a_covariance_of_zero(rows):
    stats = ["top-eigenvalues:1", "pseudo-logdet"]
    found = streamspec.estimate(rows, stats, matrix="covariance")
    assert [(each.status, each.value) for each in found] == [("ok", 0)] * 2


def test_a_tracker_appends_rows_and_keeps_none_of_a_bad_call():
    rows = features(3000, 8, mean=1e6)
    with Tracker(STATS, matrix="covariance", memory="1MB") as tracker:
        reused = rows[:20].copy()
        tracker.update(reused)
        reused[:] = 0
        tracker.update(rows[20])
        tracker.update(rows[21].tolist())
        assert_match(tracker.estimate(), rows[:22])
        for bad in np.vstack([rows, np.full(8, np.nan)]), rows[:, :5], [(0, 1, 2.0)]:
            with pytest.raises(InputError):
                tracker.update(bad)
        tracker.update(iter(np.array_split(rows[22:], 9)))
        assert_match(found := tracker.estimate(), rows)
        assert found[0].updates == 3000


def test_a_tracker_appends_sparse_matrices():
    rows = features(90, 4, mean=3) * (np.arange(90) % 4 > 0)[:, None]
    with Tracker(STATS, matrix="covariance") as tracker:
        tracker.update(sparse.csr_array(rows[:30]))
        tracker.update(map(sparse.coo_array, (rows[30:50], rows[50:])))
        assert_match(tracker.estimate(), rows)


@pytest.mark.parametrize(("window", "warns"), [(10, True), (12, False)])
def test_a_raw_window_that_cuts_a_row_apart_is_warned_of(caplog, window, warns):
    with caplog.at_level(logging.WARNING, "streamspec"):
        list(streamspec.run(features(9, 4), "schatten:2", window=window, until_end=True))
    assert caplog.text.count("cuts a row apart") == warns


def test_a_log_of_edges_is_not_taken_for_rows_that_a_window_cuts(caplog):
    bursts = [(step // 6 % 3, step % 5, 1.0) for step in range(60)]
    with caplog.at_level(logging.WARNING, "streamspec"):
        list(streamspec.run(bursts, "schatten:2", matrix="raw", window=10, until_end=True))
    assert "cuts a row apart" not in caplog.text

import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamspec._monitor import page_content, runs
from streamspec._monitor.density import CompactDensity, DensityAxis
from streamspec._monitor.history import MAX_BUCKETS
from streamspec._monitor.metrics import Metrics
from streamspec._monitor.runs import MAX_JOBS, MAX_RUNS, MAX_STATS, FeedHistory
from tests.monitor.feeds import HOUR, MIDNIGHT, epoch_records, history_of, record, scored

RECENT_EPOCHS = 400


def content_of(history, group=None, run=-1):
    return page_content.content(history.jobs["calls"][run], group)


def series_of(history, stat):
    return next(series for series in content_of(history)["series"] if series["stat"] == stat)


def test_100000_epochs_are_thinned_without_losing_an_alert_a_failure_or_an_extreme():
    plain = record(stat="change", window_end=None)
    special = {1234: {"alert": True, "value": 9.0}, 50_000: {"status": "failed"}, 7: {"low": -4.0}}
    history = history_of(plain | {"epoch": n} | special.get(n, {}) for n in range(100_000))
    series = series_of(history, "change")
    assert len(series["epoch"]) <= MAX_BUCKETS
    assert sum(series["epochs"]) == 100_000
    assert series["epoch"][-RECENT_EPOCHS:] == list(range(100_000 - RECENT_EPOCHS, 100_000))
    assert series["epoch"][series["alerts"].index(1)] == 1234
    assert series["epoch"][series["status"].index("failed")] == 50_000
    assert (min(series["least"]), max(series["most"])) == (-4, 9)
    assert max(series["epochs"]) <= 512


def test_a_thinned_alert_keeps_its_density_and_the_one_before():
    def records():
        for epoch in range(3000):
            point = {500: 0.5, 501: 2.0}.get(epoch, 1.0)
            yield record(epoch, "density", points=[point], masses=[1.0])
            yield record(epoch, "change", alert=epoch == 501)

    history = history_of(records())
    i = series_of(history, "density")["epoch"].index(501)
    drawn = content_of(history)["density"]
    peaks = [drawn["centres"][np.argmax(drawn[part][i])] for part in ("before", "roots")]
    assert peaks == [0.5, 2.0]


def test_statistics_may_come_one_after_the_other_as_from_several_partitions():
    records = [each for epoch in range(20) for each in epoch_records(epoch)]
    apart = history_of(sorted(records, key=lambda each: each["stat"]))
    assert series_of(apart, "change") == series_of(history_of(records), "change")
    assert len(apart.latest["calls"].active(None)) == 3


def test_epochs_that_are_published_again_replace_the_old_ones():
    history = history_of([*map(record, range(5)), record(3, value=2.5), record(4, value=2.5)])
    assert series_of(history, "logdet:1")["value"] == [2, 2, 2, 2.5, 2.5]


def test_on_a_topic_without_times_of_writing_a_run_that_goes_on_in_time_keeps_the_history():
    history = history_of([*map(record, range(3)), record(0, window_end=MIDNIGHT + 9 * HOUR)])
    assert series_of(history, "logdet:1")["epoch"] == [0, 1, 2, 0]


def test_jobs_and_statistics_are_bounded_in_number():
    history = history_of(record(job=f"job {n}") for n in range(MAX_JOBS + 5))
    assert (len(history.jobs), history.left_out, "job 0" in history.jobs) == (MAX_JOBS, 5, False)
    history = history_of(record(stat=f"schatten:{n}") for n in range(MAX_STATS + 5))
    assert (len(content_of(history)["series"]), history.left_out) == (MAX_STATS, 5)


@pytest.mark.parametrize(
    ("written", "limit"),
    [
        ([0, 100, 200, 300], 300),
        ([0, 0.01, 0.02, 0.03], 60),  # A replay, whose epochs of an hour say nothing of its pace.
        ([MIDNIGHT / 1000 + 3 * 3600 + n / 100 for n in range(4)], 3 * 3600),  # A backlog.
        ([0], 600),
    ],
)
def test_a_job_is_stale_after_three_of_its_usual_waits(written, limit):
    history = history_of(record(n, published=1000 * time) for n, time in enumerate(written))
    ages = [history.latest["calls"].health(written[-1] + limit + more) for more in (-1, 1)]
    assert [age["stale"] for age in ages] == [False, True]


@pytest.mark.parametrize("view", ["normalized-laplacian", "raw"])
@pytest.mark.parametrize("later_stats", [["entropy"], ["entropy", "change"], ["change"]])
@pytest.mark.parametrize("order", ["written", "release", "by stat", "by stat, reversed"])
def test_runs_are_kept_apart_in_whatever_order_they_are_read(view, later_stats, order):
    def run(epochs, stats, start, **fields):
        return [
            record(n, stat, published=start + 2000 * n + k, **fields)
            for n in range(epochs)
            for k, stat in enumerate(stats)
        ]

    records = run(9, ["logdet:1", "change"], 10**6) + run(4, later_stats, 2 * 10**6, matrix=view)
    if order == "release":
        records = [each | {"published": None} for each in records]
    elif order != "written":
        records.sort(key=lambda each: each["stat"], reverse="reversed" in order)
    history = history_of(records, in_order="stat" not in order)
    found = [
        {series["stat"]: len(series["epoch"]) for series in content_of(history, run=n)["series"]}
        for n in range(len(history.jobs["calls"]))
    ]
    assert found == [{"logdet:1": 9, "change": 9}, dict.fromkeys(later_stats, 4)]


def test_a_restart_continues_its_run_and_only_so_many_runs_are_kept():
    records = [record(0), record(1, published=5), record(1, published=5)]
    records += [record(2, "entropy", published=10**7)]
    assert len(history_of(records, in_order=True).jobs["calls"]) == 1
    history = history_of(record(published=1000 * n) for n in range(1, 100))
    assert [int(run.name) for run in history.jobs["calls"]] == list(range(100 - MAX_RUNS, 100))


def test_every_incident_outlives_thinning_with_its_cause_and_the_sizes_before():
    scores = {100: 2, 101: None, 102: 7, 104: 3, 2999: 5}
    history = history_of(
        scored(n, scores.get(n, 0.5), rows=n, cause=f"cause {n}") for n in range(3000)
    )
    content = content_of(history)
    found = [(each["epoch"], each["alerts"], each["open"]) for each in content["incidents"]]
    assert found == [(102, 2, False), (2999, 1, True), (104, 1, False)]
    assert content["incidents"][0]["cause"] == "cause 100 At its strongest: cause 102"
    (epoch,) = (each for each in content["epochs"] if each["epoch"] == 104)
    assert (epoch["cause"], epoch["rows"], epoch["before"]["rows"]) == ("cause 104", 104, 103)


def test_an_open_epoch_that_is_published_again_takes_its_alert_back():
    again = scored(3, 0.5, window_end=MIDNIGHT + 2 * HOUR)
    history = history_of([scored(0, 0.5), scored(1, 2), scored(2, 9), again])
    (incident,) = content_of(history)["incidents"]
    assert (incident["score"], incident["alerts"], incident["open"]) == (2, 1, False)


def test_an_epoch_without_a_verdict_ends_no_incident():
    failed = scored(1, None, status="failed", alert=False)
    (incident,) = content_of(history_of([scored(0, 2), failed, scored(2, 3)]))["incidents"]
    assert (incident["alerts"], incident["open"]) == (2, True)


def test_groups_are_ranked_by_how_alarming_they_are():
    scores = {"strong": [0, 0, 9], "weak": [0, 50, 2], "over": [0, 70, 0], "blind": [0, 0, None]}
    scores |= {"tense": [0, 0, 0.9], "calm": [0, 0, 0.1]}
    records = [scored(n, scores[name][n], group=name) for n in range(3) for name in sorted(scores)]
    gone = [scored(0, 0.99, group="gone"), scored(1, None, group="gone", updates=0)]
    overview = content_of(history_of([*gone, *records]))
    assert [group["name"] for group in overview["groups"]] == [*scores, "gone"]
    assert [each["group"] for each in overview["incidents"]] == ["over", "weak", "strong"]


@pytest.mark.parametrize("ever_new", [False, True])
def test_many_groups_stay_within_the_budget_and_keep_their_incidents(ever_new, monkeypatch):
    monkeypatch.setattr(runs, "MAX_BYTES", budget := 1 << 20)
    history, plain = FeedHistory(), record(stat="density")
    tracemalloc.start()
    for epoch in range(100):
        history.add(scored(epoch, 4 if epoch == 3 else 0.5, group="ill"), 0)
        for n in range(40):
            history.add(plain | {"epoch": epoch, "group": f"{n} {epoch * ever_new}"}, 0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1.3 * budget
    overview = content_of(history)
    assert sum(not group["forgotten"] for group in overview["groups"]) >= 41
    assert [each["epoch"] for each in overview["incidents"]] == [3]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("matrix", ["normalized-laplacian", "raw"])
def test_the_shares_of_the_clearest_shift_are_those_of_the_records(seed, matrix):
    random = np.random.default_rng(seed)
    spectra = [np.append(2 * random.beta(a, 3, 1500), np.ones(500)) for a in (3, 3.3)]
    history = history_of(
        record(n, "density", matrix=matrix, points=list(points), masses=[1 / 2000] * 2000)
        for n, points in enumerate(spectra)
    )
    mark, now, before = content_of(history)["density"]["shifts"][1]
    assert [before, now] == pytest.approx([np.mean(points < mark) for points in spectra])
    assert mark != 1
    assert before - now > 0.005


ANYTHING = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.sampled_from(["", "\ud800", "<b>"]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["id", "score"]), inner)
    ),
    max_leaves=4,
) | st.lists(st.floats(), min_size=3, max_size=3)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.sampled_from(["raw", "normalized-laplacian"]),
    st.lists(st.dictionaries(st.sampled_from([*record(), *["points", "masses"] * 9]), ANYTHING)),
)
def test_no_record_breaks_the_page_or_the_metrics(matrix, damages):
    good = record(stat="density", matrix=matrix)
    history = history_of(good | {"epoch": n} | damage for n, damage in enumerate(damages))
    assert history.records + history.unreadable == len(damages)
    content = [
        page_content.content(run, group)
        for each in history.jobs.values()
        for run in each
        for group in (None, *run.groups)
    ]
    json.dumps([page_content.feed_state(history, "", 0), content], allow_nan=False)
    Metrics.of(history.latest, 0).text()


@pytest.mark.parametrize("spread", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("hub", [0, 1000])
def test_drawing_keeps_the_mass_where_it_is(spread, hub):
    points = spread * np.append(np.linspace(-1, 3, 4000), hub)
    density = CompactDensity.of({"points": list(points), "masses": [1 / 4001] * 4001})
    scale = DensityAxis.fitted([density], "raw")
    shares = scale.shares(density)
    assert shares.sum() == pytest.approx(1)
    assert shares @ scale.centres == pytest.approx(points.mean(), rel=0.01, abs=0)
    assert np.count_nonzero(shares) > 10
    assert 3 <= len(scale.ticks()) <= 12

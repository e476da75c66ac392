import random

import pytest

import streamspec
from tests.reference import ScriptedSource, dense_view, holds, random_updates, spectrum

STATS = ["schatten:3", "logdet:1", "density"]


def assert_exact(estimates, updates):
    values = spectrum(dense_view(updates, "normalized-laplacian"))
    for estimate in estimates:
        assert (estimate.updates, estimate.rows) == (len(updates), len(values))
        assert holds(estimate, values)


@pytest.mark.parametrize("no_spool", [False, True])
def test_counted_epochs_cover_each_prefix_and_the_unfinished_last(no_spool):
    updates = random_updates(0, 25, 200)[:230]
    source = ScriptedSource(updates, chunk=70)
    estimates = list(streamspec.run(source, STATS, every=50, until_end=True, no_spool=no_spool))
    assert [e.epoch for e in estimates] == sorted([0, 1, 2, 3, 4] * 3)
    for epoch, count in enumerate([50, 100, 150, 200, 230]):
        assert_exact(estimates[3 * epoch : 3 * epoch + 3], updates[:count])
        assert estimates[3 * epoch].cut == {"0": {"start": 0, "end": count, "updates": count}}


def test_an_input_that_ends_on_an_epoch_publishes_it_once():
    estimates = streamspec.run([(0, 1), (1, 2)], "schatten:2", every=1, until_end=True)
    assert [e.updates for e in estimates] == [1, 2]


@pytest.mark.parametrize(("no_spool", "memory"), [(False, "1GB"), (False, "1MB"), (True, "1GB")])
def test_timed_epochs_end_on_multiples_whatever_the_order(no_spool, memory):
    rng = random.Random(0)
    times = [-3.5, 0, 9.999, 10, 12, 41, 49.5]
    updates = [(*update, rng.choice(times)) for update in random_updates(1, 25, 3000)]
    source = ScriptedSource(updates, chunk=300, partitions=3)
    options = {"every": "10s", "until_end": True, "no_spool": no_spool, "memory": memory}
    estimates = list(streamspec.run(source, STATS, **options))
    assert [e.window_end for e in estimates[::3]] == list(range(0, 60_000, 10_000))
    for estimate in estimates:
        assert_exact([estimate], [u for u in updates if u[3] * 1000 < estimate.window_end])


def test_a_vast_gap_in_time_is_skipped_with_a_warning(caplog):
    updates = [(0, 1, 1, 0), (1, 2, 1, 1e9)]
    estimates = streamspec.run(updates, "schatten:2", every="1s", until_end=True)
    assert [e.window_end for e in estimates] == [1000, 10**12 + 1000]
    assert "hold no update" in caplog.text


def test_timed_epochs_need_times():
    with pytest.raises(streamspec.InputError, match="needs a time"):
        list(streamspec.run([(0, 1)], every="1s", until_end=True))


def test_a_growing_source_is_followed_and_late_updates_join_the_next_epoch(caplog):
    source = ScriptedSource([(0, 1, 1, 12), (1, 2, 1, 3)])
    source.growing = True
    estimates = streamspec.run(source, "schatten:2", matrix="raw", every="10s")
    assert next(estimates).updates == 1
    source.log[0] += [(2, 3, 1, 4), (3, 4, 1, 21)]
    second = next(estimates)
    estimates.close()
    assert (second.window_end, second.updates, second.nnz) == (20_000, 3, 3)
    assert "after their epoch" in caplog.text
    assert source.closed


def test_without_a_period_a_growing_source_gets_an_epoch_when_it_changes():
    source = ScriptedSource([(0, 1, 1)])
    source.growing = True
    estimates = streamspec.run(source, "schatten:2")
    assert next(estimates).updates == 1
    source.log[0] += [(1, 2, 1), (2, 3, 1)]
    assert next(estimates).updates == 3
    estimates.close()


def test_a_time_that_is_no_date_is_refused_with_a_hint():
    with pytest.raises(streamspec.InputError, match="--time-unit"):
        list(streamspec.run(ScriptedSource([(0, 1, 1, 1e300)]), every="1s", until_end=True))

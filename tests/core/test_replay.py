import random
from dataclasses import replace

import pytest

import streamspec
from tests.reference import VIEWS, ScriptedSource, assert_same_answers, random_updates

STATS = ["schatten:3", "logdet:1", "density"]


@pytest.mark.parametrize("view", VIEWS)
def test_answers_depend_on_neither_spool_nor_order_nor_batches_nor_threads(view):
    updates = random_updates(0, 700, 3000)
    options = {"matrix": view, "method": "lanczos", "tolerance": 0.05}
    expected = streamspec.estimate(ScriptedSource(updates), STATS, threads=1, **options)
    random.Random(0).shuffle(updates)
    for no_spool in (False, True):
        source = ScriptedSource(updates, chunk=777, partitions=3)
        actual = streamspec.estimate(source, STATS, no_spool=no_spool, threads=3, **options)
        # Gauss nodes that have not converged move by far more than the rounding that moves them.
        assert_same_answers(actual[:2], expected[:2])
        assert_same_answers(actual[2:], expected[2:], rel=1e-4)


def test_entries_that_exceed_memory_give_the_same_answers_without_a_spool():
    updates = [(u, v, -w if u % 3 else w) for u, v, w in random_updates(1, 500, 20_000)]
    options = {"stats": STATS[:2], "method": "lanczos", "memory": "2MB"}
    source = ScriptedSource(updates)
    replayed = streamspec.estimate(source, no_spool=True, **options)
    assert_same_answers(replayed, streamspec.estimate(ScriptedSource(updates), **options))
    assert source.reads > replayed[0].passes + 2


def test_the_spool_reads_once_and_a_replay_once_for_each_pass():
    spooled, replayed = (ScriptedSource(random_updates(2, 300, 900)) for _ in range(2))
    streamspec.estimate(spooled, "logdet:1", method="lanczos")
    (estimate,) = streamspec.estimate(replayed, "logdet:1", method="lanczos", no_spool=True)
    assert spooled.reads == 1
    assert replayed.reads == estimate.passes + 2  # One more pins the cut, and one finds the nodes.


def test_a_log_that_changes_between_passes_is_an_error_that_names_the_range():
    def tamper(source):
        if source.reads == 4:
            source.log[0][5] = (1, 2, 9.0)

    source = ScriptedSource(random_updates(3, 300, 900, deleted=0), before_chunk=tamper)
    with pytest.raises(streamspec.StreamspecError, match="offsets 0 to 899 of partition 0"):
        streamspec.estimate(source, "logdet:1", method="lanczos", no_spool=True)


def test_a_rule_that_is_not_linear_is_refused_when_the_entries_do_not_fit():
    source = ScriptedSource(random_updates(4, 500, 20_000))
    with pytest.raises(streamspec.InputError, match="--weights last needs all live entries"):
        streamspec.estimate(source, weights="last", no_spool=True, memory="2MB")


def test_a_source_that_can_be_read_only_once_is_refused():
    with pytest.raises(streamspec.InputError, match="only once"):
        streamspec.estimate(iter([(0, 1)]), no_spool=True)


@pytest.mark.parametrize("view", VIEWS)
def test_positive_updates_show_their_nodes_in_one_replay(view):
    updates = random_updates(5, 200, 20_000, deleted=0)
    options = {"stats": "schatten:4", "matrix": view, "method": "lanczos", "memory": "2MB"}
    source = ScriptedSource(updates)
    (replayed,) = streamspec.estimate(source, no_spool=True, tolerance=0.05, **options)
    (spooled,) = streamspec.estimate(ScriptedSource(updates), tolerance=0.05, **options)
    assert (source.reads, replayed.nnz) == (replayed.passes + 2, None)
    assert_same_answers([replace(replayed, nnz=spooled.nnz)], [spooled])

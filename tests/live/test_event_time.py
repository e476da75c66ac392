"""When a live epoch ends. The wall clock is an argument here, so nothing waits."""

import base64
import json
from contextlib import closing

import pytest

import streamspec
from streamspec._clocks import make_clock
from streamspec._log.events import Epoch
from streamspec._options import Options
from tests.command import records
from tests.live.feeds import RecordLog, singly

NOW, IDLE, DAY = 1e9, 5, 86_400


class Feed:
    def __init__(self, partitions=1, **options):
        self.now, options = NOW, Options(**{"every": "10s"} | options)
        self.clock = make_clock(options, growing=True, wall_clock=lambda: self.now)
        self.source = RecordLog(*[[]] * partitions)

    def send(self, *times, partition=0, at=NOW):
        """The epochs that end once these times have come and the reader has caught up."""
        self.source.partitions[partition] += singly((0, 1, 1, time) for time in times)
        self.now = at
        for chunk in self.source.read(self.clock.position):
            list(self.clock.take(chunk))
        return [event for event in self.clock.caught_up(at) if isinstance(event, Epoch)]


def sizes(epochs):
    return [(epoch.cut.until // 1000, epoch.cut.updates) for epoch in epochs]


@pytest.mark.parametrize("other", [[2], []], ids=["lagging", "never written"])
def test_a_partition_holds_an_epoch_open_until_it_is_idle(other):
    feed = Feed(partitions=2)
    assert not feed.send(*other, partition=1) + feed.send(1, 25)
    assert [end for end, _ in sizes(feed.send(at=NOW + IDLE))] == [10, 20]
    assert not feed.send(at=NOW + 1000), "history must not close by the wall clock"


def test_a_live_feed_that_falls_silent_closes_its_epoch_by_the_wall_clock():
    feed = Feed(grace="2s")
    assert not feed.send(NOW + 1, at=NOW + 1) + feed.send(at=NOW + 11 + IDLE)
    assert sizes(feed.send(at=NOW + 12 + IDLE)) == [(NOW + 10, 1)]
    assert not feed.send(at=NOW + 100)


def test_a_silent_feed_with_a_half_life_has_epochs_until_all_is_gone():
    feed = Feed(half_life="1s")
    feed.send(NOW + 1, NOW + 2, at=NOW + 2)
    assert [end - NOW for end, _ in sizes(feed.send(at=NOW + 100))] == [10, 20, 30]


@pytest.mark.parametrize("quiet", [0, DAY], ids=["busy", "quiet for a day"])
def test_the_wall_clock_closes_no_epoch_while_records_are_held_back(quiet, caplog):
    feed = Feed(window="10s")
    feed.send(NOW - quiet + 1, NOW - quiet + 2, at=NOW - quiet + 2)
    feed.send(at=NOW + 2)
    feed.clock.note_held_back(frozenset([0]))
    assert not [epoch for wait in (3, 20, 40, 59) for epoch in feed.send(at=NOW + wait)]
    assert "producer's clock" not in caplog.text
    feed.clock.note_held_back(frozenset())
    epochs = feed.send(*(NOW + second for second in range(3, 60)), at=NOW + 60)
    assert sizes(epochs)[-4:] == [(NOW + end, 10) for end in (20, 30, 40, 50)]
    assert epochs[-1].late == 0


def test_a_partition_is_idle_again_after_its_held_back_records_are_aborted():
    feed = Feed(partitions=2)
    feed.clock.note_held_back(frozenset([1]))
    assert not feed.send(1, 25) + feed.send(at=NOW + 100)
    feed.clock.note_held_back(frozenset())
    assert [end for end, _ in sizes(feed.send(at=NOW + 100 + IDLE))] == [10, 20]


def test_a_backlog_closes_its_windows_only_as_far_as_a_held_back_partition_has_come():
    clock = make_clock(Options(every="10s", window="10s"), growing=True)
    times = range(1, 50), range(1, 25)
    for chunk in RecordLog(*(singly((0, 1, 1, t) for t in each) for each in times)).read({}):
        list(clock.take(chunk))
    clock.note_held_back(frozenset([1]))
    epochs = [event for event in clock.complete(50) if isinstance(event, Epoch)]
    assert sizes(epochs) == [(10, 18), (20, 20)]


def test_a_silent_live_window_drains():
    feed = Feed(window="20s")
    feed.send(NOW + 1, NOW + 2, at=NOW + 2)
    assert sizes(feed.send(at=NOW + 100)) == [(NOW + 10, 2), (NOW + 20, 2), (NOW + 30, 0)]


def test_an_update_within_the_grace_is_not_late_and_one_after_it_is_rejected():
    feed = Feed(window="10s", grace="3s")
    assert not feed.send(1, 12)
    assert sizes(feed.send(2, 13)) == [(10, 2)]
    (second,) = feed.send(3, 23)
    assert (second.cut.updates, second.late, second.rejected) == (2, 1, 1)


def test_a_late_update_counts_in_the_sliding_windows_that_still_cover_it():
    feed = Feed(window="20s")
    assert sizes(feed.send(1, 12)) == [(10, 1)]
    (second,) = feed.send(2, -1, 22)
    assert (second.cut.updates, second.late, second.rejected) == (3, 2, 1)


@pytest.mark.parametrize("pause", [0, 1, 60])
@pytest.mark.parametrize(
    "times",
    [[1, 2, DAY, 3, 4], [DAY, 1, 2, 3, 4], [1, 2, NOW, 3, 4]],
    ids=["a day ahead", "at the very start", "at the wall clock"],
)
def test_one_time_far_ahead_makes_nothing_late_and_is_counted(times, pause):
    feed = Feed(window="10s")
    for turn, time in enumerate(times):
        assert not feed.send(time, at=NOW + turn * pause) + feed.send(at=NOW + (turn + 1) * pause)
    (epoch,) = feed.send(12, at=NOW + 5 * pause)
    assert (epoch.cut.updates, epoch.late, epoch.early) == (4, 0, 1)


def test_a_quiet_live_feed_does_not_follow_one_clock_that_is_fast():
    feed = Feed(window="10s")
    feed.send(NOW + 1, NOW + 2, NOW + 1800, at=NOW + 2)
    assert not feed.send(at=NOW + 2 + IDLE)


def test_a_shuffled_history_is_published_to_its_end():
    feed = Feed(window="10s")
    epochs = feed.send(*(time * 37 % 500 for time in range(500)), *[0] * 20)
    assert sizes(epochs + feed.send(at=NOW + IDLE))[-1] == (490, 10)


def test_a_burst_far_ahead_or_one_alone_in_its_partition_makes_nothing_late():
    feed = Feed(partitions=2, window="10s")
    assert not feed.send(1, 2, *[DAY] * 10, 3) + feed.send(DAY, partition=1)
    assert not feed.send(at=NOW + IDLE)
    assert sizes(feed.send(4, 12, at=NOW + IDLE)) == [(10, 4)]


@pytest.mark.parametrize(("times", "wait"), [([600], IDLE), ([DAY] * 2, IDLE), ([DAY] * 16, 0)])
def test_a_true_gap_is_believed(times, wait):
    feed = Feed(window="10s")
    assert sizes(feed.send(1, 2, *times) + feed.send(at=NOW + wait))[:2] == [(10, 2), (20, 0)]


def test_bad_records_and_late_updates_become_dead_letters_and_the_feed_goes_on(tmp_path, caplog):
    source = RecordLog([[(0, 1, 1, 1)], b"\xffjunk", [(1, 2, 1, float("nan"))], [(1, 2, 1, 12)]])
    options = {"window": "10s", "dead_letters": tmp_path / "dead.jsonl"}
    with closing(streamspec.run(source, "schatten:2", **options)) as estimates:
        first = next(estimates)
        source.partitions[0] += singly([(7, 8, 2, 3), (1, 2, 1, 25)])
        second = next(estimates)
    assert [(e.updates, e.rejected, e.late) for e in (first, second)] == [(1, 2, 0), (1, 3, 1)]
    assert first.lag == 3
    junk, timeless, late = records(options["dead_letters"].read_text())
    assert (junk["offset"], base64.b64decode(junk["data"])) == (1, b"\xffjunk")
    assert (timeless["offset"], "needs a time" in timeless["cause"]) == (2, True)
    assert (late["offset"], "--grace" in late["cause"]) == (4, True)
    assert json.loads(base64.b64decode(late["data"])) == {
        "src": 7,
        "dst": 8,
        "weight": 2,
        "time": 3,
    }
    assert caplog.text.count("Rejected offset") == 1


def test_a_feed_that_is_nearly_all_rejected_stops_with_a_hint():
    with pytest.raises(streamspec.InputError, match=r"Only 1 of the 100 .* no update.*--fields"):
        next(streamspec.run(RecordLog([b"?"] * 99 + [[(0, 1, 1, 1)]])))


def test_a_run_of_bad_records_does_not_stop_a_sound_feed():
    source = RecordLog([b"?"] * 500 + singly([(0, 1, 1, 1)] * 50), chunk=20)
    with closing(streamspec.run(source, "schatten:2")) as estimates:
        assert next(estimates).rejected == 500


def test_a_job_that_falls_behind_says_so(monkeypatch, caplog):
    monkeypatch.setattr("streamspec._runtime.lag._SECONDS_BEHIND", 0)
    source = RecordLog(singly([(0, 1, 1, 1), (0, 1, 1, 12)]))
    with closing(streamspec.run(source, "schatten:2", every="10s")) as estimates:
        next(estimates)
        source.partitions[0] += singly((0, 1, 1, time) for time in range(20, 65))
        assert [next(estimates).lag for _ in range(4)] == [45, 35, 25, 15]
    assert "--skip-to-newest" in caplog.text


def test_two_times_beyond_the_wall_clock_make_nothing_late():
    feed = Feed(window="10s")
    feed.send(NOW + 1, NOW + 2, *[NOW + 365 * DAY] * 2, at=NOW + 2)
    assert not feed.send(at=NOW + 2 + IDLE)
    (epoch,) = feed.send(NOW + 8, NOW + 12, at=NOW + 12)
    assert (epoch.cut.updates, epoch.late, epoch.early) == (3, 0, 2)


def test_a_feed_that_runs_steadily_behind_the_wall_clock_may_pause():
    feed, delay = Feed(window="10s"), 40
    assert not feed.send(NOW + 1, NOW + 2, at=NOW + 2 + delay) + feed.send(at=NOW + 8 + delay)
    assert not feed.send(NOW + 9, at=NOW + 9 + delay)
    assert sizes(feed.send(at=NOW + 11 + IDLE + delay)) == [(NOW + 10, 3)]

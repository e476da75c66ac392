"""What `change` makes of planted events: whether it alerts, how often, and whom it names."""

import logging
import tracemalloc
from contextlib import closing
from itertools import islice

import numpy as np
import pytest
from scipy import sparse
from scipy.stats import binom

import streamspec
from benchmarks.planted_traffic import KINDS, RING, Epochs, Event, Traffic
from streamspec import InputError, Tracker
from streamspec._options import Options
from streamspec._spool.scratch import Files
from streamspec._store.storage import LocalStorage
from streamspec.contracts import Batch, Derivation, EpochEntries
from streamspec_operators._statistics.change.detector import Change
from streamspec_operators._statistics.change.surprises import SURPRISE, Strongest, Surprises
from tests.monitor.feeds import estimate

NODES, HOUR = 120, 3600
TUMBLING, SLIDING, CUMULATIVE = {"window": "1s"}, {"window": "10s", "every": "1s"}, {"every": "1s"}
SCHEDULES = pytest.mark.parametrize("schedule", [TUMBLING, SLIDING, CUMULATIVE], ids=str)


def traffic(seed=0):
    """Two communities with a few links between them, and a hub."""
    random = np.random.default_rng(seed)
    src, dst = random.integers(NODES // 2, size=(2, 5 * NODES)) + NODES // 2 * (np.arange(600) % 2)
    dst[:30], src[30:60] = random.integers(NODES, size=30), 0
    ends = np.unique(np.sort([src, dst], axis=0)[:, src != dst], axis=1)
    return Traffic(tuple(ends), seed)


def planted(feed, count, events):
    """`events` has a list for each epoch that has any."""
    return [feed.epoch(*events.get(epoch, ())) for epoch in range(count)]


def changes(epochs, period=1, **options):
    source = Epochs(epochs, period)
    return list(streamspec.run(source, ["change"], until_end=True, threads=1, **options))


def alerts(records):
    return [record.epoch for record in records if record.alert]


def named(record):
    return [int(node["id"]) for node in record.nodes]


def write_log(path, epochs, name="host-{}".format):
    lines = (
        f"{name(u)},{name(v)},{count},{time}\n"
        for time, epoch in enumerate(epochs)
        for u, v, count in zip(*epoch, strict=True)
    )
    path.write_text("src,dst,weight,time\n" + "".join(lines))
    return path


@pytest.mark.parametrize(
    "options",
    [TUMBLING, SLIDING, CUMULATIVE, TUMBLING | {"matrix": "raw"}, CUMULATIVE | {"half_life": "3s"}],
    ids=str,
)
def test_each_event_alerts_once_in_its_own_epoch_and_names_its_nodes(options):
    feed = traffic()
    events = {20 + 4 * number: feed.event(kind) for number, kind in enumerate(KINDS)}
    found = changes(planted(feed, 46, {at: [event] for at, event in events.items()}), **options)
    assert alerts(found) == list(events)
    scan, ring, partition, outage = (found[at] for at in events)
    assert named(scan)[0] == events[20].nodes[0]
    assert scan.cause.startswith(f"Node {named(scan)[0]} has ")
    assert len(set(named(ring)[:RING]) & set(events[24].nodes)) >= 0.8 * RING
    assert named(outage)[0] == events[32].nodes[0]
    assert min(scan.tests["appeared"], partition.tests["vanished"], outage.tests["vanished"]) > 1
    for record in found[10:]:
        assert set(record.tests) == {"appeared", "vanished", "volume", "shape", "size"}
        assert record.value == max(record.tests.values())
        assert (record.cause is not None) == record.alert == (record.value > 1)


def test_quiet_epochs_alert_no_more_often_than_the_sensitivity_says():
    found = changes(planted(traffic(1), 200, {}), sensitivity=0.02, **TUMBLING)
    # A detector that just kept its promise would fail this one time in a hundred.
    assert len(alerts(found)) <= binom.isf(0.01, len(found), 0.02)


@pytest.mark.parametrize("how", ["relabelled", "reversed"])
def test_other_peers_alert_although_the_spectrum_is_the_same(how):
    epochs, labels = planted(traffic(), 18, {}), np.random.default_rng(0).permutation(NODES)
    src, dst, counts = epochs[15]
    epochs[15] = (labels[src], labels[dst], counts) if how == "relabelled" else (dst, src, counts)
    found = changes(epochs, matrix="raw", **TUMBLING)
    assert alerts(found) == [15]
    assert found[15].tests["shape"] < 1
    assert "other peers" in found[15].cause


def test_a_flood_on_a_usual_link_is_volume_unless_weights_are_declared_to_be_units():
    feed = traffic()
    link = np.abs(feed.rates - 10).argmin()
    src, dst = feed.src[link], feed.dst[link]
    epochs = planted(feed, 18, {15: [Event("flood", None, ([src], [dst], [300]))]})
    found = changes(epochs, matrix="raw", **TUMBLING)
    assert alerts(found) == [15]
    assert found[15].cause.startswith(f"The traffic from {src} to {dst} rose to 3")
    assert alerts(changes(epochs, matrix="raw", weights="unit", **TUMBLING)) == []


@SCHEDULES
def test_a_period_without_any_traffic_alerts_once(schedule):
    epochs = planted(traffic(), 24, {})
    epochs[20] = tuple(column[:0] for column in epochs[20])
    found = changes(epochs, **schedule)
    assert alerts(found) == [20]
    assert found[20].tests["volume"] > 1


def pairs(counts):
    """For each epoch, that many updates on each of ten links with no node in common."""
    return [(np.arange(10), np.arange(10, 20), np.full(10, count)) for count in counts]


def with_updates(epoch, updates):
    return tuple(map(np.append, epoch, np.transpose(updates)))


def test_a_feed_that_stops_scores_higher_than_one_that_dwindles():
    epochs = pairs([100, 110, 95, 105, 90] * 3)
    dwindled, stopped = (
        changes([*epochs, tuple(column[:links] for column in epochs[0]), epochs[0]], **CUMULATIVE)
        for links in (1, 0)
    )
    assert stopped[15].tests["volume"] > dwindled[15].tests["volume"] > 1


@pytest.mark.parametrize("scanners", [2, 3])
def test_a_few_scanners_are_told_with_their_links_and_without_a_target(scanners):
    epochs = pairs([100, 101] * 4)
    scan = [(50 + scanner, target, 1) for scanner in range(scanners) for target in range(40)]
    last = changes([*epochs, with_updates(epochs[0], scan)], **TUMBLING)[-1]
    leaders = ", ".join(map(str, named(last)[:scanners]))
    assert min(named(last)[:scanners]) == 50
    assert last.cause == (
        f"A group of {scanners} nodes, led by {leaders}, has {len(scan)} new or rare links."
    )


@pytest.mark.parametrize("schedule", [SLIDING, CUMULATIVE], ids=str)
@pytest.mark.parametrize(
    ("targets", "cause"),
    [
        ([1], "The weight from 0 to 1 fell by 700, where it usually moves by 100."),
        ([1, 2, 3, 4, 5, 6], "Node 0 has far larger deletions than usual on 6 links."),
    ],
)
def test_a_deletion_is_not_told_as_more_traffic(schedule, targets, cause):
    epochs = [(np.zeros(6, int), np.arange(1, 7), np.full(6, 100)) for _ in range(10)]
    epochs = [with_updates(each, [(8, 9, 100 + at % 2)]) for at, each in enumerate(epochs)]
    epochs[9] = with_updates(epochs[9], [(0, target, -800) for target in targets])
    assert changes(epochs, matrix="raw", **schedule)[9].cause == cause


def test_a_single_epoch_says_how_to_get_more():
    (once,) = streamspec.estimate([(1, 2)], "change")
    assert (once.status, once.alert) == ("undefined", False)
    assert "use `run` with --window or --every" in once.reason
    with Tracker("change") as tracker:
        tracker.update([(1, 2)])
        assert "still learning" in tracker.estimate()[0].reason


@SCHEDULES
def test_a_lasting_change_alerts_three_times_and_hides_no_other(schedule):
    feed = traffic()
    partition, scan = feed.event("partition"), feed.event("scan")
    events = {epoch: [partition] for epoch in range(20, 60)} | {27: [partition, scan]}
    found = changes(planted(feed, 60, events), **schedule)
    assert alerts(found) == [20, 21, 22, 27]
    assert found[23].reason == "an earlier change goes on"
    assert named(found[27])[0] == scan.nodes[0]
    assert found[-1].value < 0.99


@SCHEDULES
def test_a_long_silence_is_told_until_it_ends_and_its_end_is_no_alert(schedule):
    epochs = planted(traffic(), 36, {})
    epochs[20:32] = [tuple(column[:0] for column in epochs[20])] * 12
    found = changes(epochs, **schedule)
    assert alerts(found) == [20]
    assert found[20].cause.startswith("The total traffic fell to 0,")
    silent = [each.epoch for each in found if "still no traffic" in (each.reason or "")]
    assert silent == list(range(21, 32))


def test_a_lasting_scan_does_not_hide_another_of_the_same_nodes():
    targets = np.arange(20, 100)
    first, second = (
        Event("scan", None, (np.full(80, node), targets, np.ones(80, int))) for node in (500, 501)
    )
    events = {epoch: [first] for epoch in range(20, 28)} | {25: [first, second]}
    found = changes(planted(traffic(), 28, events), **TUMBLING)
    assert found[25].tests["appeared"] > 1 > found[26].tests["appeared"]
    assert named(found[25])[0] == 501


def test_a_long_incident_ends_quietly_and_alerts_when_it_comes_again():
    ring = (feed := traffic()).event("ring")
    found = changes(planted(feed, 42, {at: [ring] for at in (*range(20, 30), 40)}), **TUMBLING)
    assert set(alerts(found)) - {30} == {20, 21, 22, 40}
    assert max(found[30].tests[name] for name in ("appeared", "vanished")) < 1


@pytest.mark.parametrize("snapshots", [False, True])
def test_nine_cuts_and_mends_of_a_still_topology_give_nine_alerts(snapshots):
    feed = traffic()
    bridge, ones = feed.event("partition").lost, np.ones(len(feed.src), int)
    weights = np.array([ones - bridge * (epoch // 6 % 2) for epoch in range(60)])
    if not snapshots:
        weights = np.diff(weights, axis=0, prepend=0)
    epochs = [(feed.src[each != 0], feed.dst[each != 0], each[each != 0]) for each in weights]
    found = changes(epochs, **TUMBLING if snapshots else CUMULATIVE)
    assert alerts(found) == list(range(6, 60, 6))
    assert all(found[epoch].tests["vanished"] > 1 for epoch in range(6, 60, 12))
    assert all(found[epoch].tests["appeared"] > 1 for epoch in range(12, 60, 12))


@pytest.mark.parametrize("schedule", [TUMBLING, CUMULATIVE], ids=str)
def test_traffic_that_comes_in_batches_becomes_usual(schedule):
    random, none = np.random.default_rng(0), (np.empty(0, int),) * 3
    batches = [(*random.integers(NODES, size=(2, 150)), np.ones(150)) for _ in range(24)]
    epochs = [each for batch in batches for each in (batch, *[none] * 4)]
    epochs.append((np.zeros(NODES), np.arange(NODES), np.ones(NODES)))
    found = alerts(changes(epochs, **schedule))
    assert [epoch for epoch in found if epoch > 7 * 5] == [24 * 5]


def nights(days, noon=None):
    """Epochs of two hours with a smooth day and night, and a job from 02:00."""
    job = (feed := traffic()).event("scan")
    job.added = (*job.added[:2], 5 * job.added[2])
    return job, [
        feed.epoch(*[job] * (at % 12 == 1 or at == noon), level=1 - 0.5 * np.cos(at * np.pi / 6))
        for at in range(12 * days)
    ]


def test_with_a_season_a_nightly_job_is_usual_at_night_only():
    job, epochs = nights(7, noon := 5 * 12 + 6)
    found = changes(epochs, 2 * HOUR, window="2h", season="1d")
    assert [epoch for epoch in alerts(found) if epoch >= 3 * 12] == [noon]
    assert named(found[noon])[0] == job.nodes[0]


def test_with_a_season_the_traffic_of_noon_is_unusual_at_midnight():
    _, epochs = nights(6)
    epochs[59:61] = epochs[54], epochs[53]
    found = changes(epochs, 2 * HOUR, window="2h", season="1d")
    assert found[59].tests["volume"] > 1


def test_alerts_that_recur_daily_suggest_a_season_once(caplog):
    found = changes(nights(6)[1], 2 * HOUR, window="2h")
    assert "give --season 1d" in found[5 * 12 + 1].reason
    assert caplog.text.count("--season") == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [({"every": 100}, "event time"), ({"every": "1d"}, "two epochs"), ({}, "event time")],
)
def test_a_season_that_cannot_work_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        streamspec.run([], "change", season="1d", **options)


def test_a_restart_may_add_change_or_drop_the_season(tmp_path):
    log = write_log(
        tmp_path / "log.csv", planted(feed := traffic(), 21, {18: [feed.event("scan")]})
    )
    options = TUMBLING | {"until_end": True, "threads": 1, "state": tmp_path / "state"}
    found = {}
    for count, season in (6, None), (6, "4s"), (4, "3s"), (None, None):
        with closing(streamspec.run(log, ["change"], season=season, **options)) as job:
            found |= {record.epoch: record for record in islice(job, count)}
    assert alerts(found.values()) == [18]


def test_a_tracker_names_the_scanner():
    scan = (feed := traffic()).event("scan")
    with Tracker("change", threads=1) as tracker:
        found = []
        for src, dst, counts in planted(feed, 16, {14: [scan]}):
            tracker.update(
                [(f"n{u}", f"n{v}", c) for u, v, c in zip(src, dst, counts, strict=True)]
            )
            found += tracker.estimate()
        found += tracker.estimate()
    assert alerts(found) == [14]
    assert found[14].nodes[0]["id"] == f"n{scan.nodes[0]}"


def test_a_silent_node_keeps_its_name_which_is_tamed_in_the_sentence(tmp_path):
    outage, hub = (feed := traffic()).event("outage"), "\x9b2J\u202e\u2028" + "x" * 100
    name = lambda node: hub if node == outage.nodes[0] else f"host-{node}"  # noqa: E731
    log = write_log(tmp_path / "log.csv", planted(feed, 18, {14: [outage], 15: [outage]}), name)
    found = list(streamspec.run(log, ["change"], until_end=True, **TUMBLING))
    assert found[15].nodes[0]["id"] == hub
    assert found[15].cause.isprintable()
    assert 50 < found[15].cause.count("x") < 60


def verdicts(records):
    return [(r.epoch, r.value, r.tests, r.cause, r.nodes, r.reason) for r in records]


@pytest.mark.parametrize(
    "options", [TUMBLING | {"season": "4s"}, SLIDING, CUMULATIVE | {"memory": "1MB"}], ids=str
)
def test_restarts_change_no_score_or_name(tmp_path, options):
    ring, outage = (feed := traffic()).event("ring"), feed.event("outage")
    events = {at: [ring] for at in range(10, 16)} | {18: [outage]}
    log = write_log(tmp_path / "log.csv", planted(feed, 21, events))
    options = options | {"until_end": True, "threads": 1, "tolerance": 0.1}
    whole, restarted = list(streamspec.run(log, ["change"], **options)), {}
    for count in 4, 8, 3, 5, None:
        with closing(streamspec.run(log, ["change"], state=tmp_path / "state", **options)) as job:
            restarted |= {record.epoch: record for record in islice(job, count)}
    assert {10, 18} <= set(alerts(whole))
    assert verdicts(restarted.values()) == verdicts(whole)


def test_a_damaged_baseline_is_learnt_again(tmp_path, caplog):
    scan = (feed := traffic()).event("scan")
    log = write_log(tmp_path / "log.csv", planted(feed, 28, {26: [scan]}))
    options = TUMBLING | {"until_end": True, "state": tmp_path / "state", "memory": "1MB"}
    with closing(streamspec.run(log, ["change"], tolerance=0.1, **options)) as job:
        list(islice(job, 8))
    for path in (tmp_path / "state/spool").iterdir():
        path.write_bytes(b"")
    assert alerts(streamspec.run(log, ["change"], tolerance=0.1, **options)) == [26]
    assert "The stored arrays of change are damaged" in caplog.text


def test_without_a_spool_it_says_once_what_it_cannot_test(tmp_path, caplog):
    log = write_log(tmp_path / "log.csv", planted(traffic(), 8, {}))
    with caplog.at_level(logging.WARNING):
        *_, last = streamspec.run(log, ["change"], until_end=True, no_spool=True, **CUMULATIVE)
    assert set(last.tests) == {"shape", "size"}
    assert caplog.text.count("drop --no-spool") == 1


@pytest.mark.parametrize("undirected", [False, True])
def test_the_focus_is_the_leading_singular_value_and_vectors(undirected):
    random = np.random.default_rng(0)
    matrix = sparse.random(60, 60, 0.05, random_state=random).toarray()
    matrix[:12, :12] += 3
    matrix = np.triu(matrix, 1).astype(np.float32) if undirected else matrix.astype(np.float32)
    links = np.zeros(np.count_nonzero(matrix), SURPRISE)
    links["src"], links["dst"] = matrix.nonzero()
    links["surprise"] = matrix[matrix != 0]
    surprises = Surprises(links, 0.0, 0, 1.0, undirected)
    left, values, right = np.linalg.svd(np.sqrt(matrix + matrix.T * undirected, dtype=float))
    shares = (left[:, 0] ** 2 + right[0] ** 2) / 2
    assert surprises.focus().strength == pytest.approx(values[0] ** 2)
    assert surprises.focus().shares == pytest.approx(shares[surprises.ids], abs=1e-9)


@pytest.mark.parametrize("block", [1, 7, 500])
def test_the_strongest_surprises_do_not_depend_on_the_blocks(block):
    links = np.zeros(500, SURPRISE)
    links["src"], links["priority"] = np.arange(500), np.random.default_rng(0).integers(1, 9, 500)
    strongest = Strongest(100 * 4 * SURPRISE.itemsize)
    for start in range(0, 500, block):
        part = links[start : start + block]
        strongest.add(part[part["priority"] > strongest.bar])
    first = np.argsort(-links["priority"], kind="stable")[:100]
    assert strongest.result()["src"].tolist() == sorted(first)


def test_the_local_tests_find_a_scan_in_far_less_memory_than_the_edges_take():
    edges, memory = 300_000, 4 << 20
    keys = np.unique(np.random.default_rng(0).integers(20_000**2, size=edges))
    scan = (feed := Traffic(np.divmod(keys, 20_000), 0)).event("scan")
    change, storage = Change(), LocalStorage(Files(), memory)
    for epoch in range(9):
        src, dst, counts = feed.epoch(*[scan] * (epoch == 8))
        matrix = sparse.csr_matrix((counts, (src, dst))).tocoo()
        batch = Batch(*(ids.astype(np.uint64) for ids in matrix.coords), matrix.data.astype(float))
        batches = [batch[at : at + 1000] for at in range(0, len(batch), 1000)]
        given = Derivation(
            estimates={"density": estimate(epoch, "density", rows=20_000, cols=20_000)},
            options=Options(memory=memory).by_keyword(),
            entries=EpochEntries(batches=batches.__iter__, undirected=False, cumulative=False),
            storage=storage,
        )
        if epoch == 8:  # The compiler has run by now.
            tracemalloc.start()
        answer = change.derive(given)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert answer.nodes[0][0] == scan.nodes[0]
    assert peak < memory / 2 < 8 * edges

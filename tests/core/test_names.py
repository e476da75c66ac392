"""Records name nodes as the feed spelled them."""

import json
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamspec
from streamspec import _plugins
from streamspec._options import Options
from streamspec._spool.name_table import NameTable
from streamspec._spool.scratch import Files
from streamspec.contracts import Names, node_ids
from tests.command import checkpoint_of
from tests.naming import NAMING, Departed, Members, listed

EDGES = [("ann", "7"), ("007", "Zoë"), ("-3", "ann"), (str(2**63 + 5), str(2**64 - 1)), ("0", "7")]
NODES = {node for edge in EDGES for node in edge}


@pytest.fixture(autouse=True)
def statistics(monkeypatch):
    for name, kind in {"members": Members, "departed": Departed}.items():
        monkeypatch.setitem(_plugins.statistics(), name, kind)


def members(source, **options):
    return listed(streamspec.estimate(source, "members", **NAMING, **options)[0])


def written(folder, text):
    (path := folder / "feed").write_text(text)
    return path


def parquet(folder):
    pq.write_table(pa.table(pd.DataFrame(EDGES, columns=["src", "dst"])), folder / "feed")
    return folder / "feed"


def as_json(folder, shape):
    return written(folder, "".join(json.dumps(shape(*edge)) + "\n" for edge in EDGES))


SOURCES = {
    "text": lambda folder: written(folder, "".join(f"{a} {b}\n" for a, b in EDGES)),
    "padded csv": lambda f: written(f, "src,dst\n" + "".join(f'" {a}",{b} \n' for a, b in EDGES)),
    "networkx text": lambda folder: written(folder, "".join(f"{a} {b} {{}}\n" for a, b in EDGES)),
    "json": lambda folder: as_json(folder, lambda a, b: {"src": a, "dst": b}),
    "change events": lambda folder: as_json(
        folder,
        lambda a, b: {"op": "c", "before": None, "after": {"src": a, "dst": b}, "ts_ms": 1e12},
    ),
    "parquet": parquet,
    "tuples": lambda _: [(-3, "ann"), (0, 7), *EDGES],
    "frame": lambda _: pd.DataFrame(EDGES, columns=["src", "dst"]).astype("category"),
    "graph": lambda _: nx.DiGraph(EDGES),
}


@pytest.mark.parametrize("bipartite", [False, True])
@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_its_names(kind, bipartite, tmp_path):
    found = members(SOURCES[kind](tmp_path), bipartite=bipartite)
    sides = [*{a for a, _ in EDGES}, *{b for _, b in EDGES}]
    assert found == sorted(sides if bipartite else NODES)


def test_labels_of_matrices_and_graphs_are_names(tmp_path):
    labels = ["ann", "bob", "cy"]
    frame = pd.DataFrame(1.5 - 1.5 * np.eye(3), labels, labels)
    assert members(frame) == members(written(tmp_path, frame.to_csv())) == labels
    assert members(nx.grid_2d_graph(1, 2)) == ["(0, 0)", "(0, 1)"]
    assert members(written(tmp_path, "% bip unweighted\n1 1\n1 2\n")) == ["1", "1", "2"]


def test_joined_long_and_undecodable_names(tmp_path):
    path = written(tmp_path, "host,port,peer\na,80,b\n")
    assert members(path, fields="src=host+port,dst=peer") == ["a+80", "b"]
    assert members([("x" * 5000, b"\xff!")]) == ["\\xff!", "x" * 1000]


def test_names_are_not_gathered_unless_a_statistic_needs_them():
    def names(**options):
        return next(_plugins.open_source(EDGES, Options(**options)).read({})).batch.names

    assert names() is None
    assert names(keeps_names=True) is not None
    assert streamspec.estimate(EDGES, "schatten:2")[0].nodes is None


def test_a_tracker_names_nodes_for_a_statistic_that_is_asked_for_later():
    with streamspec.Tracker(**NAMING, stats="rows") as tracker:
        tracker.update(EDGES[:2])
        tracker.update([(*edge, 2.0) for edge in EDGES[2:]])
        assert listed(tracker.estimate("members")[0]) == sorted(NODES)


def churn(count):
    return [(f"host-{i}", f"host-{i + 1}", 1.0, i) for i in range(count)]


@pytest.mark.parametrize("no_spool", [False, True])
def test_names_last_while_a_window_or_a_history_holds_them(no_spool, tmp_path):
    """The small memory makes for short chunks and many sweeps."""
    job = {"every": "500s", "window": "20s", "until_end": True, "memory": "1MB", **NAMING}
    job |= {"state": tmp_path, "no_spool": no_spool, "grace": "0s"}
    feed, stats = churn(6000), ["members", "departed"]
    found = [e for end in (2500, 4000, 6000) for e in streamspec.run(feed[:end], stats, **job)]
    for present, departed in zip(found[::2], found[1::2], strict=True):
        end = present.window_end // 1000
        assert listed(present) == sorted(f"host-{i}" for i in range(end - 20, end + 1))
        assert listed(departed) == sorted(f"host-{i}" for i in range(480, 501))
    assert len(found) == 24


def test_the_history_of_each_group_keeps_its_names():
    feed = [(f"{t % 2}-{t}", f"{t % 2}-{t}'", t, t % 2) for t in range(4000)]
    job = {"every": "1000s", "window": "2s", "until_end": True, "memory": "1MB", **NAMING}
    job |= {"columns": "src,dst,time,tenant", "group_by": "tenant"}
    *_, even, odd = streamspec.run(feed, "departed", **job)
    assert (listed(even), listed(odd)) == (["0-998", "0-998'"], ["1-999", "1-999'"])


def test_the_table_follows_the_live_nodes(tmp_path):
    job = {"every": 500, "window": 20, "until_end": True, "memory": "1MB", **NAMING}
    assert len(list(streamspec.run(churn(20_000), "members", state=tmp_path, **job))) == 40
    saved = checkpoint_of(tmp_path)["names"]
    assert 0 < sum(run["index"]["length"] for run in saved["runs"]) < 3000
    assert len(list((tmp_path / "spool").iterdir())) < 12


def test_damaged_names_are_read_again_and_missing_ones_are_learned(tmp_path, caplog):
    job = {"every": 1, "until_end": True, "state": tmp_path, **NAMING}
    feed = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "e")]
    list(streamspec.run(iter(feed[:1]), "rows", **job))
    (second,) = streamspec.run(iter(feed[1:2]), "members", **job)
    assert listed(second) == [str(node_ids(["a"])[0]), "b", "c"]
    saved = checkpoint_of(tmp_path)["names"]
    (tmp_path / "spool" / saved["runs"][0]["text"]["name"]).write_text("??")
    assert listed(list(streamspec.run(feed, "members", **job))[-1]) == list("abcde")
    assert "names of the nodes are damaged" in caplog.text


@pytest.mark.parametrize("memory", [20_000, 20_000_000])
def test_the_table_agrees_with_a_dictionary(memory):
    rng, table = np.random.default_rng(0), NameTable(memory, Files())
    texts = np.array(["n" * rng.integers(1, 90) + str(i) for i in range(8000)])
    ids, known = node_ids(texts), np.zeros(len(texts), bool)
    for _ in range(12):
        for _ in range(5):
            node_ids(texts[some := rng.integers(len(texts), size=400)], names := Names())
            table.add(names)
            known[some] = True
        before, live = len(table), rng.random(len(texts)) < 0.2
        table.sweep(lambda live=live: np.array_split(ids[live].astype(np.int64), 3))
        if len(table) != before:
            live[some] = True
            known &= live
            assert len(table) == known.sum()
        assert table.spell(ids.astype(np.int64)) == np.where(known, texts, ids.astype(str)).tolist()
    assert known.sum() < 4000


def test_a_record_lists_fifty_nodes_in_the_order_of_the_answer():
    (found,) = streamspec.estimate(churn(80), "members", **NAMING)
    assert [node["score"] for node in found.nodes] == list(range(81, 31, -1))
    assert json.loads(json.dumps(replace(found, seconds=0).to_dict()))["nodes"] == found.nodes

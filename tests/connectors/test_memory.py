import subprocess
import sys
import threading
from collections import namedtuple
from datetime import UTC, date, datetime
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse as sp

import streamspec
from streamspec.contracts import Batch, InputError, ReadOptions, StreamspecError, node_ids
from streamspec_connectors._memory import MemoryConnector

SMALL = 2048  # Four updates a chunk.


def source_of(data, **options):
    return MemoryConnector().source(data, ReadOptions(memory=SMALL, **options))


def read(data, **options):
    source = source_of(data, **options)
    return Batch.concatenate([chunk.batch for chunk in source.read({})]), source.describe()


def dense(batch, description):
    matrix = np.zeros(description.shape)
    np.add.at(matrix, (batch.src, batch.dst), batch.weight)
    return matrix + np.tril(matrix, -1).T if description.mirrored else matrix


@pytest.mark.parametrize(
    "form", [np.array, sp.csr_array, sp.csc_matrix, sp.coo_array, sp.lil_array, sp.dok_array]
)
def test_a_matrix_gives_its_entries_and_only_a_symmetric_one_is_mirrored(form):
    wide = sp.random_array((7, 9), density=0.4, random_state=np.random.default_rng(1)).toarray()
    square = wide[:, :7]
    for matrix, mirrored in (wide, False), (square, False), (square + square.T, True):
        batch, description = read(form(matrix))
        assert (description.graph, description.mirrored) == (False, mirrored)
        np.testing.assert_array_equal(dense(batch, description), matrix)


def test_repeated_sparse_entries_add_up_and_the_callers_matrix_is_untouched():
    matrix = sp.csr_array(([1.0, 2.0, 3.0], [1, 1, 0], [0, 2, 3]), shape=(2, 2))
    assert dense(*read(matrix)).tolist() == [[0, 3], [3, 0]]
    assert matrix.data.tolist() == [1, 2, 3]


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("value", [np.nan, np.inf, 1j])
def test_an_entry_that_is_not_finite_and_real_is_refused_with_its_place(form, value):
    with pytest.raises(InputError, match="Row 2, column 1"):
        read(form(np.array([[1, 0], [0, 1], [0, value]])))


@pytest.mark.parametrize("form", [pd.DataFrame, pa.table, pa.record_batch])
def test_table_columns_are_found_by_name_then_by_position(form):
    batch, description = read(form({"Weight": [0.5], "Target": ["b"], "Source": [7]}))
    assert (*batch.src, *batch.dst, *batch.weight) == (7, *node_ids(["b"]), 0.5)
    assert description.weighted
    batch, description = read(form({"a": [1], "b": [2]}))
    assert (*batch.src, *batch.dst, description.weighted) == (1, 2, False)
    batch, _ = read(form({"src": [1], "dst": [2], "x": [3]}), columns=("dst", "src", "weight"))
    assert (*batch.src, *batch.dst, *batch.weight) == (2, 1, 3)


@pytest.mark.parametrize("form", [pd.DataFrame, pa.table])
def test_a_datetime_column_is_the_time_whatever_its_name(form):
    when = datetime(2024, 1, 31, 12, 0, 0, 500_000, UTC)
    batch, description = read(form({"a": [1], "b": [2], "sent": [when]}), time_unit=1e-3)
    assert batch.time.tolist() == [when.timestamp()]
    assert not description.weighted


def test_a_column_without_a_role_is_not_ignored_silently(caplog):
    read(pd.DataFrame({"src": [1], "dst": [2], "strength": [3.0]}))
    assert "strength" in caplog.text


def test_pandas_columns_may_be_mixed_categorical_or_nullable():
    frame = pd.DataFrame(
        {
            "src": [7, "7", 2**64 - 1],
            "dst": pd.Categorical(["x", "y", "x"]),
            "weight": pd.array([1, 2, 3], "Int64"),
        }
    )
    batch, _ = read(frame)
    assert batch.src.tolist() == [7, 7, 2**64 - 1]
    assert batch.dst.tolist() == node_ids(["x", "y", "x"]).tolist()
    assert batch.weight.tolist() == [1, 2, 3]


@pytest.mark.parametrize("form", [list, iter, pd.DataFrame])
@pytest.mark.parametrize(
    "bad", [(1, 2, np.nan), (1, 2, np.inf), (1, 2, "3"), (1, None, 1.0), (1.5, 2, 1.0)]
)
def test_a_bad_value_is_refused_with_its_row(form, bad):
    with pytest.raises(InputError, match="Row 6"):
        read(form([(1, 2, 1.0)] * 6 + [bad, (1, 2, 1.0)]))


@pytest.mark.parametrize("bad", [(1, 2, 1j), "ab", 5, (1,), (1, 2, 3, 4, 5), {1: 2, 3: 4}])
def test_a_row_that_is_no_update_is_refused_with_its_number(bad):
    with pytest.raises(InputError, match="Row 1"):
        read([(1, 2, 3), bad])


def test_an_array_is_a_table_when_its_columns_have_names():
    batch, description = read(np.array([[1, 2], [3, 4]]), columns=("src", "dst"))
    assert (batch.dst.tolist(), description.graph) == ([2, 4], True)
    batch, _ = read(np.array([(1, 2)], [("dst", int), ("src", int)]))
    assert batch.src.tolist() == [2]


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_a_graph_gives_the_adjacency_matrix_of_networkx(kind):
    graph = kind()
    graph.add_nodes_from([(0, 0), "7", 7, frozenset("x"), "alone"])
    graph.add_edges_from([((0, 0), "7"), ("7", 7), ("7", 7), (7, 7), (7, frozenset("x"))])
    graph.add_edge(7, (0, 0), weight=2.5)
    np.testing.assert_array_equal(dense(*read(graph)), nx.to_numpy_array(graph))


def test_a_plain_graph_keeps_its_ids_and_has_no_weights():
    batch, description = read(nx.Graph([(30, 10)]))
    assert (*batch.src, *batch.dst, description.weighted) == (30, 10, False)
    assert len(read(nx.Graph([(30, 10)]).edges)[0]) == 1


def test_weights_that_appear_late_count_in_a_list_and_stop_a_generator():
    rows = [(1, 2)] * 9 + [(2, 3, 0.5)]
    batch, description = read(rows)
    assert description.weighted
    assert batch.weight.tolist() == [1] * 9 + [0.5]
    assert not read(rows[:9])[1].weighted
    with pytest.raises(InputError, match=r"Row 9.*columns="):
        read(iter(rows))


def test_times_in_tuples_may_be_numbers_dates_or_absent():
    times = [86_400_000, date(1970, 1, 2), datetime(1970, 1, 2), np.datetime64("1970-01-02"), None]
    batch, _ = read([(1, 2, 1, time) for time in times], time_unit=1e-3)
    np.testing.assert_array_equal(batch.time, [86400] * 4 + [np.nan])


def test_named_tuples_are_read_by_name():
    batch, description = read([namedtuple("Edge", "dst src time")(1, 2, 30)])
    assert (*batch.src, *batch.time, description.weighted) == (2, 30, False)


def test_any_range_of_a_list_can_be_read_again_but_a_generator_is_read_once():
    rows = [(i, i + 1) for i in range(20)]
    source = source_of(rows)
    chunks = list(source.read({0: 3}, {0: 14}))
    assert np.concatenate([c.batch.src for c in chunks]).tolist() == list(range(3, 14))
    assert (chunks[0].start, chunks[-1].end) == (3, 14)
    assert source.replayable
    assert not source_of(iter(rows)).replayable
    del rows[10:]
    with pytest.raises(StreamspecError, match="10 to 14"):
        list(source.read({0: 3}, {0: 14}))


def test_a_followed_generator_hands_on_each_update_before_the_next_exists():
    seen = threading.Event()

    def slow():
        yield 1, 2
        seen.wait()
        yield 3, 4
        raise KeyError("the caller's own")

    chunks = source_of(slow(), follow=True).read({})
    assert next(chunks).batch.src.tolist() == [1]
    seen.set()
    assert next(chunks).batch.src.tolist() == [3]
    with pytest.raises(KeyError):
        next(chunks)


@pytest.mark.parametrize("other", ["edges.txt", Path("edges.txt"), 5, {(1, 2): 0.5}])
def test_other_objects_are_left_to_other_connectors(other):
    assert source_of(other) is None


def test_a_list_of_tuples_needs_no_networkx():
    code = (
        "import sys; from streamspec_connectors._memory import *;"
        "MemoryConnector().source([(1, 2)], ReadOptions());"
        "assert not {'pandas', 'networkx'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("row", [[0, 0], np.zeros(2, int)], ids=["list", "array"])
def test_a_generator_may_fill_the_same_row_again(row):
    def path():
        for node in range(5):
            row[:] = node, node + 1
            yield row

    assert streamspec.estimate(path(), "components")[0].rows == 6


def test_masked_edges_are_refused():
    with pytest.raises(InputError, match="masked entries"):
        streamspec.estimate(np.ma.masked_equal([[1, 2], [2, 3], [3, 4]], 4), columns="src,dst")

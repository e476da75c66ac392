"""Formats that are read in memory, METIS, and a third party's format."""

import gzip
import json
import re
import struct
import tomllib
from pathlib import Path

import msgpack
import networkx as nx
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse as sp

import streamspec
from streamspec import InputError
from streamspec_connectors._files.formats import array_files, detect, graph_files
from tests.connectors.writers import ADJACENCY, GRAPH_FORMATS, written


@pytest.fixture
def norm(tmp_path):
    def norm(content, matrix="adjacency", **options):
        (path := tmp_path / "nameless").write_bytes(content)
        [result] = streamspec.estimate(path, ["schatten:1"], matrix=matrix, threads=1, **options)
        return result.rows, result.value

    return norm


def exact(matrix):
    return len(matrix), pytest.approx(np.linalg.norm(matrix, "nuc"))


@pytest.mark.parametrize("name", GRAPH_FORMATS)
def test_each_format_gives_the_graph_with_its_isolated_node(norm, name):
    content = GRAPH_FORMATS[name](ADJACENCY)
    assert norm(content) == norm(gzip.compress(content)) == exact(ADJACENCY)


@pytest.mark.parametrize("name", sorted(GRAPH_FORMATS.keys() - {"Pajek", "labelled"}))
def test_a_file_that_is_cut_short_is_refused(norm, name):
    content = GRAPH_FORMATS[name](ADJACENCY)
    with pytest.raises(InputError, match="nameless"):
        norm(content[: len(content) * 3 // 4])


def test_harwell_boeing_may_be_symmetric_with_touching_numbers(norm):
    content = (
        b"title\n 3 1 1 1 0\nRSA 2 2 3 0\n"
        b"(3I1) (3I1) (1P,3D8.1)\n134\n122\n-1.0D+00-2.0D+00-3.0D+00\n"
    )
    assert norm(content, "raw") == exact([[-1, -2], [-2, -3]])


def test_pajek_may_lack_vertex_lines_and_list_neighbours(norm):
    content = (
        b"% remark\r\n*Vertices 4\r\n*Arcs\r\n*Edgeslist\r\n1 2 3\r\n*Edges\r\n2 3 5 c Blue\r\n"
    )
    assert norm(content) == exact([[0, 1, 1, 0], [1, 0, 5, 0], [1, 5, 0, 0], [0, 0, 0, 0]])


def test_gml_may_repeat_an_edge_and_call_its_weight_value(norm):
    edge = b"edge [ source 0 target 1 value 2 cost 7 ]\n"
    content = b'Creator "x"\ngraph\n[\nnode [ id 0 ] node [ id 1 ]\n' + edge * 2 + b"]\n"
    assert norm(content) == exact([[0, 4], [4, 0]])
    assert norm(content, fields="weight=cost") == exact([[0, 14], [14, 0]])


def test_a_mat_file_of_several_matrices_asks_for_one(norm):
    content = written(scipy.io.savemat, {"B": np.eye(2), "C": np.eye(3), "n": 3})
    with pytest.raises(InputError, match="--fields variable=B"):
        norm(content)
    assert norm(content, "raw", fields="variable=B") == exact(np.eye(2))
    nested = written(scipy.io.savemat, {"Problem": {"A": sp.eye_array(3).tocsc(), "b": np.eye(2)}})
    assert norm(nested, "raw") == exact(np.eye(3))


def test_a_mat_file_that_crashes_scipy_is_refused(norm):
    content = bytearray(written(scipy.io.savemat, {"A": np.eye(2)}))
    content[-40:-38] = b"\x0e\0"  # The entries claim to be a nested matrix.
    with pytest.raises(InputError, match="damaged"):
        norm(bytes(content))


def test_a_sheet_is_read_as_its_csv(norm, caplog):
    book = openpyxl.Workbook()
    for row in ["Calls"], [], ["From", "To", "Weight"], [1.0, "b, c", 2.5]:
        book.active.append(row)
    book.create_sheet("More").append([1, 2, 7])
    content = written(book.save)
    assert norm(content) == exact([[0, 2.5], [2.5, 0]])
    assert "--fields sheet=More" in caplog.text
    assert norm(content, fields="sheet=More") == exact([[0, 7], [7, 0]])


@pytest.mark.parametrize("edges", [[[0, 1, 7], [1, 7, 0]], [[0, 1], [1, 7], [7, 0]]])
def test_an_npy_array_of_edges_is_a_graph(norm, edges):
    assert norm(written(np.save, np.array(edges))) == exact(1 - np.eye(3))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (written(np.save, np.array([{}], object)), "pickled"),
        (b'<!DOCTYPE a []><graphml><!ENTITY a "b"></graphml>', "entities"),
        (b"*Vertices 999999999999\n", "the limit for Pajek"),
        (b"*Vertices 2\n*Edges\n1 3\n", "from 1 to 2"),
        (b"3 2 1\n2 5\n1 6 3 1\n2 1\n", "alike from both its ends"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(norm, content, message):
    with pytest.raises(InputError, match=message):
        norm(content)


def test_a_format_in_memory_is_held_to_its_limit(norm, monkeypatch):
    monkeypatch.setattr(graph_files, "LARGEST_GRAPH_FILE", 100)
    monkeypatch.setattr(array_files, "LARGEST_ARRAY_FILE", 1000)
    packed = written(scipy.io.savemat, {"A": np.zeros((99, 99))}, do_compression=True)
    for content in written(lambda file: nx.write_gml(nx.path_graph(9), file)), packed:
        with pytest.raises(InputError, match="read in memory"):
            norm(content)


def test_the_manuals_format_gets_compression_globs_and_filters(tmp_path, monkeypatch, request):
    page = (Path(__file__).parents[2] / "docs" / "formats.md").read_text()
    project, code = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)
    (tmp_path / "my_format.py").write_text(code)
    (info := tmp_path / "my_format-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: my-format\nVersion: 1\n")
    [(group, entries)] = tomllib.loads(project)["project"]["entry-points"].items()
    (info / "entry_points.txt").write_text(f"[{group}]\npairs = {entries['pairs']}\n")
    monkeypatch.syspath_prepend(tmp_path)
    detect._whole_formats.cache_clear()
    request.addfinalizer(detect._whole_formats.cache_clear)
    for part in 1, 2:
        content = b"PAIRS\0" + struct.pack("<IIII", part, part + 1, 9, 8)
        (tmp_path / f"{part}.bin").write_bytes(gzip.compress(content))
    [result] = streamspec.estimate(str(tmp_path / "*.bin"), ["schatten:2"], where="src!=9")
    assert (result.rows, result.value) == (3, pytest.approx(5**0.5))


@pytest.mark.parametrize("dump", [json.dumps, msgpack.packb])
def test_the_sample_of_records_does_not_depend_on_the_memory(read_file, dump):
    days = ["01/02/2024"] * 9 + ["13/02/2024"]  # Only the last shows that the day comes first.
    records = [{"src": 1, "dst": 2, "time": day, "note": "x" * 300} for day in days]
    batch, _ = read_file(dump(records), memory=1 << 16)
    assert batch.time.tolist() == [1706745600] * 9 + [1707782400]

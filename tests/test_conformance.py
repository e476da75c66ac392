"""Every built-in plugin passes the public conformance checks."""

import gzip

import numpy as np
import pyarrow as pa
import pytest
from scipy import sparse

from streamspec import _plugins
from streamspec.conformance import check_connector, check_operator
from tests.command import run

EDGES = np.random.default_rng(0).integers(5000, size=(60_000, 2))
TEXT = "".join(f"{u} {v} 0.5\n" for u, v in EDGES)


@pytest.mark.parametrize("name", _plugins.operators())
def test_operators(name):
    check_operator(_plugins.operators()[name])


@pytest.mark.parametrize(
    ("name", "stat", "variant"),
    [
        ("walk", "schatten:7", None),
        ("walk", "schatten:10", None),
        ("turnstile-walk", "schatten:8", None),
        ("multi-seed", "schatten:8", "3"),
        ("bilinear", "schatten:3", "gaussian"),
        ("bilinear", "schatten:4", "jl"),
        ("multi-pass-sketch", "schatten:5", None),
    ],
)
def test_operators_on_longer_cycles_and_in_their_variants(name, stat, variant):
    check_operator(_plugins.operators()[name], [stat], variant=variant)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        gzip.compress(TEXT.encode()),
        "".join(f'{{"src": {u}, "dst": "{v}"}}\n' for u, v in EDGES).encode(),
        b"%%MatrixMarket matrix array real general\n2 2\n1\n2\n3\n4\n",
    ],
    ids=["text", "gzip", "json", "matrix market"],
)
def test_files(tmp_path, content):
    (path := tmp_path / "input").write_bytes(content)
    check_connector(_plugins.connectors()["file"], path)


@pytest.mark.parametrize(
    "source",
    [
        list(map(tuple, EDGES.tolist())),
        pa.table({"src": EDGES[:, 0], "dst": EDGES[:, 1]}),
        sparse.coo_array((np.ones(len(EDGES)), tuple(EDGES.T))),
    ],
    ids=["tuples", "table", "matrix"],
)
def test_memory(source):
    check_connector(_plugins.connectors()["memory"], source)


def test_kafka(broker):
    run("publish", "-", topic := broker.topic(partitions=3), input=TEXT)
    check_connector(_plugins.connectors()["kafka"], topic)

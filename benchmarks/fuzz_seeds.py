"""Sound inputs for a fuzzer to start from, and the options under which they are read."""

import io
import json
import zipfile
from datetime import datetime
from decimal import Decimal
from functools import cache
from itertools import pairwise

import msgpack
import numpy as np
import openpyxl
import pyarrow as pa
import scipy.io
from scipy import sparse

from streamspec.contracts import Batch, Description, Names, node_ids
from streamspec_connectors._decode.records.avro import avro_parser
from streamspec_connectors._decode.records.packed import encode_packed
from tests.connectors import writers
from tests.connectors.test_real_inputs import READ_RIGHTLY
from tests.formats.changes import change, decimal, dumped, enveloped, row
from tests.kafka import batches as kafka
from tests.kafka.registry import framed

BETWEEN = b"\xc1\xc1"
"""Parts the records of a topic, or the arrays of an .npz file, within one input."""
TOKENS = [
    *b"""0 -1 007 1e300 -1e999 nan 1,234 1.5D+2 9223372036854775807 18446744073709551615
    99999999999999999999 0000-00-00 9999-12-31T23:59:59-23:59 13/13/13 null true {} [] [[ ]] " ""
    # % : ; , | src dst weight time date row cols values sep=; \\ud800 \\u001b pattern array
    skew-symmetric 'time': qid:1 "op": "before": "id": "scale": "ts_us":""".split(),
    *(b"\n", b"\r", b"\t", b" ", b"\0", b"\x1b", b"\x0c", b"\xef\xbb\xbf", b"\xff" * 8, BETWEEN),
    *(b"\xc0", b"\x90", b"\x80", b"\xd6\xff", b"\xcb\x7f\xf0", b"\xc4\x01a", b"\xd4\x01\x01"),
]
"""Coverage cannot lead a fuzzer to what only a regular expression or a library looks for."""
SHEET = "xl/worksheets/sheet1.xml"
NPZ_NAMES = ("format", "shape", "data", "indices", "indptr", "row", "col", "offsets")


_SMALL = sparse.csr_array([[0, 1.5, 0], [-2, 0, 1234.25], [0, 7, 0]])
_LARGE = sparse.csr_array(np.arange(1, 122).reshape(11, 11) / 4)
_TIMES = ("1706704205000", "2024-01-31T12:30:05+01:00", "1/31/24 1:30 PM", "31 Jan 2024", "45322.5")


def in_formats(*words: str, without: tuple[str, ...] = ()) -> list[bytes]:
    formats = writers.TEXT_FORMATS | writers.STREAM_FORMATS | writers.SEEKING_FORMATS
    names = [name for name in formats if any(word in name for word in words)]
    names += [name for name in writers.TEXT_FORMATS if without and not name.startswith(without)]
    contents = [formats[name](matrix) for name in names for matrix in (_SMALL, _LARGE)]
    return [each.encode() if isinstance(each, str) else each for each in contents]


def tables() -> list[bytes]:
    timed = [f'src;dst;weight;date\n1;"a b";1,5;{time}\n'.encode() for time in _TIMES]
    others = ("DIMACS", "LIBSVM", "Matrix", "JSON", "indented", "jq", "NetworkX")
    return [*in_formats(without=others), *timed, b"% bip positive\n1 1\n", b"3 3 1\n1 1 1\n"]


def markets() -> list[bytes]:
    seeds = in_formats("Matrix")
    for symmetry, matrix in ("symmetric", _SMALL + _SMALL.T), ("skew-symmetric", _SMALL - _SMALL.T):
        for form in matrix, matrix.toarray():
            scipy.io.mmwrite(file := io.BytesIO(), form, symmetry=symmetry)
            seeds.append(file.getvalue())
    return [*seeds, b"%%MatrixMarket matrix coordinate pattern symmetric\n2 2 1\n2 1\n"]


def arrays() -> list[bytes]:
    seeds = []
    for content in in_formats("npz")[::2]:
        archive = zipfile.ZipFile(io.BytesIO(content))
        stored = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
        seeds.append(BETWEEN.join(stored.get(name, b"") for name in NPZ_NAMES))
    return seeds


def containers() -> list[bytes]:
    packed = [pack(b"1 2 0.5\n") for pack in writers.PACKINGS]
    encoded = ["é b\n".encode(encoding) for encoding in writers.ENCODINGS]
    return [*packed, *encoded, *in_formats("Parquet", "Arrow")[::2], *_typed_tables()]


def _typed_tables() -> list[bytes]:
    ids = [
        pa.array([bytes(16)] * 2, pa.uuid()),
        pa.array([1, 2], pa.decimal128(38)),
        pa.RunEndEncodedArray.from_arrays([2], ["a"]),
        pa.array(["a", "b"]).dictionary_encode(),
    ]
    times = [pa.array([1, None], kind) for kind in (pa.duration("ms"), pa.timestamp("us", "UTC"))]
    indexed, seeds = {"pandas": '{"index_columns": ["a", "b"]}'}, []
    for src, time in zip(ids, [*times, [20240131] * 2, _TIMES[:2]], strict=True):
        table = pa.table({"w": ["0,5", "1"], "date": time, "a": src, "b": [1, 2]}, metadata=indexed)
        with pa.ipc.new_stream(file := io.BytesIO(), table.schema) as writer:
            writer.write(table)
        seeds.append(file.getvalue())
    return seeds


def topic_records(dump) -> list[bytes]:
    values = [[1, "a", 0.5, 9], {"row": 1, "cols": [1, "b"], "values": [2, 0.5]}, {"i": -1, "j": 2}]
    values += [{"src": "a", "dst": 2, "weight": 0.5, "time": time} for time in (9, *_TIMES)]
    records = list(map(dump, values))
    return [*records, *map(BETWEEN.join, pairwise(records))]


def text_records() -> list[bytes]:
    lines = [b"1 2", b'"a ""b""";c;1D+2 # note', *(f"a,b,.5,{time}".encode() for time in _TIMES)]
    return [*lines, *map(BETWEEN.join, pairwise(lines))]


def packed() -> list[bytes]:
    ids = np.array([1, 2**40], np.uint64)
    named = node_ids(["ann", "bob"], names := Names())
    batch = Batch(ids, ids % 7, np.array([0.1, -2]), np.array([1.7e9, np.nan]))
    return [
        encode_packed(batch, Description(shape=(3, 3), graph=False)),
        encode_packed(batch[:1], Description()),
        encode_packed(Batch(named, named[::-1], np.ones(2), names=names), Description()),
    ]


def changes() -> list[bytes]:
    weights = 1.5, "2.5", decimal(-125), {"scale": 1, "value": decimal(5)}
    events = [change("c", row(1, "a", weight)) for weight in weights]
    events += change("u", row(1, 2), row(1, 3)), change("d", before=row(1, 2)), change("t")
    values = [*map(dumped, events), dumped(enveloped(events[2], scale=2)), b"null"]
    return [*values, *(value + BETWEEN + dumped(row(1, 2)) for value in values)]


FIELDS = {"src": "a.b", "dst": "c[1]", "weight": "w", "time": "t", "op": "op", "ignore": "1"}


def mapped() -> list[bytes]:
    edge = {"a": {"b": 1}, "c": [0, "x"], "w": "2.5", "t": 9}
    values = [edge | {"op": op} for op in ("add", "remove", 1)]
    records = [dump(value) for dump in (dumped, msgpack.packb) for value in values]
    return [*records, *map(BETWEEN.join, pairwise(records))]


_AVRO_VALUE = [
    *("null", "string", "double", {"type": "array", "items": "int"}),
    {"type": "int", "logicalType": "date"},
    {"type": "long", "logicalType": "timestamp-micros"},
    {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2},
]
_AVRO = {"type": "map", "values": _AVRO_VALUE}
AVRO_PARSER = avro_parser(json.dumps(_AVRO))


def avro() -> list[bytes]:
    values = "2024-01-31", 1.5, [1], Decimal("1.25")
    return [framed(1, _AVRO, {"src": "a", "dst": 2.0, "weight": v, "time": v}) for v in values]


def kafka_batches() -> list[bytes]:
    records = (0, 9, b"key", b"1 2"), (1, 8, None, None)
    plain = [bytes(kafka.batch(0, *records, codec=codec)) for codec in range(5)]
    return [
        *plain,
        BETWEEN.join([plain[0], kafka.batch(5, *records, producer=7), kafka.marker(7, 7)]),
    ]


def outputs() -> list[bytes]:
    shared = {"v": 1, "job": "j", "status": "ok", "matrix": "raw", "window_end": 1000, "nnz": 4}
    density = shared | {"stat": "density", "points": [0, 1.5], "masses": [0.5, 0.5], "w1_bound": 1}
    alert = shared | {"stat": "change", "value": 2, "low": 1, "high": 3, "alert": True}
    return [b"\n".join(dumped(r | {"epoch": n}) for n in (0, 1) for r in (density, alert))]


SELECTION = {
    "fields": {"src": "a+p", "dst": "b", "time": "d+t", "op": "o"},
    "where": (("k", False, ("", "x")),),
    "timezone": "Europe/Paris",
}


def selected() -> list[bytes]:
    record = {"a": "x", "p": 1, "b": "y # 1", "d": "2024-03-31", "t": "02:30", "o": "add", "k": 1}
    text = "\n".join(",".join(map(str, each)) for each in (record, record.values()))
    return [text.encode(), dumped(record), dumped({"schema": {}, "payload": record})]


VECTOR_OPTIONS = (
    {},
    {"names": True},
    {"fields": {"vector": "x*", "time": "time"}},
    {"where": (("k", False, ("b",)),), "group_by": "k"},
)


def vectors() -> list[bytes]:
    rows = [[at / 4, -1.5, at] for at in range(3)]
    shapes = [
        rows,
        [{"time": _TIMES[0], "k": "a", "x": each} for each in rows],
        [{"time": _TIMES[1], "k": 1, "x1": a, "x2": b, "x3": c} for a, b, c in rows],
        [{"schema": {}, "payload": {"id": 1, "a": {"embedding": each}}} for each in rows],
    ]
    texts = [
        b"0.5 -1.5 2\n1e3 0 7\n",
        b",0,1\n0,0.5,1\n1,2,-3\n",
        b'time;k;x1;x2\n2024-01-31;"a";0,5;1\n2024-02-01;b;2;3\n',
        b"id\tx1\tx2\tlabel\n1\t.5\t1\t0\n2\t2\t-3\t1\n",
        *(b"\n".join(map(dumped, shape)) + b"\n" for shape in shapes),
        *map(dumped, shapes),
    ]
    seeds = [text + b"\n" * more for text in texts for more in range(len(VECTOR_OPTIONS))]
    seeds += [texts[0] * 60, texts[5] * 10, writers.written(np.save, np.array(rows))]
    for shape in shapes[1:3]:
        table = pa.Table.from_pylist(shape)
        with pa.ipc.new_stream(file := io.BytesIO(), table.schema) as writer:
            writer.write(table)
        seeds.append(file.getvalue())
    joiners = b"", BETWEEN
    return seeds + [each.join(map(msgpack.packb, shape)) for shape in shapes for each in joiners]


def number_lines() -> list[bytes]:
    numbers = (
        b"0 7 12345678 9007199254740993 -0 -2.5 0.00012345678901234567 1e22 9007199254740992E-22"
    )
    objects = b'{"src":1,"dst":20,"weight":%b}', b'{"t": %b, "i": 1234567890123456789, "j": 0}'
    forms = b"1 23 %b", b"%b,1234567890123456789", b"%b\t4", b"%b;0;1.5e+3", *objects
    pairs = list(pairwise(numbers.split()))
    return [form % one + b"\n" + form % other for form in forms for one, other in pairs]


def exports() -> list[bytes]:
    texts = (source for source, _, _ in READ_RIGHTLY.values() if isinstance(source, str))
    return [text.encode() for text in texts]


def graph_files(*names: str) -> list[bytes]:
    return [writers.GRAPH_FORMATS[name](writers.ADJACENCY) for name in names]


@cache
def workbook_parts() -> dict[str, bytes]:
    book = openpyxl.Workbook()
    for cells in ["src", "dst", "weight", "time"], ["a", 2, 0.5, datetime(2024, 1, 31)], [True, 1]:
        book.active.append(cells)
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def matlab_files() -> list[bytes]:
    contents = {"A": np.eye(2), "n": 3}, {"Problem": {"A": sparse.eye_array(3).tocsc()}}
    return [
        writers.written(scipy.io.savemat, each, do_compression=packed)
        for each in contents
        for packed in (False, True)
    ]

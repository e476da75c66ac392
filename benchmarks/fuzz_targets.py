"""What each parser must do with any bytes, and sound inputs for a fuzzer to start from."""

import io
import json
import os
import signal
import zipfile
from contextlib import suppress
from datetime import datetime
from decimal import Decimal
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from unittest import mock

import msgpack
import numpy as np
import openpyxl
import pyarrow as pa
import scipy.io
from scipy import sparse

from streamspec._monitor import page_content
from streamspec._monitor.metrics import Metrics
from streamspec._monitor.runs import FeedHistory
from streamspec.contracts import Batch, Description, InputError, Names, ReadOptions, View, node_ids
from streamspec_connectors._decode.limits import LATEST_TIME
from streamspec_connectors._decode.numbers import parse_numbers
from streamspec_connectors._decode.records.avro import avro_parser, parse_framed
from streamspec_connectors._decode.records.decoder import RecordDecoder
from streamspec_connectors._decode.records.packed import encode_packed
from streamspec_connectors._decode.records.parsing import decode_objects, decode_one_by_one
from streamspec_connectors._decode.text.splitter import split_numbers, split_text
from streamspec_connectors._files import FileConnector
from streamspec_connectors._files.formats import array_files
from streamspec_connectors._files.subscriber import parse_object
from streamspec_connectors._kafka.records import CorruptBatchError, unpack
from tests.connectors import writers
from tests.connectors.test_real_inputs import READ_RIGHTLY
from tests.formats.changes import change, decimal, dumped, enveloped, row
from tests.formats.decoding import decode_records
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
_SHEET = "xl/worksheets/sheet1.xml"
_NPZ_NAMES = ("format", "shape", "data", "indices", "indptr", "row", "col", "offsets")


def check_file(data: bytes, folder: Path, **options) -> None:
    """A file is read or refused in inert words, and the size of the blocks changes no update."""
    (path := folder / "input").write_bytes(data)
    batches = []
    for memory in [1 << 16, 1 << 26][: 1 + (len(data) > 1024)]:
        try:
            chunks = FileConnector().source(path, ReadOptions(memory=memory, **options)).read({})
            batches.append(_checked(Batch.concatenate([chunk.batch for chunk in chunks])))
        except InputError as error:
            if not str(error).isprintable():
                raise AssertionError(repr(str(error))) from None
    if len(batches) == 2:
        assert _same(*batches)


def check_npz(data: bytes, folder: Path) -> None:
    """The arrays are zipped here, since a checksum would turn away every changed archive."""
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in zip(_NPZ_NAMES, data.split(BETWEEN), strict=False):
            archive.writestr(f"{name}.npy", content)
    check_file(file.getvalue(), folder)


def check_workbook(data: bytes, folder: Path) -> None:
    """The input is the first sheet's XML, and is zipped here with the rest of a sound workbook."""
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in (_workbook_parts() | {_SHEET: data}).items():
            archive.writestr(name, content)
    check_file(file.getvalue(), folder)


def check_matlab(data: bytes, folder: Path) -> None:
    """The trial load runs in a fork here, since a new interpreter would take most of the time."""

    def try_in_fork(content: bytes) -> None:
        if not (child := os.fork()):
            signal.signal(signal.SIGSEGV, signal.SIG_DFL)
            signal.signal(signal.SIGBUS, signal.SIG_DFL)
            with suppress(BaseException):
                scipy.io.loadmat(io.BytesIO(content))
            os._exit(0)
        if os.waitpid(child, 0)[1]:
            raise ValueError("the .mat file is damaged")

    with mock.patch.object(array_files, "_try_in_child", try_in_fork):
        check_file(data, folder)


def check_lenient(data: bytes, folder: Path, **options) -> None:
    """Each update and rejected line has one offset, whatever the blocks or the range read."""
    (path := folder / "input").write_bytes(data)
    logs = []
    with suppress(InputError):
        for memory in 1 << 16, 1 << 26:
            lenient = ReadOptions(memory=memory, lenient=True, **options)
            source = FileConnector().source(path, lenient)
            chunks = list(source.read({}))
            end = chunks[-1].end if chunks else 0
            for some in chunks, [*source.read({}, {0: end // 2}), *source.read({0: end // 2})]:
                rejected = [(bad.offset, bad.data) for chunk in some for bad in chunk.rejected]
                assert all(bad.cause.isprintable() for chunk in some for bad in chunk.rejected)
                logs.append((_checked(Batch.concatenate([c.batch for c in some])), rejected))
    assert all(_same(batch, logs[0][0]) and rejected == logs[0][1] for batch, rejected in logs)


def check_topic(data: bytes, folder: Path, fields: dict | None = None, parse_avro=None) -> None:
    """Nothing is raised, and a record gives the same alone as among others.

    The last record is also the key of all, and a record `null` stands for a tombstone.
    """
    records = [None if record == b"null" else record for record in data.split(BETWEEN)[:3]]
    copies = 64 if data.startswith(b"{") else 1  # So many take the route through Arrow.
    decode = partial(
        decode_records,
        options=ReadOptions(fields=fields),
        key_of=lambda index: records[-1],
        parse_avro=parse_avro,
    )
    together = decode(records * copies)
    faults = dict(together.faults)
    assert all(map(str.isprintable, faults.values()))
    for index, record in enumerate(records):
        alone = decode([record])
        assert bool(alone.faults) == (index in faults)
        among = _checked(together.batch)[together.records == index]
        assert _same(alone.batch, among)


def check_vectors(data: bytes, folder: Path) -> None:
    """Dense rows come in a file and on a topic, where each record is a row, left out or a fault.

    The length of the input picks the options.
    """
    options = _VECTOR_OPTIONS[len(data) % len(_VECTOR_OPTIONS)] | {"view": View.GRAM}
    check_file(data, folder, **options)
    check_lenient(data, folder, **options)
    records = data.split(BETWEEN) if BETWEEN in data else data.splitlines()
    decoded = decode_records(records, ReadOptions(**options))
    assert all(cause.isprintable() for _, cause in decoded.faults)
    if (vectors := _checked(decoded.batch).vectors) is not None and len(vectors):
        assert vectors.shape[1] == decoded.description.width
        places = [*decoded.records, *decoded.filtered, *(index for index, _ in decoded.faults)]
        assert sorted(places) == list(range(len(records)))


def check_number_lines(data: bytes, folder: Path) -> None:
    """Whatever the short loop for numbers takes, the general readers read to the same bits."""
    text = data + b"\n"
    for separator in b" \t,;":
        if fast := split_numbers(text, separator):
            slow = split_text(text, separator)
            for name in "firsts", "counts", "flaws", "numbers":
                assert np.array_equal(getattr(fast, name), getattr(slow, name))
            floats = parse_numbers(slow.texts(np.arange(len(slow.numbers))))
            assert fast.floats(np.arange(fast.counts[0]), None).tobytes() == floats.tobytes()
    lines = data.split(b"\n")[:4] * 64
    if together := decode_objects(b"\n".join(lines), RecordDecoder(ReadOptions())):
        apart = decode_one_by_one(lines, RecordDecoder(ReadOptions()))
        assert not apart.faults
        assert _same(together.batch, apart.batch)


def check_avro(data: bytes, folder: Path) -> None:
    check_topic(data, folder, parse_avro=partial(parse_framed, parser_of=lambda _: _AVRO_PARSER))


def check_kafka_batch(data: bytes, folder: Path) -> None:
    """Batches are sealed here, since a checksum would turn away every changed one."""
    parts = [kafka.sealed(part) if len(part) > 21 else part for part in data.split(BETWEEN)]
    reached = 0
    with suppress(CorruptBatchError):
        for records in unpack(b"".join(parts), [(5, 7)], 0, 0, 1 << 62, 64):
            assert records.start == reached <= records.end
            assert len(records.values(slice(None))) == len(records.offsets)
            reached = records.end


def check_output(data: bytes, folder: Path) -> None:
    """Whatever a feed of estimates holds, the dashboard can send and export it."""
    history = FeedHistory()
    for line in data.split(b"\n"):
        history.add(parse_object(line) or {}, 0)
    runs = [run for each in history.jobs.values() for run in each]
    contents = [page_content.content(run, group) for run in runs for group in (None, *run.groups)]
    assert json.dumps([page_content.feed_state(history, "", 0), contents], allow_nan=False)
    Metrics.of(history.latest, 0).text()


def _checked(batch: Batch) -> Batch:
    assert batch.src.dtype == batch.dst.dtype == np.uint64
    assert len(set(map(len, _columns(batch)))) == 1
    assert np.isfinite(batch.weight).all()
    assert batch.vectors is None or np.isfinite(batch.vectors).all()
    assert batch.time is None or not (np.abs(batch.time) > LATEST_TIME).any()
    return batch


def _same(one: Batch, other: Batch) -> bool:
    pairs = zip(_columns(one), _columns(other), strict=True)
    return all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)


def _columns(batch: Batch) -> tuple:
    times = np.full(len(batch), np.nan) if batch.time is None else batch.time
    vectors = batch.weight if batch.vectors is None or not len(batch) else batch.vectors
    return batch.src, batch.dst, batch.weight, times, vectors


_SMALL = sparse.csr_array([[0, 1.5, 0], [-2, 0, 1234.25], [0, 7, 0]])
_LARGE = sparse.csr_array(np.arange(1, 122).reshape(11, 11) / 4)
_TIMES = ("1706704205000", "2024-01-31T12:30:05+01:00", "1/31/24 1:30 PM", "31 Jan 2024", "45322.5")


def _written(*words: str, without: tuple[str, ...] = ()) -> list[bytes]:
    formats = writers.TEXT_FORMATS | writers.STREAM_FORMATS | writers.SEEKING_FORMATS
    names = [name for name in formats if any(word in name for word in words)]
    names += [name for name in writers.TEXT_FORMATS if without and not name.startswith(without)]
    contents = [formats[name](matrix) for name in names for matrix in (_SMALL, _LARGE)]
    return [each.encode() if isinstance(each, str) else each for each in contents]


def _tables() -> list[bytes]:
    timed = [f'src;dst;weight;date\n1;"a b";1,5;{time}\n'.encode() for time in _TIMES]
    others = ("DIMACS", "LIBSVM", "Matrix", "JSON", "indented", "jq", "NetworkX")
    return [*_written(without=others), *timed, b"% bip positive\n1 1\n", b"3 3 1\n1 1 1\n"]


def _markets() -> list[bytes]:
    seeds = _written("Matrix")
    for symmetry, matrix in ("symmetric", _SMALL + _SMALL.T), ("skew-symmetric", _SMALL - _SMALL.T):
        for form in matrix, matrix.toarray():
            scipy.io.mmwrite(file := io.BytesIO(), form, symmetry=symmetry)
            seeds.append(file.getvalue())
    return [*seeds, b"%%MatrixMarket matrix coordinate pattern symmetric\n2 2 1\n2 1\n"]


def _arrays() -> list[bytes]:
    seeds = []
    for content in _written("npz")[::2]:
        archive = zipfile.ZipFile(io.BytesIO(content))
        stored = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
        seeds.append(BETWEEN.join(stored.get(name, b"") for name in _NPZ_NAMES))
    return seeds


def _containers() -> list[bytes]:
    packed = [pack(b"1 2 0.5\n") for pack in writers.PACKINGS]
    encoded = ["é b\n".encode(encoding) for encoding in writers.ENCODINGS]
    return [*packed, *encoded, *_written("Parquet", "Arrow")[::2], *_typed_tables()]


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


def _records(dump) -> list[bytes]:
    values = [[1, "a", 0.5, 9], {"row": 1, "cols": [1, "b"], "values": [2, 0.5]}, {"i": -1, "j": 2}]
    values += [{"src": "a", "dst": 2, "weight": 0.5, "time": time} for time in (9, *_TIMES)]
    records = list(map(dump, values))
    return [*records, *map(BETWEEN.join, pairwise(records))]


def _lines() -> list[bytes]:
    lines = [b"1 2", b'"a ""b""";c;1D+2 # note', *(f"a,b,.5,{time}".encode() for time in _TIMES)]
    return [*lines, *map(BETWEEN.join, pairwise(lines))]


def _packed() -> list[bytes]:
    ids = np.array([1, 2**40], np.uint64)
    named = node_ids(["ann", "bob"], names := Names())
    batch = Batch(ids, ids % 7, np.array([0.1, -2]), np.array([1.7e9, np.nan]))
    return [
        encode_packed(batch, Description(shape=(3, 3), graph=False)),
        encode_packed(batch[:1], Description()),
        encode_packed(Batch(named, named[::-1], np.ones(2), names=names), Description()),
    ]


def _changes() -> list[bytes]:
    weights = 1.5, "2.5", decimal(-125), {"scale": 1, "value": decimal(5)}
    events = [change("c", row(1, "a", weight)) for weight in weights]
    events += change("u", row(1, 2), row(1, 3)), change("d", before=row(1, 2)), change("t")
    values = [*map(dumped, events), dumped(enveloped(events[2], scale=2)), b"null"]
    return [*values, *(value + BETWEEN + dumped(row(1, 2)) for value in values)]


_FIELDS = {"src": "a.b", "dst": "c[1]", "weight": "w", "time": "t", "op": "op", "ignore": "1"}


def _mapped() -> list[bytes]:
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
_AVRO_PARSER = avro_parser(json.dumps(_AVRO))


def _avro() -> list[bytes]:
    values = "2024-01-31", 1.5, [1], Decimal("1.25")
    return [framed(1, _AVRO, {"src": "a", "dst": 2.0, "weight": v, "time": v}) for v in values]


def _kafka_batches() -> list[bytes]:
    records = (0, 9, b"key", b"1 2"), (1, 8, None, None)
    plain = [bytes(kafka.batch(0, *records, codec=codec)) for codec in range(5)]
    return [
        *plain,
        BETWEEN.join([plain[0], kafka.batch(5, *records, producer=7), kafka.marker(7, 7)]),
    ]


def _outputs() -> list[bytes]:
    shared = {"v": 1, "job": "j", "status": "ok", "matrix": "raw", "window_end": 1000, "nnz": 4}
    density = shared | {"stat": "density", "points": [0, 1.5], "masses": [0.5, 0.5], "w1_bound": 1}
    alert = shared | {"stat": "change", "value": 2, "low": 1, "high": 3, "alert": True}
    return [b"\n".join(dumped(r | {"epoch": n}) for n in (0, 1) for r in (density, alert))]


_SELECTION = {
    "fields": {"src": "a+p", "dst": "b", "time": "d+t", "op": "o"},
    "where": (("k", False, ("", "x")),),
    "timezone": "Europe/Paris",
}


def _selected() -> list[bytes]:
    record = {"a": "x", "p": 1, "b": "y # 1", "d": "2024-03-31", "t": "02:30", "o": "add", "k": 1}
    text = "\n".join(",".join(map(str, each)) for each in (record, record.values()))
    return [text.encode(), dumped(record), dumped({"schema": {}, "payload": record})]


_VECTOR_OPTIONS = (
    {},
    {"names": True},
    {"fields": {"vector": "x*", "time": "time"}},
    {"where": (("k", False, ("b",)),), "group_by": "k"},
)


def _vectors() -> list[bytes]:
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
    seeds = [text + b"\n" * more for text in texts for more in range(len(_VECTOR_OPTIONS))]
    seeds += [texts[0] * 60, texts[5] * 10, writers.written(np.save, np.array(rows))]
    for shape in shapes[1:3]:
        table = pa.Table.from_pylist(shape)
        with pa.ipc.new_stream(file := io.BytesIO(), table.schema) as writer:
            writer.write(table)
        seeds.append(file.getvalue())
    joiners = b"", BETWEEN
    return seeds + [each.join(map(msgpack.packb, shape)) for shape in shapes for each in joiners]


def _number_lines() -> list[bytes]:
    numbers = (
        b"0 7 12345678 9007199254740993 -0 -2.5 0.00012345678901234567 1e22 9007199254740992E-22"
    )
    objects = b'{"src":1,"dst":20,"weight":%b}', b'{"t": %b, "i": 1234567890123456789, "j": 0}'
    forms = b"1 23 %b", b"%b,1234567890123456789", b"%b\t4", b"%b;0;1.5e+3", *objects
    pairs = list(pairwise(numbers.split()))
    return [form % one + b"\n" + form % other for form in forms for one, other in pairs]


def _exports() -> list[bytes]:
    texts = (source for source, _, _ in READ_RIGHTLY.values() if isinstance(source, str))
    return [text.encode() for text in texts]


def _graph_files(*names: str) -> list[bytes]:
    return [writers.GRAPH_FORMATS[name](writers.ADJACENCY) for name in names]


@cache
def _workbook_parts() -> dict[str, bytes]:
    book = openpyxl.Workbook()
    for cells in ["src", "dst", "weight", "time"], ["a", 2, 0.5, datetime(2024, 1, 31)], [True, 1]:
        book.active.append(cells)
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def _matlab_files() -> list[bytes]:
    contents = {"A": np.eye(2), "n": 3}, {"Problem": {"A": sparse.eye_array(3).tocsc()}}
    return [
        writers.written(scipy.io.savemat, each, do_compression=packed)
        for each in contents
        for packed in (False, True)
    ]


TARGETS = {
    "exports": (check_file, _exports),
    "selection": (partial(check_file, **_SELECTION), _selected),
    "number-lines": (check_number_lines, _number_lines),
    "vectors": (check_vectors, _vectors),
    "metis-dense": (check_file, lambda: _graph_files("METIS", "dense", "labelled")),
    "arrays": (check_file, lambda: _graph_files("npy", "Harwell-Boeing")),
    "graph-files": (check_file, lambda: _graph_files("GraphML", "GEXF", "GML", "Pajek")),
    "workbook": (check_workbook, lambda: [_workbook_parts()[_SHEET]]),
    "matlab": (check_matlab, _matlab_files),
    "lenient-file": (check_lenient, lambda: _tables() + _written("NetworkX", "JSON") + _changes()),
    "change-record": (check_topic, _changes),
    "mapped-record": (partial(check_topic, fields=_FIELDS), _mapped),
    "avro-record": (check_avro, _avro),
    "tables": (check_file, _tables),
    "matrix-market": (check_file, _markets),
    "dimacs": (check_file, lambda: [*_written("DIMACS"), b"p tw 3 1\n1 2\n", b"p ocr 1 1 1\n1 2"]),
    "networkx-libsvm": (check_file, lambda: _written("NetworkX", "LIBSVM")),
    "json-file": (check_file, lambda: _written("JSON", "jq")),
    "msgpack-file": (check_file, lambda: _written("msgpack") + _records(msgpack.packb) + _packed()),
    "npz": (check_npz, _arrays),
    "containers": (check_file, _containers),
    "text-record": (check_topic, _lines),
    "json-record": (check_topic, lambda: _records(lambda value: json.dumps(value).encode())),
    "msgpack-record": (check_topic, lambda: _records(msgpack.packb)),
    "packed": (check_topic, _packed),
    "kafka-batch": (check_kafka_batch, _kafka_batches),
    "output-record": (check_output, _outputs),
}

"""What each parser must do with any bytes."""

import io
import json
import os
import signal
import zipfile
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest import mock

import msgpack
import numpy as np
import scipy.io

from benchmarks import fuzz_seeds as seeds
from streamspec._monitor import page_content
from streamspec._monitor.metrics import Metrics
from streamspec._monitor.runs import FeedHistory
from streamspec.contracts import Batch, InputError, ReadOptions, View
from streamspec_connectors._decode.limits import LATEST_TIME
from streamspec_connectors._decode.numbers import parse_numbers
from streamspec_connectors._decode.records.avro import parse_framed
from streamspec_connectors._decode.records.decoder import RecordDecoder
from streamspec_connectors._decode.records.parsing import decode_objects, decode_one_by_one
from streamspec_connectors._decode.text.splitter import split_numbers, split_text
from streamspec_connectors._files import FileConnector
from streamspec_connectors._files.formats import array_files
from streamspec_connectors._files.subscriber import parse_object
from streamspec_connectors._kafka.records import CorruptBatchError, unpack
from tests.formats.decoding import decode_records
from tests.kafka import batches as kafka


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
        for name, content in zip(seeds.NPZ_NAMES, data.split(seeds.BETWEEN), strict=False):
            archive.writestr(f"{name}.npy", content)
    check_file(file.getvalue(), folder)


def check_workbook(data: bytes, folder: Path) -> None:
    """The input is the first sheet's XML, and is zipped here with the rest of a sound workbook."""
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in (seeds.workbook_parts() | {seeds.SHEET: data}).items():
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
    records = [None if record == b"null" else record for record in data.split(seeds.BETWEEN)[:3]]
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
    options = seeds.VECTOR_OPTIONS[len(data) % len(seeds.VECTOR_OPTIONS)] | {"view": View.GRAM}
    check_file(data, folder, **options)
    check_lenient(data, folder, **options)
    records = data.split(seeds.BETWEEN) if seeds.BETWEEN in data else data.splitlines()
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
    check_topic(
        data, folder, parse_avro=partial(parse_framed, parser_of=lambda _: seeds.AVRO_PARSER)
    )


def check_kafka_batch(data: bytes, folder: Path) -> None:
    """Batches are sealed here, since a checksum would turn away every changed one."""
    parts = [kafka.sealed(part) if len(part) > 21 else part for part in data.split(seeds.BETWEEN)]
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


TARGETS = {
    "exports": (check_file, seeds.exports),
    "selection": (partial(check_file, **seeds.SELECTION), seeds.selected),
    "number-lines": (check_number_lines, seeds.number_lines),
    "vectors": (check_vectors, seeds.vectors),
    "metis-dense": (check_file, lambda: seeds.graph_files("METIS", "dense", "labelled")),
    "arrays": (check_file, lambda: seeds.graph_files("npy", "Harwell-Boeing")),
    "graph-files": (check_file, lambda: seeds.graph_files("GraphML", "GEXF", "GML", "Pajek")),
    "workbook": (check_workbook, lambda: [seeds.workbook_parts()[seeds.SHEET]]),
    "matlab": (check_matlab, seeds.matlab_files),
    "lenient-file": (
        check_lenient,
        lambda: seeds.tables() + seeds.in_formats("NetworkX", "JSON") + seeds.changes(),
    ),
    "change-record": (check_topic, seeds.changes),
    "mapped-record": (partial(check_topic, fields=seeds.FIELDS), seeds.mapped),
    "avro-record": (check_avro, seeds.avro),
    "tables": (check_file, seeds.tables),
    "matrix-market": (check_file, seeds.markets),
    "dimacs": (
        check_file,
        lambda: [*seeds.in_formats("DIMACS"), b"p tw 3 1\n1 2\n", b"p ocr 1 1 1\n1 2"],
    ),
    "networkx-libsvm": (check_file, lambda: seeds.in_formats("NetworkX", "LIBSVM")),
    "json-file": (check_file, lambda: seeds.in_formats("JSON", "jq")),
    "msgpack-file": (
        check_file,
        lambda: seeds.in_formats("msgpack") + seeds.topic_records(msgpack.packb) + seeds.packed(),
    ),
    "npz": (check_npz, seeds.arrays),
    "containers": (check_file, seeds.containers),
    "text-record": (check_topic, seeds.text_records),
    "json-record": (
        check_topic,
        lambda: seeds.topic_records(lambda value: json.dumps(value).encode()),
    ),
    "msgpack-record": (check_topic, lambda: seeds.topic_records(msgpack.packb)),
    "packed": (check_topic, seeds.packed),
    "kafka-batch": (check_kafka_batch, seeds.kafka_batches),
    "output-record": (check_output, seeds.outputs),
}

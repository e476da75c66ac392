"""Every way to give dense rows, and what is said of bad ones."""

import json
import logging

import msgpack
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamspec
from streamspec import InputError
from streamspec.contracts import ReadOptions, View
from streamspec_connectors._decode.records.decoder import RecordDecoder
from streamspec_connectors._decode.records.topic import decode_records
from tests.rows.expected import assert_match, features

ROWS = features(200, 5, mean=10)
FRAME = pd.DataFrame(ROWS, columns=list("tuvwx"))
LISTS = pa.table({"name": list(map(str, range(200))), "embedding": ROWS.tolist()})


def estimate(source, **options):
    return streamspec.estimate(source, "logdet", matrix="covariance", memory="1MB", **options)


def refilled():
    buffer = np.empty(5)
    for row in ROWS:
        buffer[:] = row
        yield buffer


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


IN_MEMORY = {
    "columns first": lambda: np.asfortranarray(ROWS),
    "lists": ROWS.tolist,
    "tuples": lambda: map(tuple, ROWS),
    "one buffer": refilled,
    "batches": lambda: iter(np.array_split(ROWS, 7)),
    "dicts": lambda: ({"id": at, "x": row} for at, row in enumerate(ROWS)),
    "frame": lambda: FRAME,
    "frame with more": lambda: FRAME.assign(id=range(200), name="a", at=pd.Timestamp("2024")),
    "frame of arrays": lambda: pd.DataFrame({"score": 1.0, "embedding": list(ROWS)}),
    "frames": lambda: (FRAME[at : at + 50] for at in range(0, 200, 50)),
    "records": lambda: FRAME.to_records(index=False),
    "arrow": lambda: pa.table(FRAME),
    "arrow lists": lambda: LISTS,
}
WRITERS = {
    "npy": lambda path: np.save(path, ROWS),
    "big.npy": lambda path: np.save(path, ROWS.astype(">f8")),
    "f.npy": lambda path: np.save(path, np.asfortranarray(ROWS)),
    "txt": lambda path: np.savetxt(path, ROWS, header="made by savetxt"),
    "csv": lambda path: FRAME.to_csv(path),
    "csv.gz": lambda path: pd.DataFrame(ROWS).to_csv(path, index=False),
    "de.csv": lambda path: FRAME.assign(ort="Köln").to_csv(path, sep=";", decimal=","),
    "parquet": lambda path: FRAME.to_parquet(path),
    "lists.parquet": lambda path: pq.write_table(LISTS, path),
    "arrow": lambda path: FRAME.to_feather(path),
    "jsonl": lambda path: path.write_text(lines({"a": {"x": row}} for row in ROWS.tolist())),
    "flat.jsonl": lambda path: path.write_text(lines(FRAME.to_dict("records"))),
    "arrays.jsonl": lambda path: path.write_text(lines(ROWS.tolist())),
    "json": lambda path: path.write_text(json.dumps(ROWS.tolist())),
    "msgpack": lambda path: path.write_bytes(b"".join(map(msgpack.packb, LISTS.to_pylist()))),
}


@pytest.mark.parametrize("name", IN_MEMORY)
def test_rows_in_memory(name):
    assert_match(found := estimate(IN_MEMORY[name]()), ROWS)
    assert found[0].updates == len(ROWS)


@pytest.mark.parametrize("name", WRITERS)
def test_rows_in_a_file(tmp_path, name):
    WRITERS[name](path := tmp_path / f"rows.{name}")
    assert_match(found := estimate(path), ROWS)
    assert found[0].updates == len(ROWS)


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_fields_choose_the_columns_and_where_the_rows(tmp_path, suffix):
    frame = pd.DataFrame(ROWS, columns=["f1", "f2", "f3", "age", "y"], copy=True)
    frame["split"] = ["train", "test"] * 100
    frame.loc[1, "f1"] = np.nan
    write = {"csv": frame.to_csv, "parquet": frame.to_parquet}
    write["jsonl"] = lambda path: path.write_text(lines(frame.to_dict("records")))
    write[suffix](path := tmp_path / f"rows.{suffix}")
    assert_match(estimate(path, fields="vector=f*+age", where="split=train"), ROWS[::2, :4])
    with pytest.raises(InputError, match=r"(row 1|line [23]): .*'f1' is missing"):
        estimate(path)


@pytest.mark.parametrize("header", ["", "row,col,value\n", "doc,word,count\n"])
def test_a_table_of_entries_is_still_one(tmp_path, header):
    prefix = "w" * header.startswith("doc")
    text = "".join(f"{i},{prefix}{j},{value}\n" for (i, j), value in np.ndenumerate(ROWS))
    (path := tmp_path / "entries.csv").write_text(header + text)
    assert_match(found := estimate(path), ROWS)
    assert found[0].updates == ROWS.size


def test_columns_that_are_left_out_are_named(caplog):
    with caplog.at_level(logging.WARNING, "streamspec"):
        estimate(FRAME.assign(id=range(200), name="a"))
    assert "leaving 'id, name' out" in caplog.text


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (np.zeros((2, 3, 4)), {}, "shape"),
        ([[1.0, 2.0], [1.0]], {}, "Item 1 has rows of 1 numbers"),
        (np.array([[1, 2], [3, np.inf]]), {}, "Row 1, column 1"),
        (ROWS * 1j, {}, "real numbers"),
        (ROWS, {"weights": "last"}, "only appended"),
        (pa.table({"a": [[1.0]], "b": [[2.0]]}), {}, "choose one"),
        (pa.table({"a": [[1.0, 2.0], [2.0]]}), {}, "Row 1: 'a' has 1 numbers"),
        ([FRAME, FRAME[list("xwvut")]], {}, "other columns"),
    ],
)
def test_bad_rows_are_refused(source, options, message):
    with pytest.raises(InputError, match=message):
        estimate(source, **options)


def test_a_short_npy_file_is_refused(tmp_path):
    np.save(path := tmp_path / "rows.npy", ROWS)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="cut short"):
        estimate(path)


def test_records_that_are_filtered_out_do_not_settle_the_layout():
    decoder = RecordDecoder(ReadOptions(view=View.GRAM, where=(("kind", True, ("row",)),)))
    beats, row = [b'{"kind":"beat","load":1}'] * 3, b'{"kind":"row","x":[1,2]}'
    for records, count in (beats, 0), ([*beats, row], 1):
        decoded = decode_records(records, decoder)
        assert (decoded.filtered.tolist(), decoded.faults) == ([0, 1, 2], [])
        assert len(decoded.batch) == count
    assert decoded.description.width == 2


def test_a_topics_bad_records_are_set_aside_even_at_its_start_and_after_a_restart():
    good = [json.dumps({"x": row}).encode() for row in ROWS[:4].tolist()]
    good += [msgpack.packb({"x": row, "time": 1.7e9}) for row in ROWS[4:6].tolist()]
    bad = [b'{"x":[1,2]}', b"1 2 3", b'{"x":[1,2,3,4,null]}', b'{"src":1,"dst":2}', b"{", None]
    options = ReadOptions(view=View.COVARIANCE)
    decoded = decode_records([*bad, *good], RecordDecoder(options))
    assert [at for at, _ in decoded.faults] == list(range(len(bad)))
    assert np.array_equal(decoded.batch.vectors, ROWS[:6])
    assert np.isnan(decoded.batch.time).tolist() == [True] * 4 + [False] * 2

    (restarted := RecordDecoder(options)).vectors.resume(decoded.description)
    assert len(decode_records(bad[:1] * 3, restarted).faults) == 3
    again = decode_records([*bad[:1] * 3, *good[:1]], restarted)
    assert np.array_equal(again.batch.vectors, ROWS[:1])

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamspec.contracts import Batch, Description, Names, ReadOptions, node_ids
from streamspec.contracts._names import texts_of
from streamspec_connectors._decode.records import packed

# Topics outlive releases: these bytes must stay readable for good.
FORMAT_1 = (
    b"\x88\xaastreamspec\x01\xa5graph\xc2\xa8mirrored\xc3\xa5shape\x92\xcd\x01\x2c\xcd\x01\x2c"
    b"\xa3src\x92\xa2u2\xc4\x04\x01\x00\x2b\x01"
    b"\xa3dst\x92\xa2u1\xc4\x02\x01\x02"
    b"\xa6weight\x92\xa2f4\xc4\x08\x00\x00\x00\x3f\x00\x00\x00\xc0"
    b"\xa4time\x92\xa2i4\xc4\x08\x00\xf1\x53\x65\x01\xf1\x53\x65"
)
FORMAT_2 = (
    b"\x86\xaastreamspec\x02\xa3src\x92\xa2u1\xc4\x02\x01\x02\xa3dst\x92\xa2u1\xc4\x02\x02\x03"
    b"\xa5named\x92\xa2u1\xc4\x02\x01\x03\xacname_lengths\x92\xa2u1\xc4\x02\x03\x04"
    b"\xa5names\xc4\x07annZo\xc3\xab"
)


def decode(*records):
    return packed.decode_packed(records, ReadOptions(time_unit=0.001, names=True))


def test_a_batch_of_format_1_is_read_and_written_unchanged():
    decoded = decode(FORMAT_1)
    batch = decoded.batch
    assert (batch.src.tolist(), batch.dst.tolist()) == ([1, 299], [1, 2])
    assert (batch.weight.tolist(), batch.time.tolist()) == ([0.5, -2], [1700000000, 1700000001])
    assert decoded.description == Description(graph=False, mirrored=True, shape=(300, 300))
    assert packed.encode_packed(batch, decoded.description) == FORMAT_1


def spelled(batch):
    return [texts_of(batch.names, ids).to_pylist() for ids in (batch.src, batch.dst)]


def test_a_batch_of_format_2_has_names():
    batch = decode(FORMAT_2).batch
    assert spelled(batch) == [[b"ann", b"2"], [b"2", "Zoë".encode()]]
    assert packed.encode_packed(batch, Description()) == FORMAT_2
    assert packed.decode_packed([FORMAT_2], ReadOptions()).batch.names is None


@pytest.mark.parametrize("bipartite", [False, True])
def test_each_record_fits_and_has_the_names_of_its_own_ids(bipartite):
    src, dst, names = [f"host-{i}" * (i % 9 + 1) for i in range(300)], list(range(300)), Names()
    batch = Batch(node_ids(src, names), node_ids(dst, names), np.ones(300), names=names)
    batch = batch.with_sides_apart() if bipartite else batch
    records = list(packed.packed_records(batch, Description(), 2000))
    assert max(map(len, records)) <= 2000 < 4 * np.mean(list(map(len, records)))
    parts = [spelled(decode(record).batch) for record in records]
    assert [name.decode() for part in parts for name in part[0]] == src
    assert [int(name) for part in parts for name in part[1]] == dst


def test_edge_objects_have_the_names_that_give_the_same_ids():
    ids = node_ids(["ann", " padded", b"\xff", "7"], names := Names())
    objects = packed.edge_objects(Batch(ids, ids, np.ones(4), names=names))
    assert [each["src"] for each in objects] == ["ann", *ids[1:].tolist()]


IDS = st.integers(0, 2**64 - 1) | st.integers(0, 300)
NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-(2**33), 2**33)
TIMES = NUMBERS.filter(lambda time: abs(time) < 2e11) | st.just(np.nan)
SIZES = st.integers(0, 10**15)


@settings(deadline=None)
@given(
    st.lists(st.tuples(IDS, IDS, NUMBERS, TIMES), max_size=4),
    st.builds(
        Description,
        graph=...,
        weighted=...,
        mirrored=...,
        shape=st.none() | st.tuples(SIZES, SIZES),
    ),
)
def test_any_batch_survives_exactly_and_within_the_stated_size(rows, description):
    types = (np.uint64, np.uint64, float, float)
    columns = [np.array([row[i] for row in rows], kind) for i, kind in enumerate(types)]
    record = packed.encode_packed(Batch(*columns), description)
    decoded = decode(record)
    batch = decoded.batch
    times = np.full(len(rows), np.nan) if batch.time is None else batch.time
    for found, sent in zip((batch.src, batch.dst, batch.weight, times), columns, strict=True):
        np.testing.assert_array_equal(found, sent, strict=True)
    assert decoded.description == description
    assert len(record) <= packed.MOST_BYTES_OF_HEADER + packed.MOST_BYTES_PER_UPDATE * len(rows)


def test_small_ids_with_unit_weights_take_four_bytes_an_update():
    ids = np.arange(10_000, dtype=np.uint64)
    assert len(packed.encode_packed(Batch(ids, ids, np.ones(10_000)), Description())) < 40_050


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"streamspec": 3, "novelty": 1}, "version 3, but this streamspec reads only up to 2"),
        ({"names": b""}, "unknown key 'names'"),
        ({"streamspec": 2, "names": b""}, '"named"'),
        (msgpack.unpackb(FORMAT_2) | {"names": b"short"}, '"name_lengths" divides'),
        (msgpack.unpackb(FORMAT_2) | {"name_lengths": ["u1", b"\x07"]}, '"name_lengths" divides'),
        ({"streamspec": "1"}, "no valid format version"),
        ({"streamspec": True}, "no valid format version"),
        ({"wieght": 1}, "unknown key 'wieght'"),
        ({"src": None}, '"src"'),
        ({"src": ["f8", bytes(16)]}, '"src"'),
        ({"dst": ["u2", bytes(3)]}, '"dst"'),
        ({"dst": ["u1", "ab"]}, '"dst"'),
        ({"time": ["i1", bytes(3)]}, "unequal length"),
        ({"weight": ["f8", np.array([1, np.nan], "<f8").tobytes()]}, "not finite"),
        ({"time": ["f8", np.array([1, np.inf], "<f8").tobytes()]}, "years up to 9999"),
        ({"graph": 1}, '"graph"'),
        ({"shape": [3, -1]}, '"shape"'),
        ({"shape": [3]}, '"shape"'),
    ],
)
def test_an_invalid_batch_is_a_fault_and_spares_its_neighbours(changes, cause):
    decoded = decode(FORMAT_1, msgpack.packb(msgpack.unpackb(FORMAT_1) | changes), FORMAT_1)
    [(index, found)] = decoded.faults
    assert index == 1
    assert cause in found
    assert decoded.records.tolist() == [0, 0, 2, 2]


def test_a_batch_cut_short_anywhere_is_a_fault():
    decoded = decode(*(FORMAT_1[:length] for length in range(len(FORMAT_1))))
    assert (len(decoded.faults), len(decoded.batch)) == (len(FORMAT_1), 0)

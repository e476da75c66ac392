"""A packed batch is a msgpack map around little-endian columns. docs/kafka.md specifies it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Batch, Description, Names, ReadOptions, node_ids
from streamspec_connectors._decode.arrow_arrays import slices_of, take, unsliced
from streamspec_connectors._decode.columns import trimmed
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.limits import LARGEST_DIMENSION, LATEST_TIME
from streamspec_connectors._decode.records.parsing import UNPACK_ERRORS

VERSION = 2
"""It adds names. A batch without any is still written as version 1, which older readers open."""
MAGIC = b"\xaastreamspec"
"""The first key of the map starts at the second byte in every version, and holds the version."""
MOST_BYTES_PER_UPDATE = 32
"""Names come on top."""
MOST_BYTES_OF_HEADER = 160

# Narrowest first: a column is written in the first type that holds it exactly.
_ID_TYPES = ("u1", "u2", "u4", "u8")
_NUMBER_TYPES = ("i1", "i2", "i4", "u4", "f4", "f8")
_FLAGS = ("graph", "weighted", "mirrored", "upserts")
_KEYS = {"streamspec", "src", "dst", "weight", "time", "shape", *_FLAGS}
_NAME_KEYS = {"named", "name_lengths", "names"}


def encode_packed(batch: Batch, description: Description) -> bytes:
    """Encode one record. Whatever has its default value is left out."""
    record: dict[str, Any] = {"streamspec": 1}
    for name in (*_FLAGS, "shape"):
        if (value := getattr(description, name)) != getattr(Description(), name):
            record[name] = list(map(int, value)) if name == "shape" else bool(value)
    record["src"] = _narrowed(batch.src, _ID_TYPES)
    record["dst"] = _narrowed(batch.dst, _ID_TYPES)
    if (batch.weight != 1).any():
        record["weight"] = _narrowed(batch.weight, _NUMBER_TYPES)
    if batch.time is not None and not np.isnan(batch.time).all():
        record["time"] = _narrowed(batch.time, _NUMBER_TYPES)
    ids, texts = _names_in(batch)
    if len(ids):
        text, bounds = unsliced(texts)
        record["streamspec"], record["named"] = VERSION, _narrowed(ids, _ID_TYPES)
        record["name_lengths"], record["names"] = _narrowed(np.diff(bounds), _ID_TYPES), text
    return bytes(msgpack.packb(record))


def packed_records(batch: Batch, description: Description, most_bytes: int) -> Iterator[bytes]:
    """Encode updates that would fit in one record without names, in as many as they need."""
    record = encode_packed(batch, description)
    if len(record) <= most_bytes or batch.names is None:
        yield record
    elif len(batch) <= 1:
        yield encode_packed(replace(batch, names=None), description)
    else:
        step = max(len(batch) // (len(record) // most_bytes + 1), 1)
        for low in range(0, len(batch), step):
            yield from packed_records(batch[low : low + step], description, most_bytes)


def _names_in(batch: Batch) -> tuple[NDArray[np.uint64], Any]:
    """Return the ids of these updates that have names, with the names."""
    known, texts = (batch.names or Names()).distinct()
    if not len(known):
        return known, texts
    ids = np.unique(np.concatenate([batch.src, batch.dst]))
    places = np.searchsorted(known, ids).clip(max=len(known) - 1)
    places = places[known[places] == ids]
    return known[places], take(texts, places)


def _narrowed(column: NDArray[Any], types: Sequence[str]) -> tuple[str, bytes]:
    for name in types:
        with np.errstate(invalid="ignore", over="ignore"):
            narrow = column.astype("<" + name)
        if np.array_equal(narrow, column):
            break
    return name, narrow.tobytes()


def decode_packed(records: Sequence[bytes], options: ReadOptions) -> Decoded:
    """Decode packed batches. Their times are always seconds, whatever the options say."""
    batches, faults, first = [], [], None
    counts = np.zeros(len(records), np.int64)
    for index, record in enumerate(records):
        try:
            fields = _fields(record)
            batch, description, names = _batch(fields), _description(fields), _names(fields)
        except ValueError as error:
            faults.append((index, f"the packed batch {error}"))
            continue
        batches.append(replace(batch, names=names) if options.names else batch)
        counts[index] = len(batch)
        first = first or description
    indices = np.repeat(np.arange(len(records), dtype=np.int64), counts)
    return Decoded(Batch.concatenate(batches), indices, faults, first)


def _fields(record: bytes) -> dict[str, Any]:
    # The version is checked first, because a later one may change all that follows it.
    version = record[1 + len(MAGIC) :][:1]
    if not record.startswith(MAGIC, 1) or not b"\x01" <= version <= b"\x7f":
        raise ValueError("has no valid format version")
    if version[0] > VERSION:
        raise ValueError(
            f"has format version {version[0]}, but this streamspec reads only up to {VERSION}; "
            "upgrade streamspec"
        )
    try:
        fields = msgpack.unpackb(record)
    except UNPACK_ERRORS:
        fields = None
    if not isinstance(fields, dict):
        raise ValueError("is cut short or damaged")
    if unknown := fields.keys() - _KEYS - (_NAME_KEYS if version[0] > 1 else set()):
        raise ValueError(f"has the unknown key {min(unknown, key=repr)[:40]!r}")
    return fields


def _batch(fields: dict[str, Any]) -> Batch:
    src, dst = (_column(fields, name, _ID_TYPES, np.uint64) for name in ("src", "dst"))
    weight, time = (
        _column(fields, name, _NUMBER_TYPES, np.float64) if name in fields else None
        for name in ("weight", "time")
    )
    if any(column is not None and len(column) != len(src) for column in (dst, weight, time)):
        raise ValueError("has columns of unequal length")
    if weight is not None and not np.isfinite(weight).all():
        raise ValueError("has a weight that is not finite")
    if time is not None and (np.abs(time) > LATEST_TIME).any():
        raise ValueError("has a time that is not within the years up to 9999")
    return Batch(src, dst, np.ones(len(src)) if weight is None else weight, time)


def _names(fields: dict[str, Any]) -> Names:
    names = Names()
    if _NAME_KEYS.isdisjoint(fields):
        return names
    ids, lengths = (_column(fields, key, _ID_TYPES, np.uint64) for key in ("named", "name_lengths"))
    text = fields.get("names")
    if type(text) is not bytes or len(ids) != len(lengths) or lengths.sum(dtype=float) != len(text):
        raise ValueError('needs "names" as bytes, which "name_lengths" divides among "named"')
    names.add(ids, slices_of(text, np.append(0, np.cumsum(lengths, dtype=np.int64))))
    return names


def _column(fields: dict[str, Any], name: str, types: Sequence[str], wide: type) -> NDArray[Any]:
    match fields.get(name):
        case [str(kind), bytes(data)] if kind in types and len(data) % int(kind[1]) == 0:
            with np.errstate(invalid="ignore"):  # Widening a signalling NaN would warn.
                return np.frombuffer(data, "<" + kind).astype(wide)
    raise ValueError(f'needs "{name}" as [type, bytes], with whole items of {", ".join(types)}')


def _description(fields: dict[str, Any]) -> Description:
    flags = {name: fields[name] for name in _FLAGS if name in fields}
    for name, value in flags.items():
        if type(value) is not bool:
            raise ValueError(f'needs "{name}" as true or false')
    match fields.get("shape"):
        case None:
            return Description(**flags)
        case [rows, cols] if type(rows) is type(cols) is int and min(rows, cols) >= 0:
            if max(rows, cols) > LARGEST_DIMENSION:
                raise ValueError(f"declares more than {LARGEST_DIMENSION:.0e} rows or columns")
            return Description(**flags, shape=(rows, cols))
    raise ValueError('needs "shape" as [rows, columns]')


def edge_objects(batch: Batch) -> Iterator[dict[str, Any]]:
    """An id is written as its name wherever a reader makes the same id of that."""
    ids, texts = _names_in(batch)
    names = {}
    exact = np.flatnonzero(node_ids(trimmed(texts)) == ids)
    for node, text in zip(ids[exact].tolist(), take(texts, exact).to_pylist(), strict=True):
        with suppress(UnicodeError):
            names[node] = text.decode()
    times = [math.nan] * len(batch) if batch.time is None else batch.time.tolist()
    columns = batch.src.tolist(), batch.dst.tolist(), batch.weight.tolist(), times
    for src, dst, weight, time in zip(*columns, strict=True):
        edge = {"src": names.get(src, src), "dst": names.get(dst, dst), "weight": weight}
        if not math.isnan(time):
            edge["time"] = time
        yield edge

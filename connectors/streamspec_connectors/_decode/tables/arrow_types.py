"""Arrow's many types are reduced to numbers, text and times, and measured."""

import json
from collections.abc import Collection
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamspec_connectors._decode.arrow_arrays import bounds_of, compute, converted
from streamspec_connectors._decode.tables.roles import ColumnInfo

_NAMELESS = ("__index_level_", "__null_dask_index__")
_NUMERIC = ("int", "uint", "float", "halffloat", "double", "decimal", "bool")
_UUID_DASHES = (8, 12, 16, 20)


def schema_columns(schema: Any) -> list[ColumnInfo]:
    levels: list[Any] = []
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        levels = list(json.loads(schema.metadata[b"pandas"])["index_columns"])
    ranges = [level.get("name") for level in levels if isinstance(level, dict)]
    return [
        ColumnInfo(
            "" if field.name.startswith(_NAMELESS) else field.name,
            dated=pa.types.is_timestamp(field.type) or pa.types.is_date(field.type),
            periods=_extension(field) == "pandas.period",
            index=field.name in levels,
            numeric=str(field.type).startswith(_NUMERIC),
        )
        for field in schema
    ] + [
        ColumnInfo(name, index=True, stored=False)
        for name in ranges
        if isinstance(name, str) and name not in schema.names
    ]


def _extension(field: Any) -> str:
    """Arrow knows the types of pandas only once that has registered them."""
    stored = (field.metadata or {}).get(b"ARROW:extension:name", b"")
    return str(getattr(field.type, "extension_name", stored.decode(errors="replace")))


def is_text(kind: Any) -> bool:
    return str(kind) in ("string", "large_string", "string_view")


def is_list(kind: Any) -> bool:
    return str(kind).startswith(("list<", "large_list<", "fixed_size_list<"))


def plain_type(values: Any) -> Any:
    """Return the values as a text file would give them.

    Anything but an Arrow array stays as it is.
    """
    if isinstance(values, pa.ChunkedArray):
        values = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
    kind = values.type if isinstance(values, pa.Array) else pa.null()
    if isinstance(kind, pa.BaseExtensionType):
        is_uuid = kind.extension_name == "arrow.uuid"
        return _uuid_texts(values.storage) if is_uuid else plain_type(values.storage)
    if pa.types.is_dictionary(kind):
        with suppress(pa.ArrowNotImplementedError):
            return plain_type(values.dictionary_decode())
        return values.dictionary.cast(pa.large_string()).take(values.indices)
    if pa.types.is_run_end_encoded(kind):
        return plain_type(compute("run_end_decode", values))
    if pa.types.is_decimal(kind):  # Oracle and Snowflake export integers as these.
        with suppress(pa.ArrowInvalid):
            return values.cast(pa.int64())
        return values if kind.scale else values.cast(pa.large_string())
    if pa.types.is_fixed_size_binary(kind):
        return values.cast(pa.large_binary())
    is_narrow = is_text(kind) and kind != pa.large_string()
    return converted(values, pa.large_string()) if is_narrow else values


def _uuid_texts(values: Any) -> Any:
    stored = values.buffers()[1].slice(values.offset * 16, len(values) * 16)
    digits = np.frombuffer(stored.to_pybytes().hex().encode(), np.uint8).reshape(-1, 32)
    texts = np.ascontiguousarray(np.insert(digits, _UUID_DASHES, ord("-"), axis=1)).view("S36")
    missing = values.is_null().to_numpy(zero_copy_only=False)
    return pa.array(texts.ravel(), mask=missing).cast(pa.large_string())


_WITH_BOUNDS = "string", "binary", "large_string", "large_binary"


def slices_within(columns: Collection[Any], room: int) -> list[slice]:
    """Each has at most `room` bytes, beside those of its first row. Only Arrow's arrays count."""
    sizes = [each for each in map(_sizes, columns) if each is not None]
    if sum(int(each.sum()) for each in sizes) <= room:
        return [slice(None)]
    totals = np.cumsum(np.sum(sizes, axis=0))
    starts = np.flatnonzero(np.diff(totals // room)) + 1
    return [slice(*bounds) for bounds in pairwise([0, *starts.tolist(), len(totals)])]


def _sizes(values: Any, rows: slice | NDArray[Any] = slice(None)) -> NDArray[Any] | None:
    """Return the bytes of the values in these rows.

    None for numbers and the like, which are short.
    """
    if not isinstance(values, pa.Array | pa.ChunkedArray) or not len(values):
        return None
    kind, first, count = values.type, getattr(values, "offset", 0), len(values)
    if pa.types.is_primitive(kind):
        return None
    if isinstance(values, pa.ChunkedArray):
        sizes = [(len(chunk), _sizes(chunk)) for chunk in values.chunks]
        return np.concatenate(
            [np.zeros(n, np.int64) if each is None else each for n, each in sizes]
        )
    if isinstance(kind, pa.BaseExtensionType):
        return _sizes(values.storage, rows)
    if pa.types.is_dictionary(kind):
        indices = np.frombuffer(values.buffers()[1], _numpy_type(kind.index_type), first + count)
        # The index of a null may be anything.
        places = indices[first:][rows].astype(np.int64).clip(0, len(values.dictionary) - 1)
        return _sizes(values.dictionary, places)
    if pa.types.is_run_end_encoded(kind):
        places = np.arange(first, first + count)[rows]
        return _sizes(values.values, np.searchsorted(values.run_ends.to_numpy(), places, "right"))
    if str(kind) in _WITH_BOUNDS:
        bounds = bounds_of(values)
        lengths: NDArray[Any] = bounds[1:][rows] - bounds[:-1][rows]
        return lengths
    if str(kind) in ("string_view", "binary_view"):  # A view has 16 bytes, and its length first.
        return np.frombuffer(values.buffers()[1], "u4", 4 * (first + count))[4 * first :: 4][rows]
    if pa.types.is_fixed_size_binary(kind):
        return np.broadcast_to(kind.byte_width, count)[rows]
    return None


def _numpy_type(integer: Any) -> str:
    return f"{'i' if pa.types.is_signed_integer(integer) else 'u'}{integer.byte_width}"

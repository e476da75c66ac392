"""JSON and msgpack records are parsed here, many at a time.

JSON has four routes, fastest first. A route that cannot show that every record is exactly one
JSON value passes all of them on to the next, so joining never repairs or shifts a record.
"""

import io
import json
import re
import secrets
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import msgpack
import pyarrow as pa
import pyarrow.json

from streamspec.contracts import Description
from streamspec_connectors._decode.arrow_arrays import POOL, arrow_of, lengths_of
from streamspec_connectors._decode.builder import build_batch
from streamspec_connectors._decode.column_names import ROLES, resembled_role
from streamspec_connectors._decode.columns import Column, trimmed
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.records.change_events import KeyOf
from streamspec_connectors._decode.records.decoder import RecordDecoder, no_key
from streamspec_connectors._decode.records.flattened_rows import asks_for_flattened
from streamspec_connectors._decode.records.values import Unparsed
from streamspec_connectors._decode.roles import ENDS, Roles
from streamspec_connectors._decode.tables.arrow_types import is_text
from streamspec_connectors._decode.tables.columns import TypedColumn
from streamspec_connectors._decode.text.number_lines import NOT_PLAIN, NUMBER, read_number_lines

_FEWEST_FOR_ARROW = 64
_NUMERIC_MEMBER = re.compile(rb'([{,] *+"[^"\\]*+" *+: *+)[-+.\deE]++')
_PARSED_TOGETHER = 256
"""Few enough that one broken record slows only its neighbours."""


def decode_json(
    records: Sequence[bytes], decoder: RecordDecoder, key_of: KeyOf = no_key
) -> Decoded:
    """Decode records that each hold one JSON value. A blank record is a fault."""
    if len(records) >= _FEWEST_FOR_ARROW:
        block = b"\n".join(map(bytes.strip, records, [b" \t\r\n"] * len(records)))
        if block.count(b"\n") + 1 == len(records) and (decoded := decode_objects(block, decoder)):
            return decoded
    return decode_one_by_one(records, decoder, key_of)


def decode_one_by_one(
    records: Sequence[bytes], decoder: RecordDecoder, key_of: KeyOf = no_key
) -> Decoded:
    values: list[Any] = []
    for low in range(0, len(records), _PARSED_TOGETHER):
        part = records[low : low + _PARSED_TOGETHER]
        values += _parse_together(part) or map(parse_json, part)
    return decoder.decode(values, key_of)


def decode_objects(block: bytes, decoder: RecordDecoder) -> Decoded | None:
    """Read lines that each hold a sound object like the first as columns, or else return None."""
    if (count := block.count(b"\n") + 1) < _FEWEST_FOR_ARROW or decoder.options.trace:
        return None
    if decoder.vectors and not decoder.vectors.are_entries:
        return None
    first, shapes = parse_json(block[: block.index(b"\n")]), decoder.shapes
    if type(first) is not dict or not isinstance(roles := shapes.layout_of(first), Roles):
        return None
    if asks_for_flattened(decoder.options) or decoder.fields.scale is not None:
        return None
    types = _types(first, roles)
    table = _read_numbers(block, types) if len(types) == len(first) else None
    if table is None and (table := _read_table(block, count, types)) is None:
        return None
    # If all keys together give the same roles, then each record that has those keys does.
    keys = dict.fromkeys(table.column_names)
    if decoder.kind_of(keys) != "plain" or shapes.has_competing_times(keys) or "row" in keys:
        return None
    if not isinstance(roles_of_all := shapes.layout_of(keys), Roles) or not _suit(
        roles_of_all, table
    ):
        return None
    roles, notation = roles_of_all, shapes.notation_for(roles_of_all, decoder.notation)

    def column(key: str) -> Column:
        values = table[key].chunk(0)
        return TypedColumn(
            values.fill_null(1) if values.null_count and roles.role_of(key) == "weight" else values
        )

    if decoder.fields.paths and any(table[key].null_count for key in roles.used):
        return None
    decoded = build_batch(roles, column, count, notation, decoder.options, decoder.messages)
    return None if decoded.faults else replace(decoded, description=Description())


def _types(first: dict[str, Any], roles: Roles) -> dict[str, Any]:
    """Strings stay strings, where Arrow would take some for dates, and ids keep all 64 bits."""
    types = {}
    for key, value in first.items():
        if type(value) is str:
            types[key] = pa.large_string()
        elif type(value) in (int, float):
            whole = type(value) is int and key in roles.used and roles.role_of(key) not in ROLES[2:]
            types[key] = pa.uint64() if whole else pa.float64()
    return types


def _read_numbers(block: bytes, types: dict[str, Any]) -> Any:
    """Return a table if the lines differ only in their values, and all of these are numbers."""
    members = _NUMERIC_MEMBER.findall(block, 0, block.index(b"\n"))
    if len(members) != len(types):
        return None
    if not (found := read_number_lines(block + b"\n", NUMBER.join([*members, b"}"]))):
        return None
    columns = [
        found.integers[:, at] if kind == pa.uint64() else found.floats(at)
        for at, kind in enumerate(types.values())
    ]
    if any(column.dtype.kind == "u" and column.max() == NOT_PLAIN for column in columns):
        return None
    batch = pa.RecordBatch.from_arrays(list(map(arrow_of, columns)), list(types))
    return pa.Table.from_batches([batch])


def _read_table(block: bytes, count: int, types: dict[str, Any]) -> Any:
    """Return Arrow's table of `count` lines, unless it could differ from the lines read alone."""
    # "}\n{" cannot occur inside a JSON value. If every line break is one of these, each line
    # holds one value or more, and the count of rows below shows that none holds two.
    if block.count(b"}\n{") + 1 != count:
        return None
    # Arrow takes a null for an absent field, and it lets Inf, -NaN and bad UTF-8 through.
    if any(word in block for word in (b"null", b"Inf", b"NaN")) or not _is_utf8(block):
        return None
    try:
        table = pyarrow.json.read_json(
            io.BytesIO(block),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(block) + 1),
            pyarrow.json.ParseOptions(pa.schema(types), unexpected_field_behavior="infer"),
            memory_pool=POOL,
        )
    except (pa.ArrowException, OverflowError, UnicodeError):
        return None
    return table if len(table) == count else None


def _suit(roles: Roles, table: Any) -> bool:
    """Say whether Arrow's columns give what the records would give one by one."""
    unused = (name for name in table.column_names if name not in roles.used)
    spare = any(resembled_role(name) in ROLES for name in unused)
    for key in roles.used:
        if table.schema.get_field_index(key) < 0:
            return False
        column, role = table[key], roles.role_of(key)
        textual = is_text(column.type)
        numbers = (pa.float64(), pa.int64(), *[pa.uint64()] * (role != "weight"))
        if column.num_chunks != 1 or not (role != "weight" if textual else column.type in numbers):
            return False
        # A record without this key might give its role to another.
        if column.null_count and (role not in ROLES[2:] or spare):
            return False
        if role in ENDS and textual and not lengths_of(trimmed(column.chunk(0))).all():
            return False
        if role == "time" and textual and len(roles.keys[role]) > 1:
            return False
    return True


def _is_utf8(block: bytes) -> bool:
    with suppress(UnicodeError):
        return block.isascii() or bool(block.decode())
    return False


def _parse_together(records: Sequence[bytes]) -> list[Any] | None:
    """Parse all records as one array, in which a number that none of them can know parts them."""
    fence = secrets.randbits(60)
    with suppress(ValueError, RecursionError):
        items: list[Any] = json.loads((b"[%b]" % (b",%d," % fence).join(records)).decode())
        if len(items) == 2 * len(records) - 1 and items[1::2].count(fence) == len(records) - 1:
            return items[::2]
    return None


def parse_json(record: bytes) -> Any:
    """Return the value, or an `Unparsed`."""
    try:
        return json.loads(record.decode().removeprefix("\ufeff"))
    except json.JSONDecodeError as error:
        problem = error.msg.removesuffix(" at")
        return Unparsed(f"not valid JSON ({problem} at character {error.pos + 1})")
    except UnicodeError:
        return Unparsed("not valid JSON (the text is not UTF-8; for a file, name its --encoding)")
    except (ValueError, RecursionError):
        return Unparsed("the JSON is nested too deeply or has too long a number")


UNPACK_ERRORS = (ValueError, TypeError, OverflowError, MemoryError, msgpack.UnpackException)

# Timestamps become datetimes, which unlike numbers are not scaled by the time unit.
_unpack = partial(msgpack.unpackb, timestamp=3, strict_map_key=False)


def decode_msgpack(
    records: Sequence[bytes], decoder: RecordDecoder, key_of: KeyOf = no_key
) -> Decoded:
    """Decode records that each hold one msgpack value."""
    try:
        values = list(map(_unpack, records))
    except UNPACK_ERRORS:
        values = list(map(parse_msgpack, records))
    return decoder.decode(values, key_of)


def parse_msgpack(record: bytes) -> Any:
    try:
        return _unpack(record)
    except msgpack.ExtraData:
        return Unparsed("not valid msgpack (more bytes follow the first value)")
    except UNPACK_ERRORS as error:
        return Unparsed(f"not valid msgpack ({str(error) or type(error).__name__})")

"""The records of a topic may mix forms, which their first bytes tell apart."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from streamspec_connectors._decode.decoded import Decoded, merged
from streamspec_connectors._decode.records.change_events import KeyOf, decode_changes, is_change
from streamspec_connectors._decode.records.connect import payload
from streamspec_connectors._decode.records.decoder import RecordDecoder, no_key
from streamspec_connectors._decode.records.flattened_rows import is_marked_deleted
from streamspec_connectors._decode.records.packed import MAGIC, decode_packed
from streamspec_connectors._decode.records.parsing import (
    decode_json,
    decode_msgpack,
    parse_json,
    parse_msgpack,
)
from streamspec_connectors._decode.text.lines import decode_lines

ParseAvro = Callable[[bytes], Any]

_JSON = re.compile(rb"(\xef\xbb\xbf)?\s*[{\[]")
# A map or an array. After 0xdc to 0xdf, a byte from 0x80 on makes a UTF-8 letter instead.
_MSGPACK = re.compile(rb"[\x80-\x9f]|[\xdc-\xdf][\x00-\x7f]")
_LINE = re.compile(rb"[^\x00-\x08\x0a-\x1f\x7f]*\r?\n?")
_EMPTY_ENVELOPE = b'{"schema":null,"payload":null}'
"""A tombstone, as Kafka Connect wrote it before 2.0."""
_OF_VALUES = "json", "msgpack", "avro"
_CAUSES = {
    "empty": "the record is empty",
    "avro": "the record looks like Avro; give --schema a file or a registry's URL",
    "text": "the record is text, but --fields is for JSON, msgpack and Avro",
    "packed": "the record is a packed batch, which has no fields for --where or --group-by",
    "unknown": "the record is not JSON, msgpack, a packed batch or one line of UTF-8 text",
}


def decode_records(
    records: Sequence[bytes | None],
    decoder: RecordDecoder,
    key_of: Callable[[int], bytes | None] = no_key,
    parse_avro: ParseAvro | None = None,
) -> Decoded:
    """Decode in log order. Every record that is not an update, a row or a batch is a fault."""
    forms = ["json"] if _are_objects(records) else list(map(_form, records))

    def decode(form: str, indices: Sequence[int], values: Sequence[Any]) -> Decoded:
        return _decode(
            form, values, decoder, lambda at: _parsed(key_of(indices[at]), parse_avro), parse_avro
        )

    if len(distinct := dict.fromkeys(forms)) == 1:
        return decode(forms[0], range(len(records)), records)
    groups = {form: [at for at, other in enumerate(forms) if other == form] for form in distinct}
    # The forms that may hold dense rows come first, since the others must then be refused.
    ordered = sorted(groups.items(), key=lambda group: group[0] not in _OF_VALUES)
    return merged([(own, decode(form, own, [records[at] for at in own])) for form, own in ordered])


def is_deletion(record: bytes | None, parse_avro: ParseAvro | None) -> bool:
    """Say whether this is the change event that Debezium sends just before a tombstone."""
    value = _parsed(record, parse_avro)
    return payload(value)["op"] == "d" if is_change(value) else is_marked_deleted(value)


def _decode(
    form: str,
    records: Sequence[Any],
    decoder: RecordDecoder,
    key_of: KeyOf,
    parse_avro: ParseAvro | None,
) -> Decoded:
    options = decoder.options
    if (vectors := decoder.vectors) and form in ("packed", "text", "tombstone"):
        if (
            vectors.description
            or decoder.fields.vector
            or (form == "tombstone" and not vectors.are_entries)
        ):
            return Decoded.of_fault("a dense row must be JSON, msgpack or Avro", len(records))
        vectors.are_entries |= form == "packed"
    match form:
        case "json":
            return decode_json(records, decoder, key_of)
        case "msgpack":
            return decode_msgpack(records, decoder, key_of)
        case "packed" if not (options.where or options.group_by):
            return decode_packed(records, options)
        case "tombstone":
            return decode_changes([None] * len(records), key_of, options)
        case "avro" if parse_avro:
            return decoder.decode(list(map(parse_avro, records)), key_of)
        case "text" if not options.fields:
            return _decode_text(records, decoder)
    return Decoded.of_fault(_CAUSES[form], len(records))


def _parsed(record: bytes | None, parse_avro: ParseAvro | None) -> Any:
    parsers = {"json": parse_json, "msgpack": parse_msgpack, "avro": parse_avro}
    parse = parsers.get(_form(record))
    return parse(record) if parse and record else None


def _are_objects(records: Sequence[Any]) -> bool:
    """Say whether all are JSON objects, as is usual, without a Python call for each record."""
    starts = set(map(itemgetter(0), records)) if all(records) else ()
    return starts == {ord("{")} and _EMPTY_ENVELOPE not in records


def _form(record: bytes | None) -> str:
    if not record:
        return "empty" if record == b"" else "tombstone"
    if record[0] == ord("{") or _JSON.match(record):
        return "tombstone" if record == _EMPTY_ENVELOPE else "json"
    if _MSGPACK.match(record):
        return "packed" if record.startswith(MAGIC, 1) else "msgpack"
    if record[0] == 0 and len(record) > 5:
        return "avro"
    # Almost any bytes with a space in them would pass for two node names.
    if _LINE.fullmatch(record) and record.decode(errors="ignore").encode() == record:
        return "text"
    return "unknown"


def _decode_text(records: Sequence[bytes], decoder: RecordDecoder) -> Decoded:
    """A file may have comments and blank lines, but a record is never skipped in silence."""
    decoded = decode_lines(
        [record.rstrip(b"\r\n") for record in records], decoder.options, decoder.messages
    )
    skipped = np.ones(len(records), bool)
    skipped[decoded.records] = skipped[decoded.filtered] = False
    skipped[[index for index, _ in decoded.faults]] = False
    faults = [(index, "the line holds no update") for index in np.flatnonzero(skipped).tolist()]
    description = decoded.description if len(decoded.batch) else None
    return replace(decoded, faults=sorted([*decoded.faults, *faults]), description=description)

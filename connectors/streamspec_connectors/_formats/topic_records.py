"""The records of a topic, whose forms are told apart by their first bytes and may be mixed."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from streamspec.contracts import Batch, ReadOptions
from streamspec_connectors._formats.decoded import Decoded
from streamspec_connectors._formats.json_records import decode_json
from streamspec_connectors._formats.msgpack_records import decode_msgpack
from streamspec_connectors._formats.packed import MAGIC, decode_packed
from streamspec_connectors._formats.text import decode_lines

Decoder = Callable[[Sequence[bytes], ReadOptions], Decoded]

_JSON = re.compile(rb"(\xef\xbb\xbf)?\s*[{\[]")
# A map or an array. After 0xdc to 0xdf, a byte from 0x80 on makes a UTF-8 letter instead.
_MSGPACK = re.compile(rb"[\x80-\x9f]|[\xdc-\xdf][\x00-\x7f]")
_LINE = re.compile(rb"[^\x00-\x08\x0a-\x1f\x7f]*\r?\n?")


def decode_records(records: Sequence[bytes | None], options: ReadOptions) -> Decoded:
    """Decode in log order. Every record that is not an update, a row or a batch is a fault."""
    forms = list(map(_form, records))
    values = [record or b"" for record in records]
    if len(distinct := dict.fromkeys(forms)) == 1 and not isinstance(forms[0], str):
        return forms[0](values, options)
    batches, origins, descriptions = [], [np.empty(0, np.int64)], []
    faults: list[tuple[int, str]] = []
    for form in distinct:
        indices = [index for index, other in enumerate(forms) if other == form]
        if isinstance(form, str):
            faults += [(index, form) for index in indices]
            continue
        decoded = form([values[index] for index in indices], options)
        batches.append(decoded.batch)
        origins.append(np.array(indices, np.int64)[decoded.records])
        bad = {indices[position]: cause for position, cause in decoded.faults}
        faults += bad.items()
        if decoded.description:
            descriptions.append((next(i for i in indices if i not in bad), decoded.description))
    merged = np.concatenate(origins)
    order = np.argsort(merged, kind="stable")
    first = min(descriptions)[1] if descriptions else None
    return Decoded(Batch.concatenate(batches)[order], merged[order], sorted(faults), first)


def _form(record: bytes | None) -> Decoder | str:
    """The decoder of a record, or the reason why it has none."""
    if not record:
        return "the record is empty" if record == b"" else "the record is a tombstone (null)"
    if record[0] == ord("{") or _JSON.match(record):
        return decode_json
    if _MSGPACK.match(record):
        return decode_packed if record.startswith(MAGIC, 1) else decode_msgpack
    # Almost any bytes with a space in them would pass for two node names.
    if _LINE.fullmatch(record) and record.decode(errors="ignore").encode() == record:
        return _decode_text
    return "the record is not JSON, msgpack, a packed batch or one line of UTF-8 text"


def _decode_text(records: Sequence[bytes], options: ReadOptions) -> Decoded:
    """A file may have comments and blank lines, but a record is never skipped in silence."""
    decoded = decode_lines([record.rstrip(b"\r\n") for record in records], options)
    skipped = np.ones(len(records), bool)
    skipped[decoded.records] = False
    skipped[[index for index, _ in decoded.faults]] = False
    faults = [(index, "the line holds no update") for index in np.flatnonzero(skipped).tolist()]
    description = decoded.description if len(decoded.batch) else None
    return replace(decoded, faults=sorted([*decoded.faults, *faults]), description=description)

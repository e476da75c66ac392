"""Records in msgpack, or packed batches, stand one after another or in one array."""

import re
import secrets
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import msgpack

from streamspec.contracts import InputError
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.field_map import refuse_fields
from streamspec_connectors._decode.limits import longest_record
from streamspec_connectors._decode.records.packed import MAGIC, decode_packed
from streamspec_connectors._decode.records.parsing import UNPACK_ERRORS
from streamspec_connectors._files.formats.base import reject_or_raise
from streamspec_connectors._files.formats.record_layout import RecordStream
from streamspec_connectors._files.io.blocks import Pieces, peek, piece_size
from streamspec_connectors._ranges import Parts

_OUTER_ARRAY = re.compile(rb"(?s)([\x91-\x9f]|\xdc..|\xdd....)(?=[\x80-\x9f\xdc-\xdf])|\x90$")
_MOST_KEYS = 1 << 12


class MsgpackStream(RecordStream):
    def batches(self, pieces: Pieces) -> Parts:
        header, packed, pieces = _opening(pieces)
        count = 0
        for values in self._values(pieces, len(header)):
            yield from self._parts(values, count, packed=packed)
            count += len(values)
        if header and count != (promised := int.from_bytes(header[1:]) or header[0] - 0x90):
            cause = f"the msgpack array promises {promised} records, but holds {count}"
            raise self._messages.error(f"{cause}; get a complete copy")

    def _parsed(self, pieces: Pieces) -> Iterator[Any]:
        header, packed, pieces = _opening(pieces)
        for values in () if packed else self._values(pieces, len(header)):
            yield from values

    def _parts(self, values: list[Any], before: int, *, packed: bool) -> Parts:
        return reject_or_raise(
            self._decode_packed(values) if packed else self._decode(values),
            lambda at: self._as_bytes(values[at]),
            lambda at: before + at + 1,
            self._messages,
            lenient=self._options.lenient,
            unit="msgpack record",
        )

    def _as_bytes(self, value: Any) -> bytes:
        try:
            return bytes(msgpack.packb(value, datetime=True))
        except UNPACK_ERRORS:
            raise self._messages.error("a msgpack record is damaged; get a new copy") from None

    def _decode(self, values: list[Any]) -> Decoded:
        return self._decoder("msgpack", values).decode(values)

    def _decode_packed(self, values: list[Any]) -> Decoded:
        refuse_fields(self._options, "a file of packed batches")
        decoded = decode_packed(list(map(self._as_bytes, values)), self._options)
        if self.description is None and decoded.description:
            self.description = replace(decoded.description, summary="packed batches")
        return decoded

    def _values(self, pieces: Pieces, skipped: int) -> Iterator[list[Any]]:
        longest = longest_record(self._options)
        # An array takes its memory when it is declared, before any item has come.
        unpacker = msgpack.Unpacker(
            timestamp=3,
            strict_map_key=False,
            max_buffer_size=longest + 2 * piece_size(self._options),
            max_array_len=longest // 8,
            max_map_len=_MOST_KEYS,
        )
        unfinished = 0
        try:
            for piece in pieces:
                unpacker.feed(piece[skipped:])
                values, skipped = list(unpacker), 0
                unfinished = 0 if values else unfinished + len(piece)
                if unfinished > longest:
                    raise self._messages.error(f"a msgpack record is longer than {longest} bytes")
                if values:
                    yield values
            # The unpacker does not tell whether it is inside a record, but then this is swallowed.
            unpacker.feed(msgpack.packb(end := secrets.token_bytes(16)))
            complete = list(unpacker) == [end]
        except InputError:
            raise
        except UNPACK_ERRORS:
            complete = False
        if not complete:
            raise self._messages.error(
                "the msgpack data is cut short, damaged, or has too large or deep a record; "
                "get a new copy, or if it is text, name its --encoding"
            )


def _opening(pieces: Pieces) -> tuple[bytes, bool, Pieces]:
    """Return the header of an array around all records, whether they are packed, and the pieces."""
    start, pieces = peek(pieces)
    header = outer[0] if (outer := _OUTER_ARRAY.match(start)) else b""
    return header, start.startswith(MAGIC, len(header) + 1), pieces

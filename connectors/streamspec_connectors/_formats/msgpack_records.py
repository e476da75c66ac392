"""msgpack records, in the same shapes as JSON ones."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import msgpack

from streamspec.contracts import ReadOptions
from streamspec_connectors._formats.change_events import KeyOf
from streamspec_connectors._formats.decoded import Decoded
from streamspec_connectors._formats.raw_updates import Unparsed
from streamspec_connectors._formats.record_values import decode_values, no_key

UNPACK_ERRORS = (ValueError, TypeError, OverflowError, MemoryError, msgpack.UnpackException)

# Timestamps become datetimes, which unlike numbers are not scaled by the time unit.
_unpack = partial(msgpack.unpackb, timestamp=3, strict_map_key=False)


def decode_msgpack(
    records: Sequence[bytes], options: ReadOptions, key_of: KeyOf = no_key
) -> Decoded:
    """Decode records that each hold one msgpack value."""
    try:
        values = list(map(_unpack, records))
    except UNPACK_ERRORS:
        values = list(map(parse_msgpack, records))
    return decode_values(values, options, key_of=key_of)


def parse_msgpack(record: bytes) -> Any:
    try:
        return _unpack(record)
    except msgpack.ExtraData:
        return Unparsed("not valid msgpack (more bytes follow the first value)")
    except UNPACK_ERRORS as error:
        return Unparsed(f"not valid msgpack ({str(error) or type(error).__name__})")

"""msgpack records, in the same shapes as JSON ones."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import msgpack

from streamspec.contracts import ReadOptions
from streamspec_connectors._formats.decoded import Decoded
from streamspec_connectors._formats.record_shapes import Unparsed, decode_values

UNPACK_ERRORS = (ValueError, TypeError, OverflowError, MemoryError, msgpack.UnpackException)

# Timestamps become datetimes, which unlike numbers are not scaled by the time unit.
_unpack = partial(msgpack.unpackb, timestamp=3, strict_map_key=False)


def decode_msgpack(records: Sequence[bytes], options: ReadOptions) -> Decoded:
    """Decode records that each hold one msgpack value."""
    try:
        values = list(map(_unpack, records))
    except UNPACK_ERRORS:
        values = list(map(_parse, records))
    return decode_values(values, options)


def _parse(record: bytes) -> Any:
    try:
        return _unpack(record)
    except msgpack.ExtraData:
        return Unparsed("not valid msgpack (more bytes follow the first value)")
    except UNPACK_ERRORS as error:
        return Unparsed(f"not valid msgpack ({str(error) or type(error).__name__})")

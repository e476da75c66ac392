"""The encodings of a record that is one plain object."""

import json
from collections.abc import Callable
from typing import Any

import msgpack

_to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode

Encoder = Callable[[dict[str, Any]], bytes]
ENCODERS: dict[str, Encoder] = {
    "json": lambda record: _to_json(record).encode(),
    "msgpack": msgpack.packb,
}


def decode_object(value: bytes | None) -> dict[str, Any]:
    """The object in either encoding, or an empty one."""
    try:
        found = (json.loads if value and value[0] < 0x80 else msgpack.unpackb)(value or b"")
    except (ValueError, TypeError, RecursionError, msgpack.UnpackException):
        return {}
    return found if isinstance(found, dict) else {}

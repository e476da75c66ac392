"""The encodings of a record that is one plain object."""

import json
from collections.abc import Callable
from typing import Any

import msgpack

_to_json = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode

ENCODERS: dict[str, Callable[[dict[str, Any]], bytes]] = {
    "json": lambda record: _to_json(record).encode(),
    "msgpack": msgpack.packb,
}

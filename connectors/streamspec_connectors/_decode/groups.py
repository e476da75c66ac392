"""The field that --group-by names gives each record its group."""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamspec.contracts import Groups
from streamspec_connectors._decode.arrow_arrays import coded, column_of, joined
from streamspec_connectors._decode.columns import Causes, trimmed
from streamspec_connectors._decode.decoded import Decoded

KAFKA_KEY = "@key"
_LONGEST_NAME = 256
_JOINERS = "\u200c\u200d"
"""They are part of Persian and Indic spelling, and of emoji."""


def groups_of(parts: Sequence[Any], field: str, causes: Causes) -> Groups:
    """`parts` has Arrow's bytes for each joined field. Python sees only the distinct values."""
    texts, *others = map(trimmed, parts)
    codes, values = coded(joined([texts, *others], b"+") if others else texts)
    lengths = np.array(list(map(len, values)), np.int64)[codes]
    for at in np.flatnonzero(lengths == len(others)).tolist():
        causes.setdefault(at, _missing(field))
    for at in np.flatnonzero(lengths > _LONGEST_NAME).tolist():
        causes.setdefault(at, f"its value for --group-by {field} is over {_LONGEST_NAME} bytes")
    return Groups(codes, list(map(_name, values)))


def grouped_by_keys(decoded: Decoded, keys: Sequence[bytes | None]) -> Decoded:
    """Give each update the key of its record as its group."""
    causes = Causes()
    groups = groups_of([column_of([key or b"" for key in keys])], KAFKA_KEY, causes)
    batch = replace(decoded.batch, groups=groups[decoded.records])
    if not causes:
        return replace(decoded, batch=batch)
    bad = np.isin(decoded.records, list(causes))
    faults = {at: causes[at] for at in decoded.records[bad].tolist()} | dict(decoded.faults)
    return replace(
        decoded, batch=batch[~bad], records=decoded.records[~bad], faults=sorted(faults.items())
    )


def _missing(field: str) -> str:
    if field == KAFKA_KEY:
        return f"the record has no Kafka key for --group-by {KAFKA_KEY}"
    way_out = "" if "+" in field or field.isdigit() else f"; --where '{field}!=' leaves it out"
    return f"the record has no value for --group-by {field}{way_out}"


def _name(value: bytes) -> str:
    """Bytes that are no printable text, such as a binary key, are written in hexadecimal."""
    text = value.decode(errors="surrogateescape")
    return text if text.isprintable() or all(map(_is_text, text)) else f"0x{value.hex()}"


def _is_text(char: str) -> bool:
    """Python counts neither joiners nor wide spaces as printable."""
    return char.isprintable() or char in _JOINERS or unicodedata.category(char) == "Zs"

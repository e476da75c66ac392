"""Parsed records to updates, whether they have the usual shapes, mapped fields or are changes."""

from typing import Any

from streamspec.contracts import ReadOptions
from streamspec_connectors._formats.change_events import KeyOf, decode_changes, is_change
from streamspec_connectors._formats.decoded import Decoded, merged
from streamspec_connectors._formats.field_map import FieldMap
from streamspec_connectors._formats.mapped_records import decode_mapped
from streamspec_connectors._formats.record_shapes import NAMES, Names, decode_shapes


def no_key(index: int) -> None:
    """For records in a file."""


def decode_values(
    values: list[Any], options: ReadOptions, names: Names = NAMES, key_of: KeyOf = no_key
) -> Decoded:
    """The updates in parsed records, one value a record."""
    fields = FieldMap.of(options)

    def decode_others(others: list[Any]) -> Decoded:
        if options.fields:
            return decode_mapped(others, fields, options)
        return decode_shapes(others, options, names)

    # The first tests are the cheap ones. With `op` in --fields, the user says what records mean.
    changes = [
        at
        for at, value in enumerate(() if "op" in fields.paths else values)
        if type(value) is dict and ("op" in value or "payload" in value) and is_change(value)
    ]
    if not changes:
        return decode_others(values)
    others = sorted(set(range(len(values))).difference(changes))
    events = [values[at] for at in changes]
    return merged(
        [
            (changes, decode_changes(events, lambda at: key_of(changes[at]), fields)),
            (others, decode_others([values[at] for at in others])),
        ]
    )

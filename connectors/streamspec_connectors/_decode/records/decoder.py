"""Parsed records become updates, whether they are plain, in an envelope or change events."""

import re
from dataclasses import replace
from typing import Any

from streamspec.contracts import ReadOptions
from streamspec_connectors._decode.decoded import Decoded, merged
from streamspec_connectors._decode.field_map import FieldMap
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._decode.records.change_events import KeyOf, decode_changes, is_change
from streamspec_connectors._decode.records.connect import payload
from streamspec_connectors._decode.records.flattened_rows import (
    DELETED,
    asks_for_flattened,
    decode_flattened,
    is_marked,
)
from streamspec_connectors._decode.records.shapes import ShapeDecoder
from streamspec_connectors._decode.times import Notation
from streamspec_connectors._decode.vectors.records import VectorDecoder
from streamspec_connectors._decode.vectors.roles import may_be_vectors


def no_key(index: int) -> None:
    """The records of a file have no keys."""


class RecordDecoder:
    """The result for a record does not depend on the records around it, but for dense rows."""

    def __init__(self, options: ReadOptions, messages: Messages | None = None) -> None:
        self.options, self.messages, self.fields = options, messages, FieldMap.of(options)
        self.notation = replace(Notation.of(options), any_unit=options.rules > 1)
        """A file replaces this by what its first records show."""
        self.shapes = ShapeDecoder(options, messages)
        self.payloads = ShapeDecoder(_within_payload(options), messages)
        """Decodes what Kafka Connect's envelopes hold."""
        self.vectors = VectorDecoder(options, messages) if may_be_vectors(options) else None

    def decode(self, values: list[Any], key_of: KeyOf = no_key) -> Decoded:
        if self.vectors and (rows := self.vectors.decode(values, self.notation)):
            return rows
        if asks_for_flattened(self.options):
            return decode_flattened(values, key_of, self.notation, self.options, self.messages)
        groups: dict[str, list[int]] = {}
        for at, value in enumerate(values):
            # These tests are cheap, and rule out nearly all plain records.
            if type(value) is dict and ("op" in value or "payload" in value or DELETED in value):
                groups.setdefault(self.kind_of(value), []).append(at)
        if groups.keys() <= {"plain"}:
            return self.shapes.decode(values, self.notation)
        groups.pop("plain", None)
        groups["plain"] = sorted(set(range(len(values))).difference(*groups.values()))
        return merged(
            [(own, self._decode(kind, values, own, key_of)) for kind, own in groups.items()]
        )

    def kind_of(self, value: Any) -> str:
        # With `op` in --fields, the user says what records mean.
        if "op" not in self.fields.paths and is_change(value):
            return "change"
        if "op" not in self.fields.paths and is_marked(value):
            return "flattened"
        return "envelope" if self.options.rules > 1 and payload(value) is not value else "plain"

    def _decode(self, kind: str, values: list[Any], own: list[int], key_of: KeyOf) -> Decoded:
        some, options, messages = [values[at] for at in own], self.options, self.messages
        match kind:
            case "change":
                return decode_changes(some, lambda at: key_of(own[at]), options, messages)
            case "flattened":
                return decode_flattened(
                    some, lambda at: key_of(own[at]), self.notation, options, messages
                )
            case "envelope":
                return self.payloads.decode(list(map(payload, some)), self.notation, some)
        return self.shapes.decode(some, self.notation)


def _within_payload(options: ReadOptions) -> ReadOptions:
    """A path may start at the envelope or inside it."""

    def inner(path: object) -> str:
        return re.sub(r"(^|(?<=\+))(\$\.)?payload\.", "", str(path))

    fields = options.fields and {role: inner(path) for role, path in options.fields.items()}
    group = options.group_by and inner(options.group_by)
    where = tuple((inner(name), matches, values) for name, matches, values in options.where)
    return replace(options, fields=fields, where=where, group_by=group)

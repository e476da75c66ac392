"""Debezium's transform ExtractNewRecordState flattens each change event to a row."""

from itertools import compress
from operator import itemgetter
from typing import Any

from streamspec.contracts import ReadOptions
from streamspec_connectors._decode.column_names import ROLES
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.field_map import ABSENT, FieldMap, pick
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.records.change_events import KeyOf
from streamspec_connectors._decode.records.connect import payload
from streamspec_connectors._decode.records.raw_updates import RawUpdates
from streamspec_connectors._decode.records.shapes import DEFAULTS, NAMES
from streamspec_connectors._decode.records.table_rows import TableRows, change_log, joined_at
from streamspec_connectors._decode.records.values import group_at, no_record, passes
from streamspec_connectors._decode.times import Notation

DELETED = "__deleted"
"""Only the transform's `rewrite` modes add this field. The others delete by a tombstone."""
_OPERATIONS = {"false": "add", "true": "remove"}


def is_marked(value: Any) -> bool:
    return type(row := payload(value)) is dict and DELETED in row


def is_marked_deleted(value: Any) -> bool:
    return is_marked(value) and str(payload(value)[DELETED]).lower() == "true"


def asks_for_flattened(options: ReadOptions) -> bool:
    """With `remove` in --fields and without --weights last, a removal subtracts instead."""
    fields = options.fields or {}
    named = str(fields.get("op")).removeprefix("$.").removeprefix("payload.") == DELETED
    return named and (options.upserts or "remove" not in fields)


def decode_flattened(
    values: list[Any],
    key_of: KeyOf,
    notation: Notation,
    options: ReadOptions,
    messages: Messages | None,
) -> Decoded:
    fields = FieldMap.of(options)
    table, operations = (
        TableRows(options, messages, NAMES["weight"]),
        {**_OPERATIONS, **fields.operations},
    )
    rows, time_path = list(map(payload, values)), dict(table.named).get("time")

    def update(index: int) -> tuple[Any, ...] | None:
        if type(row := rows[index]) is not dict:
            raise ValueError("a row must be an object" if type(row) is list else no_record(row))
        if (kind := operations.get(str(row.get(DELETED) or False).lower())) is None:
            raise ValueError(f"{DELETED} must be true or false, not {shown(str(row[DELETED]))}")
        if kind == "add":
            ends, weight = table.edge(row, values[index])
            # The row may have matched before this change, so its edge is deleted.
            weight = weight if passes(row, table.conditions) else 0
        elif kind == "remove":
            ends, weight = table.ends_of_key(payload(key_of(index))) or table.old_ends(row), 0
        else:
            return None
        return *ends, weight, _time(row, time_path)

    updates, faults = _plain_rows(rows, table, time_path), {}
    for index in range(len(rows)):
        # The first row also gives the summary its columns.
        if table.conditions or not (index and updates[index] and operations["false"] == "add"):
            try:
                updates[index] = update(index)
            except ValueError as error:
                updates[index], faults[index] = None, str(error)
    kept = list(filter(None, updates))
    roles = {role: list(map(itemgetter(at), kept)) for at, role in enumerate(ROLES)}
    raw = RawUpdates(roles, list(compress(range(len(rows)), updates)), faults)
    if table.group:
        raw.groups = [
            group_at(rows[at], table.group) or group_at(payload(key_of(at)), table.group)
            for at in raw.records
        ]
    description = change_log(table.summary("flattened change events"))
    return raw.checked(len(values), notation, options, messages, description)


def _plain_rows(
    rows: list[Any], table: TableRows, time_path: str | None
) -> list[tuple[Any, ...] | None]:
    """Return the update of each row that just sets a number, and None for the others."""
    alike = set(map(type, rows)) == {dict} and all(map(rows[0].keys().__eq__, map(dict.keys, rows)))
    paths = {**table.paths(rows[0]), "op": DELETED, "time": time_path or "time"} if alike else {}
    required = [
        paths.get("src"),
        paths.get("dst"),
        *({paths.get("weight"), time_path} - {None, "_"}),
    ]
    if not alike or not all(path in rows[0] for path in required):
        return [None] * len(rows)
    src, dst, weights, times, marks = (
        pick(rows, paths[role]) if paths.get(role) in rows[0] else [default] * len(rows)
        for role, default in (DEFAULTS | {"op": False}).items()
    )
    return [
        update if mark in ("false", False) and type(update[2]) in (int, float) else None
        for mark, update in zip(marks, zip(src, dst, weights, times, strict=True), strict=True)
    ]


def _time(row: dict[str, Any], path: str | None) -> Any:
    if path in (None, "_"):
        return None if path else row.get("time")
    if (time := joined_at(row, str(path), "time")) is ABSENT:
        raise ValueError(f"the row has nothing at {shown(str(path))}; check the time in --fields")
    return time

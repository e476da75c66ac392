"""Each of Debezium's change events sets or deletes the edge that its key names."""

from collections.abc import Callable
from typing import Any

from streamspec.contracts import ReadOptions
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.field_map import ABSENT, at_path
from streamspec_connectors._decode.limits import LATEST_TIME
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._decode.numbers import unquoted
from streamspec_connectors._decode.records import mongo
from streamspec_connectors._decode.records.connect import payload
from streamspec_connectors._decode.records.raw_updates import RawUpdates
from streamspec_connectors._decode.records.table_rows import (
    USE_THE_EDGE,
    Ends,
    TableRows,
    change_log,
    listed,
)
from streamspec_connectors._decode.records.values import group_at, passes
from streamspec_connectors._decode.times import Notation

KeyOf = Callable[[int], Any]
"""Gives the parsed key of the record with an index, or None."""
_TOMBSTONE = "the record is a tombstone (null), and its key names no edge"
_USE_PRE_IMAGES = "set Debezium's capture.mode to change_streams_update_full_with_pre_image"


def is_change(value: Any) -> bool:
    if type(event := payload(value)) is not dict or "op" not in event or "src" in event:
        return False
    rowless = event["op"] in ("t", "m") and type(event.get("source")) is dict
    return rowless or "after" in event or "before" in event


def decode_changes(
    values: list[Any], key_of: KeyOf, options: ReadOptions, messages: Messages | None = None
) -> Decoded:
    """Each value is a change event, or None for a tombstone."""
    changes = _Changes(options, messages)
    for index, value in enumerate(values):
        try:
            changes.take(index, value, payload(key_of(index)))
        except ValueError as error:
            changes.raw.faults[index] = str(error)
    description = change_log(changes.rows.summary("Debezium change events") * any(values))
    return changes.raw.checked(len(values), Notation(), options, messages, description)


class _Changes:
    def __init__(self, options: ReadOptions, messages: Messages | None) -> None:
        self.raw, self.rows = RawUpdates(), TableRows(options, messages)

    def take(self, index: int, value: Any, key: Any) -> None:
        if value is None:
            if (ends := self.rows.ends_of_key(mongo.document_id(key))) is None:
                raise ValueError(_TOMBSTONE)
            self.raw.add(index, *ends, 0, None, group=group_at(key, self.rows.group))
            return
        event = payload(value)
        if (operation := event["op"]) == "m":
            return
        if dict(self.rows.named).get("time", "source.ts_ms") != "source.ts_ms":
            raise ValueError("a change event's time is source.ts_ms; leave time out of --fields")
        time = _time(event)
        if operation == "t":
            if time is None:
                raise ValueError("the truncate event has no source.ts_ms")
            if self._groups_by_event:
                raise ValueError("a truncate event would delete the edges of all groups")
            self.raw.clearings.append((index, time))
            return
        if operation not in ("r", "c", "u", "d"):
            raise ValueError("the op of a change event must be r, c, u, d, t or m")
        matches = self._matches(event)
        if matches is None or (not matches and operation in ("r", "c")):
            self.raw.filtered.append(index)
            return
        read = self._of_document if mongo.is_from_mongo(event) else self._of_row
        old, new = read(value, key)
        # A row with a NULL end is no edge. If it was one before, that is gone.
        if old and new and None in new[0]:
            new = None
        if new and not matches:  # The update has taken the row out of what --where keeps.
            new = new[0], 0
        was, now = self._groups(event, key)
        if new and not old and was != now:
            old = new[0]
        if old and not (new and new[0] == old and was == now):
            self.raw.add(index, *old, 0, time, group=was)
        if new:
            self.raw.add(index, *new[0], new[1], time, group=now)

    @property
    def _groups_by_event(self) -> bool:
        return (self.rows.group or "").startswith("source.")

    def _groups(self, event: dict[str, Any], key: Any) -> tuple[bytes, bytes]:
        """The group before the event and after it. A side that shows none takes the other's."""
        if (path := self.rows.group) is None or self._groups_by_event:
            return (group_at(event, path),) * 2
        was, now = (group_at(mongo.document(event.get(side)), path) for side in ("before", "after"))
        was = group_at(key, path) or was
        return was or now, now or was

    def _matches(self, event: dict[str, Any]) -> bool | None:
        """Test the new row against --where. None means that the event's own fields fail it."""
        if not (conditions := self.rows.conditions):
            return True
        of_event = [each for each in conditions if each.key.startswith(("source.", "transaction."))]
        if not passes(event, of_event):
            return None
        row = mongo.document(event.get("after"))
        return event["op"] == "d" or passes(row, [c for c in conditions if c not in of_event])

    def _of_row(self, value: Any, key: Any) -> tuple[Ends | None, tuple[Ends, Any] | None]:
        """The edge that the event takes away, and the one that it sets."""
        event, rows = payload(value), self.rows
        if event["op"] == "d":
            return self._keyed(key) or rows.old_ends(event.get("before")), None
        if type(row := event.get("after")) is not dict:
            raise ValueError('the change event has no object "after"')
        new = rows.edge(row, value, "after")
        # Without the key, only the old row can show that an update has moved the edge.
        if self._keyed(key) or event["op"] != "u" or not (event.get("before") or "id" in row):
            return None, new
        return self._former(event.get("before"), USE_THE_EDGE), new

    def _of_document(self, value: Any, key: Any) -> tuple[Ends | None, tuple[Ends, Any] | None]:
        """Do as `_of_row`. A document's key is its `_id`, which need not name the edge."""
        event, rows = payload(value), self.rows
        before, row = (mongo.document(event.get(side)) for side in ("before", "after"))
        keyed = rows.ends_of_key(mongo.document_id(key))
        if event["op"] == "d":
            return keyed or rows.old_ends(before, _USE_PRE_IMAGES), None
        if type(row) is not dict:
            raise ValueError(f'the change event has no document "after"; {_USE_PRE_IMAGES}')
        paths, changed = rows.paths(row), mongo.changed_fields(event)
        if "weight" in paths and event["op"] == "u" and at_path(row, paths["weight"]) is ABSENT:
            row = row | {paths["weight"]: None}
        new = rows.edge(row, value)
        holders = {paths[end].partition(".")[0] for end in ("src", "dst")}
        fixed = keyed or rows.ends_of_key(row.get("_id")) or "_id" not in row
        stays = fixed if changed is None else holders.isdisjoint(changed)
        if event["op"] != "u" or (stays and not before):
            return None, new
        return self._former(before, _USE_PRE_IMAGES), new

    def _former(self, before: Any, cure: str) -> Ends | None:
        """Return the edge of an updated row, or None if one of its ends was NULL."""
        return None if None in (ends := self.rows.old_ends(before, cure)) else ends

    def _keyed(self, key: Any) -> Ends | None:
        """Return None if there is no key to go by."""
        if type(key) is not dict:
            return None
        if (ends := self.rows.ends_of_key(key)) is None:
            raise ValueError(
                f"the key ({listed(key)}) is not the two ends of the edge, so changes cannot be "
                f"matched to it; name the ends with --fields, or {USE_THE_EDGE}"
            )
        return ends


def _time(event: dict[str, Any]) -> float | None:
    for path, unit in ("source.ts_us", 1e6), ("source.ts_ms", 1e3), ("ts_ms", 1e3):
        if (count := unquoted(at_path(event, path))) not in (ABSENT, None):
            if type(count) not in (int, float) or not abs(count) <= LATEST_TIME * unit:
                raise ValueError(f"the {path} of the change event is no time")
            return float(count / unit)
    return None

"""A record is an object of any layout, an array, or a row of a matrix.

A record's own keys settle its roles, so it gives the same update in a file and on a topic.
"""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from operator import itemgetter
from typing import Any

from streamspec.contracts import Description, ReadOptions
from streamspec_connectors._decode.builder import build_batch
from streamspec_connectors._decode.column_names import ROLES, known_roles, names_with_role
from streamspec_connectors._decode.columns import Causes, Column, Condition, text_of
from streamspec_connectors._decode.decoded import Decoded, merged
from streamspec_connectors._decode.field_map import ABSENT, FieldMap, pick
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.records.connect import declared_scale
from streamspec_connectors._decode.records.raw_updates import RawUpdates
from streamspec_connectors._decode.records.table_rows import weight_in_text
from streamspec_connectors._decode.records.values import (
    ValueColumn,
    group_at,
    no_record,
    passes,
    plain_value,
)
from streamspec_connectors._decode.role_warnings import report_roles
from streamspec_connectors._decode.roles import (
    ENDS,
    Roles,
    UnclearEnds,
    assign_roles,
    fields_option,
    group_fields,
    likely_ends,
)
from streamspec_connectors._decode.sampling import names_dates
from streamspec_connectors._decode.times import NUMBERED_DATES, TIME_EXAMPLES, Notation, time_kind

Names = Mapping[str, tuple[str, ...]]
NAMES: Names = {
    "src": ("src", "i"),
    "dst": ("dst", "j"),
    "weight": ("weight", "delta"),
    "time": ("time",),
}
"""Under the first version of the rules, a role has the first of these keys that is present."""
DEFAULTS = {"src": None, "dst": None, "weight": 1, "time": None}
_MOST_LAYOUTS = 512
_NESTED_ENDS = {
    ("uid", "id"): ("id.orig_h", "id.resp_h"),
    ("event_type", "stats"): ("src_ip", "dest_ip"),
}
"""A log shipper may nest Zeek's ends inside `id`, and Suricata's statistics lack theirs."""


class ShapeDecoder:
    def __init__(self, options: ReadOptions, messages: Messages | None) -> None:
        self._options, self._messages, self._fields = options, messages, FieldMap.of(options)
        self.names = NAMES
        self.names_all_unused = False
        """If set, warnings name every key without a role, and not only those that look like one."""
        self._roles_for = lru_cache(_MOST_LAYOUTS)(self._assign)
        self._time_keys = lru_cache(_MOST_LAYOUTS)(self._competing_times)

    def decode(
        self, values: list[Any], notation: Notation, envelopes: list[Any] | None = None
    ) -> Decoded:
        """`envelopes` are the records whose payloads the values are."""
        if not values:
            return Decoded.of_fault("", 0)
        self.warn_of_absent_fields(values)
        if self._are_alike(values):
            return self._decode(self.layout_of(values[0]), values, notation, envelopes or values)
        groups: dict[Roles | str | None, list[int]] = {}
        for index, value in enumerate(values):
            groups.setdefault(self.layout_of(value), []).append(index)
        parts = []
        for layout, own in groups.items():
            some, whole = ([each[at] for at in own] for each in (values, envelopes or values))
            parts.append((own, self._decode(layout, some, notation, whole)))
        return merged(parts)

    def warn_of_absent_fields(self, values: list[Any]) -> None:
        """Judge the first records. A test with != holds for all that lack its field."""
        if not (self._options.where and values and self._messages):
            return
        for name, matches, _ in self._options.where if self._messages.first("where") else ():
            if matches or name in ROLES or any(each is not ABSENT for each in pick(values, name)):
                continue
            keys = list(map(str, values[0])) if type(values[0]) is dict else []
            self._messages.warn(
                f"--where names {shown(name)}, but none of the records that were read first has "
                "it, and those without it are kept; check its case and its path"
                + f" (the keys are {shown(', '.join(keys), 300)})"
                * bool(keys)
            )

    def layout_of(self, value: Any) -> Roles | str | None:
        """Return the roles of a record's fields, the cause why it has none, or None for a row."""
        if type(value) is list:
            return self._roles_for(len(value), ())
        if type(value) is not dict:
            return no_record(value)
        if "row" in value and is_row(value) and not self._fields.paths:
            return None
        if not (times := self._time_keys(keys := tuple(value))):
            return self._roles_for(keys, ())
        kinds = (time_kind([text_of(plain_value(value[key]))]) for key in times)
        return self._roles_for(keys, tuple(zip(times, kinds, strict=True)))

    def has_competing_times(self, keys: Iterable[Any]) -> bool:
        return bool(self._time_keys(tuple(keys)))

    def notation_for(self, roles: Roles, notation: Notation) -> Notation:
        dated = self._options.rules > 1 and names_dates(roles.name_of("time"), self._options)
        return replace(notation, day_numbers=NUMBERED_DATES) if dated else notation

    def _are_alike(self, values: list[Any]) -> bool:
        """Most runs of records share one layout, and this shows it without a loop in Python."""
        kinds, first = set(map(type, values)), values[0]
        if kinds == {dict}:
            same_keys = all(map(first.keys().__eq__, map(dict.keys, values)))
            return same_keys and not self.has_competing_times(first)
        return kinds == {list} and len(set(map(len, values))) == 1

    def _competing_times(self, keys: tuple[Any, ...]) -> tuple[str, ...]:
        """Return the keys among which only the values can choose the time."""
        if self._options.rules == 1 or "time" in self._fields.paths:
            return ()
        names = [key for key in keys if type(key) is str]
        found = names_with_role("time", names)
        return tuple(names[at] for at in found) if len(found) > 1 else ()

    def _assign(
        self, keys: tuple[Any, ...] | int, kinds: tuple[tuple[str, str | None], ...]
    ) -> Roles | str:
        """`keys` are those of an object, or else the length of an array."""
        try:
            if isinstance(keys, int) and not self._fields.paths:
                return self._array_roles(keys)
            names = [] if isinstance(keys, int) else [key for key in keys if type(key) is str]
            return self._object_roles(names, dict(kinds))
        except ValueError as error:
            return str(error)

    def _array_roles(self, length: int) -> Roles:
        if self._options.columns is None and length > len(ROLES):
            raise ValueError(f"the array has {length} items; name them with --columns")
        roles = (self._options.columns or ROLES)[:length]
        if missing := [role for role in ENDS if role not in roles]:
            raise ValueError(f'the record has no "{missing[0]}"')
        return Roles.by_position(roles, self._options)

    def _object_roles(self, keys: list[str], kinds: Mapping[str, str | None]) -> Roles:
        options, paths = self._options, dict(self._fields.paths)
        if options.rules == 1:
            for role, names in self.names.items():
                absent = role if role in ENDS else "_"
                paths.setdefault(role, next((name for name in names if name in keys), absent))
            options = replace(options, fields={**(options.fields or {}), **paths})
        named = [
            part.strip()
            for path in paths.values()
            for part in ([path] if path in keys else path.split("+"))
            if path != "_"
        ]
        named += [name for name, _, _ in options.where if name not in ROLES]
        named += [name for name in group_fields(options, keys) if name not in ROLES]
        parents = {re.split(r"[.\[]", path)[0] for path in named if path not in keys}
        free = [key for key in keys if key not in parents or key in named]
        for marks, ends in _NESTED_ENDS.items():
            free += [end for end in ends if end not in free and set(marks) <= set(keys)]

        def assign() -> Roles:
            names = list(dict.fromkeys(free + named))

            def sample(at: int) -> list[bytes]:
                return TIME_EXAMPLES.get(kinds.get(names[at]) or "", [])

            return assign_roles(names, options, sample, among=range(len(free)), positional=False)

        try:
            roles = assign().by_name()
        except UnclearEnds:  # The record may yet be filtered out. If not, its ends are lacking.
            free += [end for end in ENDS if end not in paths and end not in known_roles(free)]
            return assign().by_name()
        if self._messages:
            report_roles(
                roles, self._options, self._messages, "keys", all_unused=self.names_all_unused
            )
        return roles

    def _decode(
        self,
        layout: Roles | str | None,
        values: list[Any],
        notation: Notation,
        envelopes: list[Any],
    ) -> Decoded:
        if isinstance(layout, str):
            return Decoded.of_fault(layout, len(values))
        if layout is None:
            return self._decode_rows(values, notation)
        roles, bad_decimals = layout, Causes()

        def column(key: Any) -> Column:
            found = pick(values, key) if type(key) is str else list(map(itemgetter(key), values))
            if roles.keys.get("weight") == (key,):
                found = self._weights(found, str(key), envelopes, bad_decimals)
            return ValueColumn(found, lambda row, role: self._lacks(values[row], key, role))

        notation = self.notation_for(roles, notation)
        decoded = build_batch(roles, column, len(values), notation, self._options, self._messages)
        faults = [(at, bad_decimals.get(at, cause)) for at, cause in decoded.faults]
        description = Description() if len(faults) < len(values) else None
        return replace(decoded, faults=faults, description=description)

    def _weights(
        self, found: list[Any], path: str, envelopes: list[Any], causes: Causes
    ) -> list[Any]:
        """Unpack decimals in base64. Under --weights last, a null weight deletes its edge."""
        if self._options.upserts and None in found:
            found = [0 if weight is None else weight for weight in found]
        steps, scale = path.removeprefix("payload.").split("."), self._fields.scale
        for at, weight in enumerate(found) if str in set(map(type, found)) else ():
            if type(weight) is not str:
                continue
            declared = declared_scale(envelopes[at], steps) if "schema" in envelopes[at] else None
            if (declared, scale) != (None, None):
                try:
                    found[at] = float(weight_in_text(weight, declared, scale))
                except ValueError as error:
                    found[at], causes[at] = math.nan, str(error)
        return found

    def _lacks(self, value: Any, path: str, role: str) -> str:
        if role in self._fields.paths:
            return f"the record has nothing at {shown(path)}; check the {role} in --fields"
        keys = [key for key in value if type(key) is str] if type(value) is dict else []
        option = fields_option(likely_ends(keys[:100]))
        return f'the record has no "{path}"; name its key, as in {option}'

    def _decode_rows(self, values: list[Any], notation: Notation) -> Decoded:
        raw, conditions = RawUpdates(), [Condition(*test) for test in self._options.where]
        for index, value in enumerate(values):
            if conditions and not passes(value, conditions):
                raw.filtered.append(index)
                continue
            try:
                for role, entries in _row(value).items():
                    raw.roles[role] += entries
                raw.records += [index] * len(value["cols"])
                raw.groups += [group_at(value, self._options.group_by)] * len(value["cols"])
            except ValueError as error:
                raw.faults[index] = str(error)
        if self._options.upserts:
            raw.delete_at_null_weights()
        description = Description(graph=False)
        return raw.checked(len(values), notation, self._options, self._messages, description)


def is_row(value: Any) -> bool:
    return type(value) is dict and "row" in value and not value.keys() & {"src", "i", "col"}


def _row(value: dict[str, Any]) -> dict[str, list[Any]]:
    cols, weights = value.get("cols"), value.get("values")
    if type(cols) is not list or type(weights) is not list:
        raise ValueError('a row needs the arrays "cols" and "values"')
    if len(cols) != len(weights):
        raise ValueError(f"the row has {len(cols)} cols but {len(weights)} values")
    rows, times = [value["row"]] * len(cols), [value.get("time")] * len(cols)
    return {"src": rows, "dst": cols, "weight": weights, "time": times}

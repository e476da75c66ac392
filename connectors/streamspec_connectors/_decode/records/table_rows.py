"""A row of a database table stands for an edge."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from streamspec.contracts import Description, ReadOptions
from streamspec_connectors._decode.builder import joined_value
from streamspec_connectors._decode.column_names import known_roles, resembled_role
from streamspec_connectors._decode.columns import Condition
from streamspec_connectors._decode.field_map import ABSENT, FieldMap, at_path
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.numbers import unquoted
from streamspec_connectors._decode.records.connect import decimal, declared_scale
from streamspec_connectors._decode.records.values import plain_value
from streamspec_connectors._decode.role_warnings import report_roles
from streamspec_connectors._decode.roles import ENDS, Roles

Ends = tuple[Any, Any]
_ROW_PREFIX = re.compile(r"(^|(?<=\+))(payload\.)?(after\.)?(_id\.)?")
USE_THE_EDGE = "set Debezium's message.key.columns to the two ends, with REPLICA IDENTITY FULL"


def change_log(summary: str = "") -> Description:
    return Description(upserts=True, ordered=True, summary=summary)


class TableRows:
    """Each method raises ValueError with the cause for a row that cannot be used."""

    def __init__(
        self,
        options: ReadOptions,
        messages: Messages | None,
        weights: tuple[str, ...] | None = None,
    ) -> None:
        """`weights` narrows the names under which a weight is found unless --fields names it."""
        fields, self._options, self._messages = FieldMap.of(options), options, messages
        self._scale, self._weights = fields.scale, weights
        self._first_paths: Mapping[str, str] = {}
        self.named = tuple((role, _ROW_PREFIX.sub("", path)) for role, path in fields.paths.items())
        self.conditions = [
            Condition(_ROW_PREFIX.sub("", name), matches, values)
            for name, matches, values in options.where
        ]
        self.group = options.group_by and _ROW_PREFIX.sub("", options.group_by)

    def summary(self, kind: str) -> str:
        columns = ", ".join(shown(path)[1:-1] for path in self._first_paths.values())
        return f"{kind} ({columns})" if columns else kind

    def paths(self, row: Any) -> Mapping[str, str]:
        return _paths(tuple(row), self.named, self._weights) if type(row) is dict else {}

    def ends(self, row: Any) -> Ends | None:
        paths = self.paths(row)
        src, dst = (
            joined_at(row, paths[end], end) if end in paths else ABSENT for end in ("src", "dst")
        )
        return None if src is ABSENT or dst is ABSENT else (plain_value(src), plain_value(dst))

    def ends_of_key(self, key: Any) -> Ends | None:
        """Return None unless the key is just the two ends, and perhaps the group."""
        if self.group and type(key) is dict:
            paths = self.paths(key)
            ends = {part for end in ENDS for part in paths.get(end, "").split("+")}
            apart = set(self.group.split("+")) - ends
            key = {name: value for name, value in key.items() if name not in apart}
        joins = sum(path.count("+") for role, path in self.named if role in ENDS)
        return self.ends(key) if type(key) is dict and len(key) in (2, 2 + joins) else None

    def old_ends(self, row: Any, cure: str = USE_THE_EDGE) -> Ends:
        ends = self.ends(row)
        if ends is None or not any(ends):  # Zeros stand for columns that the database left out.
            raise ValueError(f'neither a key nor "before" names the edge; {cure}')
        return ends

    def edge(self, row: dict[str, Any], record: Any, *within: str) -> tuple[Ends, Any]:
        """Return the ends and the weight.

        The row lies `within` these fields of the record's payload.
        """
        if (ends := self.ends(row)) is None:
            raise ValueError(
                f"the row ({listed(row)}) does not show the ends of an edge; "
                "name them, as in --fields src=COLUMN,dst=COLUMN"
            )
        paths = self.paths(row)
        if not self._first_paths:
            self._first_paths = paths
            self._report(row, paths)
        if (path := paths.get("weight")) is None:
            return ends, 1
        if (weight := at_path(row, path)) is ABSENT:
            raise ValueError(f"the row has nothing at {shown(path)}; check the weight in --fields")
        if type(weight) is str:
            return ends, weight_in_text(
                weight, declared_scale(record, (*within, path)), self._scale
            )
        return ends, 0 if weight is None else weight

    def _report(self, row: dict[str, Any], paths: Mapping[str, str]) -> None:
        """Name the columns that look like a weight, if the edges have none."""
        if self._messages and "weight" not in paths:
            names = {
                key: key for key in row if type(key) is str and resembled_role(key) == "weight"
            }
            roles = Roles(tuple((role, (path,)) for role, path in paths.items()), names=names)
            report_roles(roles, self._options, self._messages, "keys", all_unused=False)


def joined_at(row: Any, path: str, role: str) -> Any:
    """Do as `at_path`, where the path may also join several with +."""
    if (value := at_path(row, path)) is not ABSENT or "+" not in path:
        return value
    parts = [plain_value(at_path(row, part.strip())) for part in path.split("+")]
    if ABSENT in parts:
        return ABSENT
    text = joined_value(parts, role)
    return text.decode(errors="replace") if text and role == "time" else text


def weight_in_text(text: str, declared: int | None, given: int | None) -> Any:
    """Read a decimal in base64 if the envelope or --fields gives a scale, and else a number."""
    if (scale := given if declared is None else declared) is not None:
        if (number := decimal(text, scale)) is None:
            raise ValueError("the weight is not a decimal in base64 with its scale")
        return number
    if type(weight := unquoted(text)) is str:
        raise ValueError(
            f"the weight {shown(text)} is no number; if it is a decimal in base64, "
            "give its decimal places, as in --fields scale=2"
        )
    return weight


def listed(row: dict[Any, Any]) -> str:
    return shown(", ".join(map(str, row)))[1:-1]


@lru_cache(64)
def _paths(
    columns: tuple[Any, ...], named: tuple[tuple[str, str], ...], weights: tuple[str, ...] | None
) -> Mapping[str, str]:
    """Return the paths of src, dst and weight, from --fields or else by their usual names."""
    free = [name for name in columns if type(name) is str and name not in dict(named).values()]
    paths = dict(zip(known_roles(free), free, strict=True))
    if weights and paths.get("weight", "").lower() not in weights:
        paths["weight"] = "_"
    paths |= dict(named)
    return {role: paths[role] for role in ("src", "dst", "weight") if paths.get(role, "_") != "_"}

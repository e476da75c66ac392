"""The record shapes that JSON and msgpack share: an edge object, an edge array and a row."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import numpy as np

from streamspec.contracts import Batch, Description, ReadOptions
from streamspec_connectors._formats.decoded import Decoded
from streamspec_connectors._formats.record_fields import (
    Causes,
    id_column,
    time_column,
    weight_column,
)
from streamspec_connectors._formats.spelling import Spelling

Names = Mapping[str, tuple[str, ...]]
NAMES: Names = {
    "src": ("src", "i"),
    "dst": ("dst", "j"),
    "weight": ("weight", "delta"),
    "time": ("time",),
}
"""The keys of each role in an edge object. Of two that are both present, the first counts."""

_DEFAULTS = {"src": None, "dst": None, "weight": 1, "time": None}


@dataclass(frozen=True)
class Unparsed:
    """Stands among parsed values for a record whose syntax is wrong."""

    cause: str


@dataclass
class _Columns:
    """Updates whose values have not been checked yet."""

    roles: dict[str, list[Any]] = field(default_factory=lambda: {role: [] for role in NAMES})
    records: list[int] = field(default_factory=list)
    faults: Causes = field(default_factory=dict)


def decode_values(values: list[Any], options: ReadOptions, names: Names = NAMES) -> Decoded:
    """The updates in parsed records, one value a record."""
    columns = _uniform_edges(values, options, names) or _record_by_record(values, options, names)
    causes: Causes = {}
    batch = Batch(
        id_column(columns.roles["src"], "src", causes),
        id_column(columns.roles["dst"], "dst", causes),
        weight_column(columns.roles["weight"], causes),
        time_column(columns.roles["time"], Spelling.of(options), causes),
    )
    records, faults = np.array(columns.records, np.int64), columns.faults
    if causes:
        for position, cause in causes.items():
            faults.setdefault(columns.records[position], cause)
        good = ~np.isin(records, list(faults))
        batch, records = batch[good], records[good]
    first = next((value for index, value in enumerate(values) if index not in faults), None)
    description = None if first is None else Description(graph=not is_row(first))
    return Decoded(batch, records, sorted(faults.items()), description)


def _uniform_edges(values: list[Any], options: ReadOptions, names: Names) -> _Columns | None:
    """The columns of records that all have the layout of the first, taken without a Python loop."""
    if len(set(map(type, values))) != 1 or is_row(values[0]):
        return None
    with suppress(ValueError):
        keys = _keys(values[0], options, names)
        if isinstance(values[0], dict):
            uniform = all(map(values[0].keys().__eq__, map(dict.keys, values)))
        else:
            uniform = len(set(map(len, values))) == 1
        if uniform:
            roles = {role: [default] * len(values) for role, default in _DEFAULTS.items()}
            roles |= {role: list(map(itemgetter(key), values)) for role, key in keys.items()}
            return _Columns(roles, list(range(len(values))))
    return None


def _record_by_record(values: list[Any], options: ReadOptions, names: Names) -> _Columns:
    columns = _Columns()
    for index, value in enumerate(values):
        try:
            if is_row(value):
                for role, entries in _row(value).items():
                    columns.roles[role] += entries
                columns.records += [index] * len(value["cols"])
            else:
                keys = _keys(value, options, names)
                for role, column in columns.roles.items():
                    column.append(value[keys[role]] if role in keys else _DEFAULTS[role])
                columns.records.append(index)
        except ValueError as error:
            columns.faults[index] = str(error)
    return columns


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


def _keys(value: Any, options: ReadOptions, names: Names) -> dict[str, Any]:
    """The key or index of each role that an edge record has."""
    keys: dict[str, Any]
    if type(value) is dict:
        keys = {role: key for role in names for key in names[role][::-1] if key in value}
    elif type(value) is list:
        if options.columns is None and len(value) > len(NAMES):
            raise ValueError(f"the array has {len(value)} items; name them with --columns")
        roles = (options.columns or tuple(NAMES))[: len(value)]
        keys = {role: index for index, role in enumerate(roles) if role != "_"}
    elif isinstance(value, Unparsed):
        raise ValueError(value.cause)
    else:
        raise ValueError("a record must be an object or an array")
    for role in ("src", "dst"):
        if role not in keys:
            raise ValueError(f'the record has no "{role}"')
    return keys

"""Parsed JSON, msgpack and Avro values, read as columns.

Each conversion takes a whole column, and looks at single values only if their types call for it.
"""

import math
import reprlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from functools import cache, partial
from typing import Any
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Names, node_ids
from streamspec_connectors._decode.arrow_arrays import column_of
from streamspec_connectors._decode.columns import (
    Causes,
    Column,
    Condition,
    Ids,
    ids_of_values,
    text_of,
)
from streamspec_connectors._decode.field_map import ABSENT, at_path, pick
from streamspec_connectors._decode.messages import shown
from streamspec_connectors._decode.numbers import unquoted
from streamspec_connectors._decode.records.connect import own_scale
from streamspec_connectors._decode.times import Notation, parse_times, time_fault, to_seconds

_MOST_DIGITS = 1000
"""A few bytes can give a decimal an exponent whose integer would fill the memory."""


class Unconverted:
    """A value of a logical type in Avro.

    Only a column in use is converted, and so can fail.
    """

    __slots__ = ("_convert", "_schema", "_stored")

    def __init__(self, convert: Callable[..., Any], stored: Any, schema: Any, _: Any) -> None:
        self._convert, self._stored, self._schema = convert, stored, schema

    def converted(self) -> Any:
        """Return the converted value, or this object if what is stored is no value of the type."""
        try:
            return self._convert(self._stored, self._schema, None)
        except (ArithmeticError, KeyError, OSError, TypeError, ValueError):
            return self

    def __repr__(self) -> str:
        return f"{self._schema['logicalType'].partition(':')[2]} {self._stored!r}"


def plain(values: list[Any]) -> list[Any]:
    """Return decimals and Avro's other logical types as the numbers and strings of JSON."""
    if {Decimal, UUID, date, Unconverted, dict}.isdisjoint(map(type, values)):
        return values
    return list(map(plain_value, values))


def plain_value(value: Any) -> Any:
    value = value.converted() if type(value) is Unconverted else own_scale(value)
    if type(value) is Decimal and value.is_finite():
        whole = value.adjusted() < _MOST_DIGITS and value == value.to_integral_value()
        return int(value) if whole else float(value)
    return str(value) if type(value) in (UUID, date) else value


class ValueColumn(Column):
    def __init__(self, values: list[Any], lacks: Callable[[int, str], str] | None = None) -> None:
        """Values may be ABSENT if `lacks` is given, which explains that for a row and a role."""
        self._values, self._lacks = values, lacks

    def take(self, rows: NDArray[np.int64]) -> Column:
        places, lacks = rows.tolist(), self._lacks
        values = list(map(self._values.__getitem__, places))
        return ValueColumn(values, lacks and (lambda row, role: lacks(places[row], role)))

    def require(self, role: str, causes: Causes) -> None:
        if self._lacks and ABSENT in self._values:
            for row in (row for row, value in enumerate(self._values) if value is ABSENT):
                causes.setdefault(row, self._lacks(row, role))
            self._values = [None if value is ABSENT else value for value in self._values]

    def ids(self, role: str, causes: Causes, names: Names | None, *, trim: bool) -> Ids:
        types = set(map(type, values := self._values))
        if types == {int}:
            with suppress(OverflowError):
                return node_ids(np.array(values, np.uint64))
        if not types <= {int, str}:
            values = _each(plain(values), lambda value: _checked_id(value, role), causes)
        ids, self.has_names = ids_of_values(values, names, trim=trim), True
        for row in np.flatnonzero(ids == _id_of_nothing()).tolist():
            causes.setdefault(row, f"the {role} id is missing")
        return ids

    def weights(self, notation: Notation, causes: Causes) -> NDArray[np.float64]:
        if (weights := _finite_numbers(self._values)) is None:
            convert = partial(_number, role="weight")
            weights = np.array(_each(plain(self._values), convert, causes), float)
        return weights

    def times(self, notation: Notation, causes: Causes) -> NDArray[np.float64] | None:
        values = self._values
        if (absent := values.count(None)) == len(values):
            return None
        numbers = _finite_numbers(values)
        written: list[int] = []
        if numbers is None:
            values = plain(values)
            written = [at for at, value in enumerate(values) if isinstance(value, str | datetime)]
            numbers = np.array(_each(values, _numeric_time, causes), float)
        times = to_seconds(numbers, notation)
        if written:
            times[written] = parse_times(
                column_of([_as_text(values[at]) for at in written]), notation
            )
        if len(unknown := np.flatnonzero(np.isnan(times))) > absent:
            for at in unknown.tolist():
                if values[at] is not None and at not in causes:
                    causes[at] = time_fault(_as_text(values[at]), notation.dates)
        return times

    def texts(self) -> Any:
        return column_of(list(map(text_of, plain(self._values))))


@cache
def _id_of_nothing() -> int:
    return int(node_ids(column_of([b""]))[0])


def _as_text(time: Any) -> bytes:
    return str(time).encode(errors="replace")


def _finite_numbers(values: list[Any]) -> NDArray[np.float64] | None:
    if set(map(type, values)) <= {int, float}:
        with suppress(OverflowError):
            numbers = np.array(values, np.float64)
            if np.isfinite(numbers).all():
                return numbers
    return None


def _each(values: list[Any], convert: Callable[[Any], Any], causes: Causes) -> list[Any]:
    converted = []
    for position, value in enumerate(values):
        try:
            converted.append(convert(value))
        except ValueError as error:
            causes.setdefault(position, str(error))
            converted.append(0)
    return converted


def _checked_id(value: Any, role: str) -> Any:
    if value is None or value in ("", b""):
        raise ValueError(f"the {role} id is missing")
    # From 2⁵³ on, neighbouring integers share one float.
    whole = type(value) is float and value.is_integer() and abs(value) < 2.0**53
    if not whole and type(value) not in (int, str, bytes):
        raise ValueError(f"the {role} id must be an integer or a string, not {_shown(value)}")
    return value


def _number(value: Any, role: str) -> float:
    if type(value := unquoted(value)) in (int, float):
        with suppress(OverflowError):
            if math.isfinite(number := float(value)):
                return number
    raise ValueError(f"the {role} must be a finite number, not {_shown(value)}")


def _numeric_time(value: Any) -> float:
    absent = value is None or isinstance(value, str | datetime)
    return math.nan if absent else _number(value, "time")


def _shown(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return "null" if value is None else str(value).lower()
    return shown(repr(value), 60) if type(value) is Unconverted else reprlib.repr(value)


@dataclass(frozen=True)
class Unparsed:
    """Stands among parsed values for a record whose syntax is wrong."""

    cause: str


def no_record(value: Any) -> str:
    """Return the cause for a value that is neither an object nor an array."""
    return value.cause if isinstance(value, Unparsed) else "a record must be an object or an array"


def group_at(record: Any, path: str | None) -> bytes:
    """Return one record's value for --group-by, which is empty if it has none."""
    if path is None:
        return b""
    paths = [path] if at_path(record, path) is not ABSENT else map(str.strip, path.split("+"))
    texts = [text_of(plain_value(pick([record], each)[0])).strip() for each in paths]
    return b"+".join(texts) if any(texts) else b""


def passes(record: Any, conditions: Iterable[Condition]) -> bool:
    """Test one record whose conditions have paths for keys."""
    return all(each.holds_for(plain_value(pick([record], each.key)[0])) for each in conditions)

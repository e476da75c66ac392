"""Columns of parsed JSON or msgpack values to arrays, with a cause for each value that is bad.

Each function takes a whole column, and looks at single values only if their types call for it.
"""

import math
import reprlib
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import node_ids

Causes = dict[int, str]
"""What is wrong with the values of a column, by position."""


def id_column(values: list[Any], role: str, causes: Causes) -> NDArray[np.uint64]:
    types = set(map(type, values))
    if types == {int}:
        with suppress(OverflowError):
            return node_ids(np.array(values, np.uint64))
    if not types <= {int, str} or "" in values:
        values = _each(values, lambda value: _checked_id(value, role), causes)
    return node_ids(values)


def weight_column(values: list[Any], causes: Causes) -> NDArray[np.float64]:
    weights = _finite_numbers(values, 1.0)
    if weights is None:
        weights = np.array(_each(values, lambda value: _number(value, "weight"), causes), float)
    return weights


def time_column(values: list[Any], unit: float, causes: Causes) -> NDArray[np.float64] | None:
    if values.count(None) == len(values):
        return None
    times = _finite_numbers(values, unit)
    if times is None:
        times = np.array(_each(values, lambda value: _seconds(value, unit), causes), float)
    return times


def _finite_numbers(values: list[Any], scale: float) -> NDArray[np.float64] | None:
    if set(map(type, values)) <= {int, float}:
        with suppress(OverflowError), np.errstate(over="ignore"):
            numbers = np.array(values, np.float64) * scale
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


def _number(value: Any, role: str, scale: float = 1.0) -> float:
    if type(value) in (int, float):
        with suppress(OverflowError):
            if math.isfinite(number := float(value) * scale):
                return number
    raise ValueError(f"the {role} must be a finite number, not {_shown(value)}")


def _seconds(value: Any, unit: float) -> float:
    if value is None:
        return math.nan
    if isinstance(value, str):
        try:
            value = datetime.fromisoformat(value)
        except ValueError:
            raise ValueError(
                f"the time must be a number or an ISO 8601 date, not {_shown(value)}"
            ) from None
    if isinstance(value, datetime):
        return value.replace(tzinfo=value.tzinfo or UTC).timestamp()
    return _number(value, "time", unit)


def _shown(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return "null" if value is None else str(value).lower()
    return reprlib.repr(value)

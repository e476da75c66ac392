"""A column of a table is an Arrow array, or a list of Python objects."""

import reprlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamspec.contracts import InputError, Names, ReadOptions, node_ids
from streamspec_connectors._decode.arrow_arrays import cast, column_of, compute, take
from streamspec_connectors._decode.builder import build_batch
from streamspec_connectors._decode.columns import (
    Causes,
    Column,
    Ids,
    ids_of_values,
    text_of,
    trimmed,
)
from streamspec_connectors._decode.dates import localized
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._decode.numbers import parse_numbers
from streamspec_connectors._decode.roles import ENDS, Roles
from streamspec_connectors._decode.tables.arrow_types import is_text, plain_type
from streamspec_connectors._decode.times import Notation, parse_times, to_seconds

_BAD_VALUE = (ValueError, TypeError, OverflowError, pa.ArrowException)
_ID = "an integer or a string"
_EXPECTED = {
    "src": _ID,
    "dst": _ID,
    "weight": "a finite real number (for text, see --decimal)",
    "time": "a number, a datetime or a date up to the year 9999 (see --time-unit and --dates)",
}


class TypedColumn(Column):
    """Its conversions note only the first bad value, since any fault stops the read of a table."""

    def __init__(self, values: Any) -> None:
        self._values = plain_type(values)

    def take(self, rows: NDArray[np.int64]) -> Column:
        if isinstance(self._values, pa.Array):
            return TypedColumn(take(self._values, rows))
        return TypedColumn(list(map(self._values.__getitem__, rows.tolist())))

    def ids(self, role: str, causes: Causes, names: Names | None, *, trim: bool) -> Ids:
        values = self._values
        if not isinstance(values, pa.Array):
            self.has_names = bool(values) and isinstance(values[0], str)
            return self._convert(role, partial(ids_of_values, names=names, trim=trim), causes)
        if values.type in (pa.uint64(), pa.int64()) and not values.null_count:
            with suppress(pa.ArrowInvalid):  # A negative id is a name.
                return cast(values, np.uint64).copy()
        self.has_names = is_text(values.type)
        if trim and self.has_names:
            self._values = trimmed(values)
        return self._convert(role, partial(node_ids, spelled=names), causes)

    def weights(self, notation: Notation, causes: Causes) -> NDArray[np.float64]:
        return self._convert("weight", partial(_weights, notation=notation), causes)

    def times(self, notation: Notation, causes: Causes) -> NDArray[np.float64]:
        return self._convert("time", partial(_seconds, notation=notation), causes)

    def texts(self) -> Any:
        values = self._values
        if not isinstance(values, pa.Array):
            return column_of([b"" if _is_pandas_null(each) else text_of(each) for each in values])
        with suppress(*_BAD_VALUE):
            if pa.types.is_floating(values.type):
                values = compute("if_else", compute("is_nan", values), pa.NULL, values)
                with suppress(pa.ArrowInvalid):  # pandas holds integers with gaps as floats.
                    values = values.cast(pa.int64())
            if "binary" not in str(values.type):
                values = values.cast(pa.large_string())
            values = values.cast(pa.large_binary())
            return values.fill_null(b"") if values.null_count else values
        return column_of([_shown(each).encode() for each in self._values])

    def _convert(
        self, role: str, conversion: Callable[[Any], NDArray[Any]], causes: Causes
    ) -> NDArray[Any]:
        with suppress(*_BAD_VALUE):
            return conversion(self._values)
        row = _first_bad_row(self._values, conversion)
        causes[row] = f"the {role} is {_shown(self._values[row])}, but must be {_EXPECTED[role]}"
        return np.zeros(len(self._values), np.uint64 if role in ENDS else np.float64)


def decode_table(
    roles: Roles,
    columns: Mapping[Any, Any],
    notation: Notation,
    options: ReadOptions,
    messages: Messages | None,
    place: Callable[[int], str],
) -> Decoded:
    """`columns` are by key. `place` names the row at a position, for the error of a bad value."""
    typed = {key: TypedColumn(values) for key, values in columns.items()}
    count = len(next(iter(columns.values())))
    decoded = build_batch(
        roles, typed.__getitem__, count, notation, options, messages, may_reject=False
    )
    for row, cause in decoded.faults[:1]:
        raise InputError(f"{place(row)}: {cause}.")
    return decoded


def _is_pandas_null(value: Any) -> bool:
    return type(value).__name__ in ("NAType", "NaTType")


def _shown(value: Any) -> str:
    try:
        value = value.as_py() if isinstance(value, pa.Scalar) else value
    except (*_BAD_VALUE, KeyError):  # Python has no such date, or no such time zone.
        return "out of range"
    return "missing or NaN" if value is None else reprlib.repr(value)


def _first_bad_row(values: Any, conversion: Callable[[Any], object]) -> int:
    low, high = 0, len(values)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            conversion(values[low:middle])
            low = middle
        except _BAD_VALUE:
            high = middle
    return low


def _weights(values: Any, notation: Notation) -> NDArray[np.float64]:
    if isinstance(values, pa.Array) and is_text(values.type) and not values.null_count:
        values = parse_numbers(values.cast(pa.large_binary()), notation.decimal)
    return _finite(values)


def _are_doubles(values: Any) -> bool:
    """Doubles without nulls need none of Arrow's conversions, which import pandas."""
    return isinstance(values, pa.Array) and values.type == pa.float64() and not values.null_count


def _finite(values: Any) -> NDArray[np.float64]:
    if _are_doubles(values):
        values = cast(values, np.float64)
    elif isinstance(values, pa.Array):
        numeric = pa.types.is_integer(values.type) or pa.types.is_floating(values.type)
        values = values.to_numpy(zero_copy_only=False) if numeric else values.to_pylist()
    # NumPy would parse strings, and drop imaginary parts.
    kinds = {values.dtype.type} if isinstance(values, np.ndarray) else set(map(type, values))
    if not all(issubclass(kind, Real | Decimal | np.bool_) for kind in kinds):
        raise TypeError
    numbers = np.array(values, np.float64)
    if not np.isfinite(numbers).all():
        raise ValueError
    return numbers


def _seconds(values: Any, notation: Notation) -> NDArray[np.float64]:
    """A missing time is NaN, as in a batch."""
    if _are_doubles(values):
        return _finite(to_seconds(_finite(values), notation))
    if not isinstance(values, pa.Array):
        if any(issubclass(kind, str | date | np.datetime64) for kind in set(map(type, values))):
            # As text, numbers and dates of all kinds can share a column.
            values = pa.array([None if v is None else str(v) for v in values], pa.string())
        else:
            values = pa.array([v if v is None else float(v) for v in values], from_pandas=True)
    present, kind = values.drop_null(), values.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        since = present.to_numpy(zero_copy_only=False) - np.datetime64(0, "s")
        zone = None if getattr(kind, "tz", None) else notation.timezone
        known = localized(to_seconds(since / np.timedelta64(1, "s"), Notation()), zone)
    elif pa.types.is_duration(kind):
        known = to_seconds(present.to_numpy() / np.timedelta64(1, "s"), Notation())
    elif is_text(kind):
        known = parse_times(present.cast(pa.large_binary()), notation)
    else:
        known = to_seconds(_finite(present), notation)
    seconds = np.full(len(values), np.nan)
    seconds[values.is_valid().to_numpy(zero_copy_only=False)] = _finite(known)
    return seconds

"""A column is one field of a run of records, held as text, in Arrow or as parsed values."""

import math
import re
import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamspec.contracts import Names, node_ids
from streamspec_connectors._decode.arrow_arrays import (
    POOL,
    bounds_of,
    is_among,
    lengths_of,
    replace_matches,
    replace_text,
    take,
)
from streamspec_connectors._decode.field_map import ABSENT
from streamspec_connectors._decode.numbers import parse_numbers, weight_fault
from streamspec_connectors._decode.times import Notation, parse_times, time_fault

Causes = dict[int, str]
"""What is wrong with the values of a column, by row."""
Ids = NDArray[np.uint64]
_NO_BREAK_SPACE = b"\xc2\xa0"
_MOST_COPIED = 1 << 21
_BLANKS = " \t\r\n"


class Column(ABC):
    """A conversion notes each bad value in `causes`, and leaves any number in its place."""

    has_names = False
    """Whether `ids` has met one that is not a plain integer."""

    @abstractmethod
    def take(self, rows: NDArray[np.int64]) -> "Column": ...

    @abstractmethod
    def ids(self, role: str, causes: Causes, names: Names | None, *, trim: bool) -> Ids:
        """With `trim`, names are first made `trimmed`. They are added to `names`."""

    @abstractmethod
    def weights(self, notation: Notation, causes: Causes) -> NDArray[np.float64]: ...

    @abstractmethod
    def times(self, notation: Notation, causes: Causes) -> NDArray[np.float64] | None:
        """A record without a time gets NaN. If none has one, the result may be None."""

    @abstractmethod
    def texts(self) -> Any:
        """Return the values as a CSV would hold them, in Arrow's bytes. A missing one is empty."""

    def require(self, role: str, causes: Causes) -> None:  # noqa: B027
        """Note the records that lack this field altogether, as only objects can."""


@dataclass(frozen=True)
class Condition:
    """A test of --where, or a rule of a well-known header, for the field with this key."""

    key: Any
    matches: bool
    values: tuple[str, ...]
    reason: str = ""
    """If no option asked for the test, this says what it leaves out."""

    @cached_property
    def spellings(self) -> frozenset[bytes]:
        """Formats differ in how they write whole numbers and truth values, so all forms match."""
        forms = set(self.values)
        for value in self.values:
            if whole := re.fullmatch(r"(-?\d+)(\.0+)?", value):
                forms |= {whole[1], f"{whole[1]}.0"}
            elif value.lower() in ("true", "false"):
                forms |= {value.lower(), value.title(), value.upper()}
        return frozenset(form.encode(errors="surrogateescape") for form in forms)

    def holds(self, column: Column) -> NDArray[np.bool_]:
        is_in = is_among(trimmed(column.texts()), list(self.spellings))
        return is_in if self.matches else ~is_in

    def holds_for(self, value: Any) -> bool:
        return (text_of(value).strip() in self.spellings) == self.matches


def text_of(value: Any) -> bytes:
    """Write one parsed value as a CSV would hold it."""
    if value is None or value is ABSENT or (isinstance(value, float) and math.isnan(value)):
        return b""
    if isinstance(value, bytes):
        return value
    if isinstance(value, bool | np.bool_):
        return b"true" if value else b"false"
    if isinstance(value, float) and value.is_integer() and abs(value) < 2.0**53:
        value = int(value)
    if isinstance(value, dict | list):
        value = reprlib.repr(value)
    return str(value).encode(errors="surrogatepass")


def trimmed(texts: Any) -> Any:
    """Drop the blanks around Arrow's strings or bytes, and make no-break spaces plain ones."""
    if not len(texts) or not (data := texts.buffers()[2]):
        return texts
    bounds, characters = bounds_of(texts), np.frombuffer(data, np.uint8)
    # Nearly every column is clean, and two fast reductions show that.
    own = characters[bounds[0] : bounds[-1]]
    if own.max(initial=0) >= _NO_BREAK_SPACE[0] and _NO_BREAK_SPACE in own.tobytes():
        texts = replace_text(texts, _NO_BREAK_SPACE, b" ")
    elif own.min(initial=255) > ord(" "):
        return texts
    else:
        edges = np.concatenate([bounds[:-1], bounds[1:] - 1]).clip(bounds[0], bounds[-1] - 1)
        if characters[edges].min() > ord(" "):
            return texts
    return replace_matches(texts, f"^[{_BLANKS}]+|[{_BLANKS}]+$", "")


def trimmed_values(values: list[Any]) -> list[Any]:
    """Do as `trimmed` for the strings among Python's values."""
    return [v.replace("\xa0", " ").strip(_BLANKS) if type(v) is str else v for v in values]


def ids_of_texts(texts: Any, role: str, causes: Causes, names: Names | None, *, trim: bool) -> Ids:
    """Hash the names in a column of Arrow's bytes. An empty one is a fault."""
    texts = trimmed(texts) if trim else texts
    for row in np.flatnonzero(lengths_of(texts) == 0).tolist():
        causes.setdefault(row, f"the {role} id is missing")
    return node_ids(texts, names)


def note_faults(
    texts: Any, rows: NDArray[np.int64], cause: Callable[[bytes], str], causes: Causes
) -> None:
    """Note a cause for each of the rows, given their texts."""
    for row, text in zip(rows.tolist(), texts.to_pylist(), strict=True):
        causes.setdefault(row, cause(text))


class ArrowTextColumn(Column):
    """A column of Arrow's bytes without nulls, as joining fields gives it."""

    has_names = True

    def __init__(self, texts: Any) -> None:
        self._texts = texts

    def take(self, rows: NDArray[np.int64]) -> Column:
        return ArrowTextColumn(take(self._texts, rows))

    def ids(self, role: str, causes: Causes, names: Names | None, *, trim: bool) -> Ids:
        return ids_of_texts(self._texts, role, causes, names, trim=trim)

    def weights(self, notation: Notation, causes: Causes) -> NDArray[np.float64]:
        return self._checked(parse_numbers(self._texts, notation.decimal), weight_fault, causes)

    def times(self, notation: Notation, causes: Causes) -> NDArray[np.float64]:
        cause = partial(time_fault, order=notation.dates)
        return self._checked(parse_times(self._texts, notation), cause, causes)

    def texts(self) -> Any:
        return self._texts

    def _checked(
        self, values: NDArray[np.float64], cause: Callable[[bytes], str], causes: Causes
    ) -> NDArray[np.float64]:
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            note_faults(take(self._texts, bad), bad, cause, causes)
        return values


def ids_of_values(values: list[Any], names: Names | None, *, trim: bool) -> Ids:
    """Hash Python's values. Raises InputError for one that is no id."""
    kinds = set(map(type, values)) if trim else set()
    if kinds == {str} and sum(map(len, values)) < _MOST_COPIED:
        with suppress(UnicodeError):
            return node_ids(trimmed(pa.array(values, pa.large_string(), memory_pool=POOL)), names)
    return node_ids(trimmed_values(values) if str in kinds else values, names)

"""A table's rows are vectors: its columns of numbers, or its one column of lists."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from streamspec.contracts import Description, InputError, ReadOptions
from streamspec_connectors._decode.columns import Causes
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.roles import Roles
from streamspec_connectors._decode.sampling import SAMPLE, sampled_notation
from streamspec_connectors._decode.tables.arrow_types import is_list, plain_type
from streamspec_connectors._decode.tables.columns import TypedColumn
from streamspec_connectors._decode.tables.layout import TableLayout
from streamspec_connectors._decode.tables.roles import ColumnInfo
from streamspec_connectors._decode.vectors.builder import Floats, build_vectors, rows_at_once
from streamspec_connectors._decode.vectors.roles import (
    VECTOR,
    Kind,
    described,
    may_be_vectors,
    vector_roles,
)

FirstRows = Callable[[int], Any]
_TABLE_BYTES = 1 << 24  # Each column of a chunk takes a few calls, so chunks are long.


def table_layout(
    columns: Sequence[ColumnInfo], first_rows: FirstRows, options: ReadOptions, messages: Messages
) -> "TableLayout | VectorLayout":
    """Return the layout of a table of rows or of entries, whichever it is."""
    if not may_be_vectors(options):
        return TableLayout(columns, first_rows, options, messages)

    def kind(at: int) -> Kind:
        if columns[at].dated or columns[at].numeric:
            return "date" if columns[at].dated else "number"
        return "list" if not columns[at].index and _width_of_lists(first_rows(at)) else "text"

    def sample(at: int) -> list[bytes]:
        return _texts(first_rows(at)) if columns[at].stored else []

    names, kinds = [each.name for each in columns], list(map(kind, range(len(columns))))
    labels = [at for at, each in enumerate(columns) if each.index]
    try:
        roles = vector_roles(names, kinds, sample, options, messages, labels=labels)
    except InputError:
        raise
    except ValueError as error:
        raise messages.error(str(error)) from None
    if roles is None:
        return TableLayout(columns, first_rows, options, messages)
    first = roles.keys[VECTOR][0]
    length = _width_of_lists(first_rows(first)) if kinds[first] == "list" else 0
    times = sample(roles.keys["time"][0]) if "time" in roles.keys else []
    return VectorLayout(roles, length, times, options, messages)


class VectorLayout:
    """The counterpart of `TableLayout` for dense rows."""

    numeric_keys: Sequence[int] = ()

    def __init__(
        self,
        roles: Roles,
        length: int,
        times: list[bytes],
        options: ReadOptions,
        messages: Messages,
    ) -> None:
        """`length` is that of the lists, or 0 for columns of numbers."""
        self.roles, self._length, self._options, self._messages = roles, length, options, messages
        self.names: Mapping[str, str] = {}
        self._width = length or len(roles.keys[VECTOR])
        self._notation = sampled_notation([], times, roles.name_of("time"), options)
        self.rows_at_once = rows_at_once(self._width, options, _TABLE_BYTES)

    def description(self, kind: str | None = None) -> Description:
        return described(self.roles, self._width, kind)

    def settle(self, columns: Mapping[int, Any]) -> None:
        """The notation is known from the start."""

    def decode(
        self, columns: Mapping[int, Any], first: int, place: Callable[[int], str]
    ) -> Iterator[Decoded]:
        keys, causes = self.roles.keys[VECTOR], Causes()
        if self._length:
            vectors = self._of_lists(plain_type(columns[keys[0]]), causes)
        else:
            vectors = np.array([_floats(plain_type(columns[key])) for key in keys]).T
        yield self.of_vectors(vectors, columns.__getitem__, first, place, causes)

    def of_vectors(
        self,
        vectors: Floats,
        column: Callable[[int], Any],
        first: int,
        place: Callable[[int], str],
        causes: Causes | None = None,
    ) -> Decoded:
        """`column` gives those of the time, the group and the conditions."""
        decoded = build_vectors(
            self.roles,
            lambda key: TypedColumn(column(key)),
            vectors,
            causes or {},
            self._notation,
            self._options,
            self._messages,
        )
        for row, cause in decoded.faults[:1]:
            raise InputError(f"{place(first + row)}: {cause}.")
        return replace(decoded, description=self.description())

    def _of_lists(self, lists: Any, causes: Causes) -> Floats:
        if isinstance(lists, pa.Array):
            lengths = lists.value_lengths().fill_null(0).to_numpy()
        else:
            lengths = np.array([len(each) if _is_sequence(each) else 0 for each in lists])
        if not len(wrong := np.flatnonzero(lengths != self._length)):
            flat = lists.flatten() if isinstance(lists, pa.Array) else np.concatenate(lists)
            return _floats(flat).reshape(len(lists), self._length)
        name = shown(self.roles.name_of(VECTOR))
        for at in wrong.tolist():
            causes[at] = f"{name} has {lengths[at]} numbers, but the first row has {self._length}"
        vectors = np.zeros((len(lists), self._length))
        for at in np.flatnonzero(lengths == self._length).tolist():  # --where may drop the others.
            vectors[at] = _floats(lists[at].values if isinstance(lists, pa.Array) else lists[at])
        return vectors


def _floats(values: Any) -> Floats:
    """What is missing or no real number becomes NaN."""
    if isinstance(values, pa.Array):
        values = values.to_numpy(zero_copy_only=False)
    with suppress(OverflowError, TypeError, ValueError):
        if not np.iscomplexobj(values) and np.ndim(values) == 1:
            return np.asarray(values, np.float64)
    numbers = np.full(len(values), np.nan)
    for at, value in enumerate(values):
        with suppress(OverflowError, TypeError, ValueError):
            numbers[at] = np.nan if np.iscomplexobj(value) else float(value)
    return numbers


def _texts(values: Any) -> list[bytes]:
    return list(filter(None, TypedColumn(values[:SAMPLE]).texts().to_pylist()))


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1


def _width_of_lists(values: Any) -> int:
    """Return the length of the first list, or 0 unless the column holds lists of numbers."""
    if isinstance(values := plain_type(values[:SAMPLE]), pa.Array):
        values = values.drop_null()[:1].to_pylist() if is_list(values.type) else []
    first = next(filter(_is_sequence, values), ())
    return len(first) if any(not isinstance(each, str | dict | list) for each in first[:1]) else 0

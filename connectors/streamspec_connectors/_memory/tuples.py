"""Iterables of `(src, dst[, weight[, time]])`."""

import reprlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamspec.contracts import Description, InputError, ReadOptions
from streamspec_connectors._decode.column_names import ROLES
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._decode.roles import Roles
from streamspec_connectors._decode.tables.columns import decode_table
from streamspec_connectors._decode.tables.roles import ColumnInfo, table_roles
from streamspec_connectors._memory.iterables import IterableSource
from streamspec_connectors._ranges import Parts, parts_of_table

_ABSENT = {"weight": 1.0, "time": None}


class TupleSource(IterableSource):
    def __init__(self, rows: Iterable[Any], options: ReadOptions) -> None:
        super().__init__("updates", Description(), rows, options)
        self._roles = Roles(())
        self._messages = Messages("The tuples")
        self._messages.first("times")  # Code that writes its own times often counts from 0.
        self._most_items = 0

    def batches(self) -> Parts:
        first, rows = 0, iter(self._items)
        if not self.replayable:  # A generator may fill the same list or array again.
            rows = (row.copy() if type(row) in (list, np.ndarray) else row for row in rows)
        for group in self.groups(rows, self.batch_size):
            yield from parts_of_table([self._decode(group, first)])
            first += len(group)

    def _decode(self, rows: list[Any], first: int) -> Decoded:
        if not all(map(_is_row_type, set(map(type, rows)))):
            at = next(at for at, row in enumerate(rows) if _length(row) == 0)
            raise _bad_row(first + at, rows[at], "a tuple (src, dst[, weight[, time]])")
        if not self._roles.fields:
            self._settle_roles(rows[0])
        lengths = np.fromiter(map(len, rows), np.int64, len(rows))
        roles = self._roles
        fewest = max(*roles.keys["src"], *roles.keys["dst"]) + 1
        if len(wrong := np.flatnonzero((lengths < fewest) | (lengths > self._most_items))):
            row, expected = rows[wrong[0]], self._expected(fewest)
            if isinstance(row, np.ndarray):
                expected += '. For vectors or batches of them, pass matrix="covariance" or "gram"'
            raise _bad_row(first + wrong[0], row, expected)
        if lengths.max() < self._most_items:  # No row has the last roles, so they need no columns.
            kept = tuple(each for each in roles.fields if each[1][0] < lengths.max())
            roles = replace(roles, fields=kept)
        columns = {
            at: [row[at] if at < len(row) else _ABSENT.get(roles.role_of(at)) for row in rows]
            for at in roles.used
        }
        return decode_table(
            roles,
            columns,
            self.notation,
            self.options,
            self._messages,
            lambda row: f"Row {first + row}",
        )

    def _settle_roles(self, first: Any) -> None:
        names = self.options.columns or getattr(first, "_fields", None)
        if names is None:
            # The description is given once, and an iterator shows only its first row in time.
            seen = self._items if self.replayable else [first]
            names = ROLES if any(_length(row) > 2 for row in seen) else ROLES[:2]
        self._most_items = len(names)
        columns = [ColumnInfo(name) for name in names]
        self._roles = table_roles(columns, self.options, self._messages)
        self.description = Description(weighted=self._roles.weighted)

    def _expected(self, fewest: int) -> str:
        if self._most_items == 2 and not self.options.columns:
            return 'a pair like row 0. If some rows have weights, pass columns="src,dst,weight"'
        count = fewest if fewest == self._most_items else f"{fewest} to {self._most_items}"
        return f"a tuple of {count} items. Give other roles with columns="


def _is_row_type(kind: type) -> bool:
    return issubclass(kind, Sequence | np.ndarray) and not issubclass(kind, str | bytes)


def _length(row: Any) -> int:
    return len(row) if _is_row_type(type(row)) else 0


def _bad_row(number: int, row: Any, expected: str) -> InputError:
    return InputError(f"Row {number} is {reprlib.repr(row)}, but must be {expected}.")

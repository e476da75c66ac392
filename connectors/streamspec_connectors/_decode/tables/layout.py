"""The names and first rows of a table settle how it is read, in memory or from a file."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import pyarrow as pa

from streamspec.contracts import Description, ReadOptions
from streamspec_connectors._decode.column_names import ROLES, unnamed_times
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.limits import batch_bytes, batch_size
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._decode.numbers import unquoted
from streamspec_connectors._decode.role_warnings import doubt_about_positions
from streamspec_connectors._decode.roles import ENDS
from streamspec_connectors._decode.sampling import (
    SAMPLE,
    sampled_notation,
    summary,
    warn_of_dates_in_numbers,
)
from streamspec_connectors._decode.tables.arrow_types import is_text, plain_type, slices_within
from streamspec_connectors._decode.tables.columns import TypedColumn, decode_table
from streamspec_connectors._decode.tables.roles import ColumnInfo, table_roles
from streamspec_connectors._decode.times import Notation, unix_unit


class TableLayout:
    def __init__(
        self,
        columns: Sequence[ColumnInfo],
        first_rows: Callable[[int], Any],
        options: ReadOptions,
        messages: Messages,
    ) -> None:
        """`first_rows` gives the start of the column at a position. It is called only in doubt."""
        self._options, self._messages = options, messages
        self.rows_at_once = batch_size(options)

        def sample(at: int) -> list[bytes]:
            return _first_texts(first_rows(at)) if columns[at].stored else []

        self.roles = table_roles(columns, options, messages, sample)
        self.names = {role: self.roles.name_of(role) for role in self.roles.keys}
        self._notation: Notation | None = None
        if options.rules > 1 and self.roles.guessed >= {*ENDS, "weight"}:
            doubt = doubt_about_positions([sample(keys[0]) for keys in self.roles.keys.values()])
            if doubt and messages.first("guess"):
                messages.warn(doubt)

    def description(self, kind: str | None = None) -> Description:
        """It has a summary if the `kind` of file is given."""
        notation, roles = self._notation or Notation(), self.roles
        text = summary(kind, list(roles.keys), notation, bipartite=roles.bipartite) if kind else ""
        return Description(weighted=roles.weighted, summary=text)

    @property
    def numeric_keys(self) -> list[int]:
        """Return the positions of the columns whose first rows settle the notation."""
        return [key for role in ROLES[2:] for key in self.roles.keys.get(role, ())]

    def decode(
        self, columns: Mapping[int, Any], first: int, place: Callable[[int], str]
    ) -> Iterator[Decoded]:
        """Decode columns, given by position, whose first row is number `first`."""
        notation, options = self.settle(columns), self._options
        for rows in slices_within(columns.values(), batch_bytes(options)):
            place_within = partial(_shifted, place, first + (rows.start or 0))
            some = {key: values[rows] for key, values in columns.items()}
            yield decode_table(self.roles, some, notation, options, self._messages, place_within)

    def settle(self, columns: Mapping[int, Any]) -> Notation:
        """The first rows that are given settle the notation. Their ids are not needed."""
        if self._notation is None:
            numbers = {key: columns[key] for key in self.numeric_keys}
            rows = slices_within(numbers.values(), batch_bytes(self._options))[0]
            self._notation = self._sampled({key: plain_type(v[rows]) for key, v in numbers.items()})
        return self._notation

    def _sampled(self, columns: Mapping[int, Any]) -> Notation:
        keys, guessed = self.roles.keys, self.roles.guessed
        weights, times = (_first(columns[keys[r][0]]) if r in keys else [] for r in ROLES[2:])
        timed = "time" in keys and ("time" not in guessed or not times or _is_unix(times))
        if "weight" in guessed and _is_unix(weights) and not timed:
            raise self._messages.error(unnamed_times(len(keys)))
        written = [weight.encode() for weight in weights if isinstance(weight, str)]
        texts = [str(time).encode(errors="replace") for time in times]
        notation = sampled_notation(written, texts, self.roles.name_of("time"), self._options)
        warn_of_dates_in_numbers(texts, notation, self._messages)
        return notation


def _first_texts(values: Any) -> list[bytes]:
    return list(TypedColumn(values[:SAMPLE]).texts().to_pylist())


def _shifted(place: Callable[[int], str], first: int, row: int) -> str:
    return place(first + row)


def _first(values: Any) -> list[Any]:
    """Return the first numbers or strings in an Arrow array that are not missing."""
    if not isinstance(values, pa.Array):
        return []
    numeric = pa.types.is_integer(values.type) or pa.types.is_floating(values.type)
    return values.drop_null()[:SAMPLE].to_pylist() if numeric or is_text(values.type) else []


def _is_unix(sample: Sequence[Any]) -> bool:
    return bool(unix_unit([value for value in map(unquoted, sample) if not isinstance(value, str)]))

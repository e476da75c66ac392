"""Lines that have been split form a table of columns, with a cause for each bad line."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamspec.contracts import Batch, Description, Names, ReadOptions
from streamspec_connectors._decode.arrow_arrays import (
    POOL,
    cast,
    column_of,
    matches,
    replace_matches,
    take,
)
from streamspec_connectors._decode.builder import build_batch
from streamspec_connectors._decode.columns import Causes, Column, Ids, ids_of_texts, note_faults
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.numbers import parse_numbers, weight_fault
from streamspec_connectors._decode.roles import ENDS, Roles
from streamspec_connectors._decode.text.number_lines import NOT_PLAIN
from streamspec_connectors._decode.text.splitter import FLAWS, Fields
from streamspec_connectors._decode.times import Notation, parse_times, time_fault, to_seconds


class TextColumn(Column):
    """A column of split lines.

    Its plain integers were converted while the lines were split.
    """

    def __init__(
        self,
        fields: Fields,
        firsts: NDArray[np.int64],
        counts: NDArray[np.int64],
        at: int,
        stride: int = 0,
    ) -> None:
        """`stride` is the number of fields a line, if all are alike and a column is a slice."""
        self._fields, self._firsts, self._counts = fields, firsts, counts
        self._at, self._stride = at, stride if at < stride else 0
        self._taken_from: TextColumn | None = None

    def take(self, rows: NDArray[np.int64]) -> Column:
        part = TextColumn(self._fields, self._firsts[rows], self._counts[rows], self._at)
        part._taken_from = self
        return part

    def ids(self, role: str, causes: Causes, names: Names | None, *, trim: bool) -> Ids:
        ids = self.plain()
        if ids.max(initial=0) == NOT_PLAIN:
            self.has_names, trim = True, trim and self._fields.may_be_padded
            if self._taken_from:
                self._taken_from.has_names = True
            if ids.min() == NOT_PLAIN:
                return ids_of_texts(self.texts(), role, causes, names, trim=trim)
            named, own = np.flatnonzero(ids == NOT_PLAIN), Causes()
            ids[named] = ids_of_texts(self.texts_at(named), role, own, names, trim=trim)
            causes.update((int(named[at]), cause) for at, cause in own.items())
        return ids

    def weights(self, notation: Notation, causes: Causes) -> NDArray[np.float64]:
        """A line that ends before this column has weight 1."""
        if (weights := self._floats(notation)) is not None:
            return weights
        parse = partial(parse_numbers, mark=notation.decimal)
        return self._numbers(1.0, lambda plain: plain, parse, weight_fault, causes)

    def times(self, notation: Notation, causes: Causes) -> NDArray[np.float64] | None:
        if not self._stride and not (self._counts > self._at).any():
            return None
        numbers = self._floats(notation)
        if numbers is not None and np.isfinite(times := to_seconds(numbers, notation)).all():
            return times
        convert, parse = (partial(each, notation=notation) for each in (to_seconds, parse_times))
        return self._numbers(
            np.nan, convert, parse, partial(time_fault, order=notation.dates), causes
        )

    def texts(self) -> Any:
        if self._stride or (present := self._counts > self._at).all():
            return self._fields.texts(self._firsts + self._at)
        texts = pa.concat_arrays([column_of([b""]), self.texts_at(np.flatnonzero(present))], POOL)
        return take(texts, np.where(present, np.cumsum(present), 0))

    def texts_at(self, rows: NDArray[np.int64]) -> Any:
        return self._fields.texts(self._firsts[rows] + self._at)

    def plain(self) -> NDArray[np.uint64]:
        """Return each value as an integer, or NOT_PLAIN. Every line must reach this column."""
        if self._stride:
            return self._fields.numbers[self._at :: self._stride].copy()
        return self._fields.numbers[self._firsts + self._at]

    def _floats(self, notation: Notation) -> NDArray[np.float64] | None:
        return self._fields.floats(self._at, notation.decimal) if self._stride else None

    def _numbers(
        self,
        absent: float,
        convert: Callable[[NDArray[np.uint64]], NDArray[Any]],
        parse: Callable[[Any], NDArray[np.float64]],
        cause: Callable[[bytes], str],
        causes: Causes,
    ) -> NDArray[np.float64]:
        """`convert` takes the plain integers, and `parse` the texts of all others."""
        if self._stride:
            rows, plain = None, self.plain()
        else:
            rows = np.flatnonzero(self._counts > self._at)
            plain = self._fields.numbers[self._firsts[rows] + self._at]

        def rows_where(mask: NDArray[np.bool_]) -> NDArray[np.int64]:
            return np.flatnonzero(mask) if rows is None else rows[mask]

        spelled = plain == NOT_PLAIN
        if 2 * np.count_nonzero(spelled) > len(plain):  # Then picking them out costs more.
            found = parse(self.texts() if rows is None else self.texts_at(rows))
        else:
            found = convert(plain).astype(np.float64, copy=False)
            if spelled.any():
                found[spelled] = parse(self.texts_at(rows_where(spelled)))
        if not (finite := np.isfinite(found)).all():
            bad = rows_where(~finite)
            note_faults(self.texts_at(bad), bad, cause, causes)
        if len(found) == len(self._counts):
            return found if found.flags.writeable else found.copy()
        values = np.full(len(self._counts), absent)
        values[rows] = found
        return values


class TextTable:
    """The lines that have `fewest` to `most` fields.

    Reading a column notes its faults.
    """

    def __init__(self, fields: Fields, fewest: int, most: int, expected: str) -> None:
        """`expected` ends the sentence "the line has 5 fields, but ..."."""
        self.fields = fields
        self.faults: dict[int, str] = {}
        self._firsts, self._counts, self._stride = fields.firsts, fields.counts, 0
        self._columns: dict[int, TextColumn] = {}
        # If the fields add up to full lines and none has more, then every line is full.
        full = len(fields.numbers) == most * len(fields.counts) and fewest <= most
        if full and (
            fields.number_lines or (fields.counts.max(initial=0) <= most and not fields.flaws.any())
        ):
            self._stride = most
            return
        fits = (fields.counts >= fewest) & (fields.counts <= most) & (fields.flaws == 0)
        self.lines = np.flatnonzero(fits)
        self._firsts, self._counts = fields.firsts[fits], fields.counts[fits]
        for line in np.flatnonzero(~fits & ((fields.counts > 0) | (fields.flaws > 0))).tolist():
            count, flaw = int(fields.counts[line]), int(fields.flaws[line])
            miscount = f"the line has {count} field{'s' * (count != 1)}, but {expected}"
            self.faults[line] = FLAWS.get(flaw, miscount)

    @cached_property
    def lines(self) -> NDArray[np.int64]:
        """The indices of the lines that fit, which are all unless `__init__` says so."""
        return np.arange(len(self))

    def __len__(self) -> int:
        return len(self._counts)

    @property
    def has_names(self) -> bool:
        """Say whether an id that has been read is not a plain integer."""
        return any(column.has_names for column in self._columns.values())

    def column(self, at: int) -> TextColumn:
        if at not in self._columns:
            self._columns[at] = TextColumn(
                self.fields, self._firsts, self._counts, at, self._stride
            )
        return self._columns[at]

    def updates(
        self,
        roles: Roles,
        notation: Notation,
        options: ReadOptions,
        description: Description,
        messages: Messages | None = None,
    ) -> Decoded:
        """Decode one update a line."""
        decoded = build_batch(roles, self.column, len(self), notation, options, messages)
        for keys in map(roles.keys.__getitem__, ENDS):
            if len(keys) > 1:  # A joined id is a name, whatever its parts are.
                self.column(keys[0]).has_names = True
        if len(self) < len(self.fields.counts):
            decoded = decoded.of_records(self.lines)
        self.faults |= decoded.faults
        described = description if len(decoded.batch) else None
        faults = sorted(self.faults.items())
        return Decoded(decoded.batch, decoded.records, faults, described, (), decoded.filtered)

    def ids(self, column: int, role: str, names: Names | None = None) -> Ids:
        ids = self.column(column).ids(role, causes := Causes(), names, trim=False)
        self._note(causes)
        return ids

    def weights(self, column: int, mark: str | None = None) -> NDArray[np.float64]:
        weights = self.column(column).weights(Notation(decimal=mark), causes := Causes())
        self._note(causes)
        return weights

    def indices(self, column: int, role: str, count: int) -> NDArray[np.uint64]:
        """Read numbers from 1 to `count`. Unlike ids they are not names, so 007 is 7."""
        own = self.column(column)
        indices = own.plain()
        if len(padded := np.flatnonzero(indices == NOT_PLAIN)):
            padded = padded[matches(own.texts_at(padded), r"^\+?0*\d{1,19}$")]
            indices[padded] = cast(replace_matches(own.texts_at(padded), r"\+", ""), np.uint64)
        self._refuse(
            column,
            np.flatnonzero((indices < 1) | (indices > count)),
            lambda text: f"the {role} must be an integer from 1 to {count}, not {shown(text)}",
        )
        return indices

    def require(self, column: int, letter: bytes) -> None:
        """Note a fault wherever the column does not hold this one letter."""
        starts, ends = (self.fields.bounds[2 * (self._firsts + column) + side] for side in (0, 1))
        found = np.frombuffer(self.fields.text, np.uint8)[starts]
        wrong = np.flatnonzero((found != letter[0]) | (ends - starts != 1))
        self._refuse(column, wrong, lambda text: f"expected {shown(letter)}, not {shown(text)}")

    def decoded(self, batch: Batch, description: Description) -> Decoded:
        """Drop the faulty lines from `batch`, which has one update for each of `lines`."""
        lines = self.lines
        if self.faults:
            good = ~np.isin(lines, list(self.faults))
            batch, lines = batch[good], lines[good]
        faults = sorted(self.faults.items())
        return Decoded(batch, lines, faults, description if len(batch) else None)

    def _refuse(self, column: int, rows: NDArray[np.int64], cause: Callable[[bytes], str]) -> None:
        if len(rows):
            note_faults(self.column(column).texts_at(rows), rows, cause, causes := Causes())
            self._note(causes)

    def _note(self, causes: Causes) -> None:
        for row, cause in causes.items():
            self.faults.setdefault(int(self.lines[row]), cause)

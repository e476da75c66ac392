"""Under a view of rows, each line of a table of numbers is a row."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamspec.contracts import InputError, ReadOptions
from streamspec_connectors._decode.column_names import ROLES
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.numbers import parse_numbers
from streamspec_connectors._decode.roles import Roles
from streamspec_connectors._decode.sampling import SAMPLE, Row, sampled_notation
from streamspec_connectors._decode.text.table import TextTable
from streamspec_connectors._decode.times import DATED, time_kind
from streamspec_connectors._decode.vectors.builder import build_vectors
from streamspec_connectors._decode.vectors.roles import (
    VECTOR,
    Kind,
    are_ids,
    described,
    vector_roles,
)
from streamspec_connectors._files.formats.base import LineFormat
from streamspec_connectors._files.formats.dialect import Dialect
from streamspec_connectors._files.formats.header import as_text
from streamspec_connectors._files.formats.titles import NumberTable, warn_of_titles
from streamspec_connectors._files.io.head import Head

_NUMBER = re.compile(rb"(?i)[-+]?((\d[\d.,]*+|[.,]\d++)([ed][-+]?\d++)?|nan|inf(inity)?)")


class VectorText(LineFormat):
    """Columns without a header are named 1, 2, 3 and so on."""

    def __init__(self, head: Head, options: ReadOptions, messages: Messages) -> None:
        table = NumberTable.of(head.lines)
        self._options, self._messages, self._top = options, messages, table.lines[0]
        self._titles, texts = table.titles, [line.text for line in table.lines]
        dialect = Dialect(table.separator) if table.separator else Dialect.of(texts, options)
        dialect = replace(dialect, quoted_breaks=False)
        top, *rows = [row for row in dialect.split(b"\n".join([*texts, b""])).rows() if row] or [[]]
        self._header = self._top.text + b"\n" if self._is_header(top, rows) else b""
        self.first_line = self._top.number + bool(self._header)
        if self._header:
            # R writes no name above the labels of the rows.
            shorter = bool(rows) and all(len(row) == len(top) + 1 for row in rows)
            self._names = [""] * shorter + as_text(top)
        else:
            self._names, rows = [str(at + 1) for at in range(len(top))], [top, *rows]
        self._dialect = replace(dialect, width=len(self._names))
        self._sample = [row for row in rows if len(row) == len(self._names)]
        self.filters = bool(options.where)
        self._roles: Roles | None = None

    def holds_rows(self, *, surely: bool) -> bool:
        """Say whether the lines are rows and not entries. Lines yet to come may settle the rest."""
        surely = surely or "vector" in (self._options.fields or {})
        narrow = not (surely or self._header) and 2 <= len(self._names) <= len(ROLES)
        if narrow and are_ids([cell for row in self._sample for cell in row[:2]]):
            if self._kind(0) == self._kind(1) == "number" and self._messages.first("entries"):
                self._messages.warn(
                    "taking each line for an entry; confirm that with --columns, or if it is a "
                    "row of numbers, pass --input-format dense"
                )
            return False
        if are_rows := self._settle(surely=surely or not self._header):
            warn_of_titles(self._titles, self._messages)
        return are_rows

    def decode(self, text: bytes, line: int, offset: int) -> Decoded:
        if self._header and self._header in text:  # Files that were joined repeat their header.
            text = re.sub(b"(?m)^" + re.escape(self._header), b"\n", text)
        fields, width = self._dialect.split(text), len(self._names)
        table = TextTable(fields, width, width, f"line {self._top.number} has {width}")
        if not self._sample and len(table):
            self._sample = [row for row in fields.rows() if len(row) == width][:SAMPLE]
            self._settle(surely=True)
        assert self._roles is not None
        keys = np.array(self._roles.keys[VECTOR])
        mark = self._notation.decimal
        if table.faults or (vectors := fields.floats(keys, mark)) is None:
            texts = fields.texts((fields.firsts[table.lines, None] + keys).ravel())
            vectors = parse_numbers(texts, mark).reshape(len(table), len(keys))
        decoded = build_vectors(
            self._roles, table.column, vectors, {}, self._notation, self._options, self._messages
        ).of_records(table.lines)
        faults = sorted([*table.faults.items(), *decoded.faults])
        return replace(decoded, faults=faults, description=self.description)

    def check_next_file(self, head: Head) -> None:
        for line in head.lines[:1] if self._header else ():
            cells = self._dialect.split(line.text + b"\n").rows()[0]
            if line.text + b"\n" != self._header and not any(map(_NUMBER.fullmatch, cells)):
                raise self._messages.error(
                    f"the header {shown(line.text)} is not the one before the rotation; "
                    "keep the columns as they were, or start a new job",
                    line.number,
                )

    def _settle(self, *, surely: bool) -> bool:
        options, kinds = self._options, list(map(self._kind, range(len(self._names))))
        try:
            roles = vector_roles(
                self._names, kinds, self._cells, options, self._messages, surely=surely
            )
        except InputError:
            raise
        except ValueError as error:
            raise self._messages.error(str(error), self._top.number) from None
        if roles is None:
            return False
        self._roles, keys = roles, roles.keys[VECTOR]
        numbers = [row[at] for row in self._sample[:8] for at in keys[:SAMPLE]]
        times = self._cells(roles.keys["time"][0]) if "time" in roles.keys else []
        separator = self._dialect.separator
        self._notation = sampled_notation(numbers, times, roles.name_of("time"), options, separator)
        self.description = described(roles, len(keys), self._dialect.name)
        if not self._header:
            self.description = replace(self.description, features=())
        if not (times or "vector" in (options.fields or {})) and _are_times(self._cells(keys[0])):
            self._messages.warn(
                "taking the first column for a feature; if it holds times, pass "
                f"--fields time={shown(self._names[keys[0]])}"
            )
        return True

    def _cells(self, at: int) -> list[bytes]:
        return [row[at] for row in self._sample if row[at]]

    def _kind(self, at: int) -> Kind:
        cells = self._cells(at)[:8]
        if 2 * sum(map(bool, map(_NUMBER.fullmatch, cells))) >= len(cells):
            return "number"
        return "date" if time_kind(cells) in DATED else "text"

    def _is_header(self, top: Row, rows: Sequence[Row]) -> bool:
        numbered = [cell for cell in top if cell]
        if len(numbered) > 1 and numbered == [b"%d" % at for at in range(len(numbered))]:
            # pandas writes 0,1,2,... above the columns of a frame that has no names.
            if top[0] and are_ids([cell for row in rows[:8] for cell in row]):
                line = shown(self._top.text)
                self._messages.warn(f"taking {line} for a row; if it is a header, delete it")
                return False
            return True
        words = [at for at, cell in enumerate(top) if cell and not _NUMBER.fullmatch(cell)]
        below = (row[at] for row in rows[:1] for at in words if at < len(row))
        return len(words) == len(numbered) or any(map(_NUMBER.fullmatch, below))


def _are_times(cells: list[bytes]) -> bool:
    return len(cells) > 2 and cells == sorted(cells) and time_kind(cells) == "instant"

"""Delimited edge lists and update logs."""

import re

import numpy as np

from streamspec.contracts import Description, ReadOptions
from streamspec_connectors._files import header
from streamspec_connectors._files.format import Format
from streamspec_connectors._files.head import Head, Line
from streamspec_connectors._files.messages import Messages
from streamspec_connectors._formats.arrow_arrays import matches
from streamspec_connectors._formats.decoded import Decoded
from streamspec_connectors._formats.fields import BLANKS, FLAWS, NOT_PLAIN, split_fields
from streamspec_connectors._formats.separators import find_separators
from streamspec_connectors._formats.text_table import TextTable
from streamspec_connectors._formats.text_values import shown

_NUMBER = re.compile(rb"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?")


class EdgeList(Format):
    """The first line settles the separator and the number of fields for all that follow."""

    description: Description

    def __init__(self, head: Head, options: ReadOptions, messages: Messages) -> None:
        self._time_unit, self._messages = options.time_unit, messages
        first = head.lines[0]
        self._separator = int(find_separators([first.text])[0])
        fields = split_fields(b"".join(line.text + b"\n" for line in head.lines), self._separator)
        if flaw := int(fields.flaws[0]):
            raise messages.error(FLAWS[flaw], first.number)
        top, *below = rows = [fields.of_line(at) for at in range(len(head.lines))]
        below = [row for row in below if row != top]

        self._header = b""
        roles = options.columns
        if header.is_header(first, top, below, messages):
            self._header, rows = first.text + b"\n", below
            self.first_line = first.number + 1
            roles = roles or header.roles_in_header(first, top, messages)
        else:
            roles = roles or header.roles_in_comment(head.last_comment, len(top))
        self._roles = roles or header.roles_by_position(first, len(top), rows, messages)
        self._settle_width(first, len(top))
        self.description = Description(weighted="weight" in self._roles)

        self._id_columns = self._roles.index("src"), self._roles.index("dst")
        ids = [field for row in rows[:1] for at, field in enumerate(row) if at in self._id_columns]
        self._expects_numbers = bool(ids) and all(map(_NUMBER.fullmatch, ids))

    def decode(self, text: bytes, line: int, offset: int) -> Decoded:
        if self._header and self._header in text:  # Files that were joined repeat their header.
            text = re.sub(b"(?m)^" + re.escape(self._header), b"\n", text)
        fields = split_fields(text, self._separator)
        table = TextTable(fields, self._fewest, self._most, self._expected)
        batch = table.updates(self._roles, self._time_unit)
        if self._expects_numbers and not table.faults:
            self._warn_of_first_name(table, line)
        return table.decoded(batch, self.description)

    def _settle_width(self, first: Line, width: int) -> None:
        # Skipped columns at the end of a line may be empty, and then they are not counted.
        self._fewest = max(at for at, role in enumerate(self._roles) if role != "_") + 1
        if self._separator == BLANKS:  # But here a missing field would shift the others.
            self._fewest = max(self._fewest, width)
        self._most = max(width, len(self._roles))
        self._expected = f"line {first.number} has {width}"
        if width < self._fewest:
            self._expected = f"--columns names {len(self._roles)}"
        elif width > len(self._roles):
            self._messages.warn(
                f"ignoring the last {width - len(self._roles)} of {width} columns; "
                "give each a role in --columns, or _ to skip it",
                first.number,
            )

    def _warn_of_first_name(self, table: TextTable, line: int) -> None:
        """Among numbered nodes, "7.0", "NA" or "Total" is more often an accident than a node."""
        if not (table.fields.numbers == NOT_PLAIN).any():
            return
        names: list[tuple[int, bytes]] = []
        for column in self._id_columns:
            plain = table.fields.numbers[table.fields.firsts[table.lines] + column]
            rows = np.flatnonzero(plain == NOT_PLAIN)
            rows = rows[~matches(table.texts(column, rows), r"^(0|-?[1-9]\d*)$")][:1]
            names += zip(table.lines[rows], table.texts(column, rows).to_pylist(), strict=True)
        if names:
            self._expects_numbers = False
            at, name = min(names)
            cause = f"the id {shown(name)} is not a plain integer, so it names a node of its own"
            self._messages.warn(cause, line + int(at))

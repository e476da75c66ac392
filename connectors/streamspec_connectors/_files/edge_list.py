"""Delimited edge lists and update logs."""

import re

from streamspec.contracts import Description, ReadOptions
from streamspec_connectors._files import header
from streamspec_connectors._files.format import Format
from streamspec_connectors._files.head import Head, Line
from streamspec_connectors._files.messages import Messages
from streamspec_connectors._files.oddities import Oddities
from streamspec_connectors._formats.decoded import Decoded
from streamspec_connectors._formats.fields import BLANKS, FLAWS, split_fields
from streamspec_connectors._formats.separators import find_separators
from streamspec_connectors._formats.text_table import TextTable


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
        elif in_comment := header.roles_in_comment(head.last_comment, len(top)):
            self.first_line = first.number
            roles = roles or in_comment
        self._roles = roles or header.roles_by_position(first, len(top), rows, messages)
        self._settle_width(first, len(top))
        self.description = Description(weighted="weight" in self._roles)

        id_columns = self._roles.index("src"), self._roles.index("dst")
        self._oddities = Oddities(id_columns, rows, self._separator, messages)

    def decode(self, text: bytes, line: int, offset: int) -> Decoded:
        if self._header and self._header in text:  # Files that were joined repeat their header.
            text = re.sub(b"(?m)^" + re.escape(self._header), b"\n", text)
        fields = split_fields(text, self._separator)
        table = TextTable(fields, self._fewest, self._most, self._expected)
        batch = table.updates(self._roles, self._time_unit)
        if not table.faults:
            self._oddities.look_at(table, line)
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

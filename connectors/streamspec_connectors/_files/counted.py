"""Formats whose header promises a number of entries."""

from streamspec_connectors._files.format import Format
from streamspec_connectors._formats.fields import BLANKS, split_fields
from streamspec_connectors._formats.limits import LARGEST_DIMENSION
from streamspec_connectors._formats.messages import Messages
from streamspec_connectors._formats.text_table import TextTable


def check_shape(shape: tuple[int, int], messages: Messages, line: int | None = None) -> None:
    if max(shape) > LARGEST_DIMENSION:
        cause = f"the declared size {max(shape)} is above the limit of {LARGEST_DIMENSION:.0e}"
        raise messages.error(f"{cause}; correct it", line)


class CountedFormat(Format):
    may_grow = False
    updates_per_entry = 1

    def __init__(
        self, size_line: int, shape: tuple[int, int], entries: int, messages: Messages
    ) -> None:
        check_shape(shape, messages, size_line)
        self.first_line = size_line + 1
        self._promise = (
            f"line {size_line} promises {entries} {'entry' if entries == 1 else 'entries'}"
        )
        self._entries = entries
        self._messages = messages

    def table(self, text: bytes, offset: int, fields: tuple[str, ...]) -> TextTable:
        """The entries in `text`, with a fault at the first one beyond the promise."""
        expected = f"an entry is '{' '.join(fields)}'"
        table = TextTable(split_fields(text, BLANKS), len(fields), len(fields), expected)
        remaining = self._entries - offset // self.updates_per_entry
        if len(table.lines) > remaining:
            cause = f"{self._promise} and this is one more; correct the count"
            table.faults[int(table.lines[remaining])] = cause
        return table

    def check_end(self, updates: int) -> None:
        if (found := updates // self.updates_per_entry) < self._entries:
            raise self._messages.error(
                f"the file is cut short: {self._promise}, but it holds {found}; get a complete copy"
            )

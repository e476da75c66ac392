"""What the reader needs of each file format."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from streamspec.contracts import Description, ReadOptions
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.limits import LARGEST_DIMENSION
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._decode.text.splitter import BLANKS, split_fields
from streamspec_connectors._decode.text.table import TextTable
from streamspec_connectors._files.io.blocks import Pieces
from streamspec_connectors._files.io.head import Head
from streamspec_connectors._ranges import Parts, numbered


class UnfinishedRecord(Exception):
    """The text ends inside a record, which starts at the line with this index."""

    def __init__(self, index: int) -> None:
        self.index = index


class LineFormat(ABC):
    """A format of lines.

    It is made once from a file's head, and several reads may share it.
    """

    first_line: int = 1
    """The number of the first line after the header."""
    description: Description | None = None
    """None until the first record has been decoded, if only that settles it."""
    may_grow: bool = True
    """If set, lines stand alone: they may be appended or rejected, and a read may resume at any."""

    filters: bool = False
    """If set, records may be left out, and these take offsets that are not updates."""

    @property
    def divisible(self) -> bool:
        """Say whether parts of the file may be read apart, so that `check_end` is left out."""
        return self.may_grow and self.description is not None and not self.filters

    @abstractmethod
    def decode(self, text: bytes, line: int, offset: int) -> Decoded:
        """Decode whole lines that start at number `line` and follow `offset` updates."""

    def decode_last(self, text: bytes, line: int, offset: int) -> Decoded:
        """Do as `decode` for lines that nothing will continue. It never raises UnfinishedRecord."""
        return self.decode(text, line, offset)

    def records(self, text: bytes) -> list[bytes]:
        """Return the bytes of the record that starts on each line."""
        return text.split(b"\n")

    def check_next_file(self, head: Head) -> None:  # noqa: B027
        """Raise InputError if a file that rotation has begun cannot be read as this one is."""

    def for_one_read(self) -> "LineFormat":
        """A format that keeps a position returns a copy."""
        return self

    def check_end(self, updates: int) -> None:  # noqa: B027
        """Raise InputError if the file may not end after so many updates."""


class StreamFormat(ABC):
    """A format without lines, which is always read from its start."""

    description: Description | None = None
    """Known once there has been a batch."""

    def sample(self, pieces: Pieces) -> None:  # noqa: B027
        """Look at the start of a file before it is read. A pipe is never shown here."""

    @abstractmethod
    def batches(self, pieces: Pieces) -> Parts: ...


def check_shape(shape: tuple[int, int], messages: Messages, line: int | None = None) -> None:
    if max(shape) > LARGEST_DIMENSION:
        cause = f"the declared size {max(shape)} is above the limit of {LARGEST_DIMENSION:.0e}"
        raise messages.error(f"{cause}; correct it", line)


class CountedFormat(LineFormat):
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
        """Return the entries in `text`, with a fault at the first one beyond the promise."""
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


def reject_or_raise(
    decoded: Decoded,
    bytes_of: Callable[[int], bytes],
    line_of: Callable[[int], int],
    messages: Messages,
    *,
    lenient: bool,
    unit: str = "line",
) -> Parts:
    """Yield the parts with their faults rejected, or unless `lenient`, raise at the first fault."""

    def reject(index: int, cause: str) -> tuple[str, bytes]:
        return f"{unit} {line_of(index)}: {cause}", bytes_of(index)

    if lenient or not decoded.faults:
        yield from numbered(decoded, reject)
        return
    index, cause = decoded.faults[0]
    yield from numbered(decoded.before(index), reject)
    raise messages.error(cause, line_of(index), unit)


def require_format(found: str, options: ReadOptions, messages: Messages) -> None:
    """Refuse any other --input-format for content that can be nothing else."""
    if options.format not in (None, found):
        raise messages.error(f"this is {found}, not {options.format}; leave out --input-format")

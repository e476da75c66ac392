"""What the reader needs of each file format."""

from abc import ABC, abstractmethod

from streamspec.contracts import Description
from streamspec_connectors._files.head import Head
from streamspec_connectors._files.pieces import Pieces
from streamspec_connectors._formats.decoded import Decoded
from streamspec_connectors._ranges import Parts


class Unfinished(Exception):
    """The text ends inside a record, which starts at the line with this index."""

    def __init__(self, index: int) -> None:
        self.index = index


class Format(ABC):
    """A format of lines. It is made once from a file's head, and several reads may share it."""

    first_line: int = 1
    """The number of the first line after the header."""
    description: Description | None = None
    """None until the first record has been decoded, if that settles it."""
    may_grow: bool = True
    """Whether lines stand alone: they may be appended or rejected, and a read may resume at any."""

    @property
    def divisible(self) -> bool:
        """Whether parts of the file may be read apart, so that `check_end` is left out."""
        return self.may_grow and self.description is not None

    @abstractmethod
    def decode(self, text: bytes, line: int, offset: int) -> Decoded:
        """Decode whole lines that start at number `line` and follow `offset` updates."""

    def decode_last(self, text: bytes, line: int, offset: int) -> Decoded:
        """As `decode`, for lines that nothing will continue. It never raises Unfinished."""
        return self.decode(text, line, offset)

    def records(self, text: bytes) -> list[bytes]:
        """The bytes of the record that starts on each line."""
        return text.split(b"\n")

    def check_next_file(self, head: Head) -> None:  # noqa: B027
        """Raise InputError if a file that rotation has begun cannot be read as this one is."""

    def for_one_read(self) -> "Format":
        """A format that keeps a position returns a copy."""
        return self

    def check_end(self, updates: int) -> None:  # noqa: B027
        """Raise InputError if the file may not end after so many updates."""


class StreamFormat(ABC):
    """A format without lines, which is always read from its start."""

    description: Description | None = None
    """Known once there has been a batch."""

    @abstractmethod
    def batches(self, pieces: Pieces) -> Parts: ...

"""What the reader needs of each file format."""

from abc import ABC, abstractmethod

from streamspec.contracts import Description
from streamspec_connectors._files.pieces import Pieces
from streamspec_connectors._formats.decoded import Decoded
from streamspec_connectors._ranges import Batches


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
    """Whether lines may be appended, and a read may resume in the middle."""

    @abstractmethod
    def decode(self, text: bytes, line: int, offset: int) -> Decoded:
        """Decode whole lines that start at number `line` and follow `offset` updates."""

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
    def batches(self, pieces: Pieces) -> Batches: ...

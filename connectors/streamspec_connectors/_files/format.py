"""What the reader needs of each file format."""

from abc import ABC, abstractmethod

from streamspec.contracts import Description
from streamspec_connectors._formats.decoded import Decoded


class Format(ABC):
    """Made once from a file's head. It keeps no position, so several reads may share it."""

    first_line: int = 1
    """The number of the first line after the header."""
    description: Description | None = None
    """None leaves it to the first record."""
    counted: bool = False
    """The header says how many entries follow, so the file cannot grow."""

    @abstractmethod
    def decode(self, text: bytes, line: int, offset: int) -> Decoded:
        """Decode whole lines that start at number `line` and follow `offset` updates."""

    def check_end(self, updates: int) -> None:  # noqa: B027
        """Raise InputError if the file may not end after so many updates."""

"""Bytes on their way from a file, a pipe or a decompressor."""

import io
from collections.abc import Iterator
from itertools import chain

from streamspec.contracts import ReadOptions

Pieces = Iterator[bytes]
"""Consecutive bytes, in pieces that are never empty."""

_LONGEST_MAGIC = 10


def piece_size(options: ReadOptions) -> int:
    """Decoding takes up to 130 times a piece of the shortest lines. Larger ones are no faster."""
    return min(max(options.memory // 256, 1 << 10), 1 << 19)


def peek(pieces: Pieces) -> tuple[bytes, Pieces]:
    """Enough of the start to tell a format by, and all the pieces again."""
    start = b""
    for piece in pieces:
        start += piece
        if len(start) >= _LONGEST_MAGIC or b"\n" in start:  # A live pipe may send no more for now.
            break
    return start, chain([start] if start else [], pieces)


class PieceReader(io.RawIOBase):
    """Pieces as a file, for Arrow. A read takes only as much memory as there is data."""

    def __init__(self, pieces: Pieces) -> None:
        self._pieces, self._held = pieces, bytearray()

    def readable(self) -> bool:
        return True

    def peek(self, size: int) -> bytes:
        taken = self.read(size)
        self._held[:0] = taken
        return taken

    def close(self) -> None:
        """Arrow closes its source after one stream, but another may follow."""

    def read(self, size: int = -1, /) -> bytes:
        while not 0 <= size <= len(self._held) and (piece := next(self._pieces, b"")):
            self._held += piece
        taken = bytes(self._held if size < 0 else self._held[:size])
        del self._held[: len(taken)]
        return taken

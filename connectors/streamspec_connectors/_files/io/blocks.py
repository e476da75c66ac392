"""Bytes come from a file, a pipe or a decompressor in pieces, and are cut into whole lines."""

import io
import os
import re
from codecs import BOM_UTF8
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any, BinaryIO

import numpy as np

from streamspec.contracts import ReadOptions
from streamspec_connectors._decode.limits import longest_record
from streamspec_connectors._decode.messages import Messages

Pieces = Iterator[bytes]
"""Consecutive bytes come in pieces that are never empty."""

_LONGEST_MAGIC = 10


def piece_size(options: ReadOptions) -> int:
    """Decoding takes up to 130 times a piece of the shortest lines. Larger ones are no faster."""
    return min(max(options.memory // 256, 1 << 10), 1 << 19)


def peek(pieces: Pieces) -> tuple[bytes, Pieces]:
    """Return enough of the start to tell a format by, and all the pieces again."""
    start = b""
    for piece in pieces:
        start += piece
        if len(start) >= _LONGEST_MAGIC or b"\n" in start:  # A live pipe may send no more for now.
            break
    return start, chain([start] if start else [], pieces)


class PieceReader(io.RawIOBase):
    """Presents pieces as a file. A read takes only as much memory as there is data."""

    def __init__(self, pieces: Pieces) -> None:
        self._pieces, self._held = pieces, bytearray()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any, /) -> int:
        taken = self.read(len(buffer))
        buffer[: len(taken)] = taken
        return len(taken)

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


_ROOM_FOR_A_HEADER = 1 << 16


def lines_of_piece(
    file: BinaryIO, number: int, count: int, options: ReadOptions, messages: Messages
) -> tuple[int, Pieces]:
    """Return where the piece starts, and its bytes.

    Each line goes to the piece in which it begins.
    """
    size = file.seek(0, os.SEEK_END)

    def start_of(piece: int) -> int:
        if piece == 0:
            return 0
        file.seek(min(max(size * piece // count, _ROOM_FOR_A_HEADER), size) - 1)
        if not file.readline(longest_record(options)).endswith(b"\n") and file.tell() < size:
            raise messages.error("no line ends near the start of a piece")
        return file.tell()

    start, end, step = start_of(number), start_of(number + 1), piece_size(options)
    file.seek(start)
    return start, (file.read(min(step, end - at)) for at in range(start, end, step))


COMPLETE = ""
_LINE_END = re.compile(rb"[\r\n]")


@dataclass(frozen=True)
class Position:
    """The start of a line."""

    byte: int = 0
    line: int = 1
    after_return: bool = False
    """Whether a line feed here would still belong to the line before."""


@dataclass(frozen=True)
class Block:
    text: bytes
    """Each line ends in a line feed here, whatever it ended in before."""
    first_line: int
    end: Position
    flaw: str | None = None
    """If set, the text is the start of one line, which is not to be decoded for this cause."""


def cut_blocks(
    pieces: Pieces, start: Position, options: ReadOptions, messages: Messages, ending: str | None
) -> Iterator[Block]:
    """Yield a block for each piece that ends a line. `ending` is for an unfinished last line.

    With None that line waits, with COMPLETE it counts, and any other text is its flaw.
    """
    longest = longest_record(options)
    too_long = f"the line is longer than {longest} bytes; put each record on its own line"
    position, unfinished, dropped = start, bytearray(), 0
    for piece in pieces:
        if len(unfinished) + len(piece) > longest:
            end = _LINE_END.search(piece)
            length = len(unfinished) + (end.start() if end else len(piece))
            if length > longest or dropped:
                if not options.lenient:
                    raise messages.error(too_long, position.line)
                unfinished += piece[: longest - len(unfinished)]
                dropped += length - longest
                if not end:
                    continue
                after = position.byte + longest + dropped + 1
                line, position = position.line, Position(after, position.line + 1, end[0] == b"\r")
                yield Block(bytes(unfinished), line, position, too_long)
                piece, unfinished, dropped = piece[end.end() :], bytearray(), 0
        cut = piece.rfind(b"\n") + 1
        cut = piece.rfind(b"\r", cut) + 1 or cut
        if cut:
            block = _block(b"".join([unfinished, memoryview(piece)[:cut]]), position)
            position, unfinished = block.end, bytearray()
            yield block
        unfinished += piece[cut:]
    if unfinished and ending is not None:
        if flaw := too_long if dropped else ending:
            after = position.byte + len(unfinished) + dropped + 1
            yield Block(bytes(unfinished), position.line, Position(after, position.line + 1), flaw)
        else:
            yield _block(bytes(unfinished + b"\n"), position)


def _block(stored: bytes, start: Position) -> Block:
    text = stored.removeprefix(b"\n") if start.after_return else stored
    characters = np.frombuffer(text, np.uint8)
    if b"\r" in text:
        # Deleting is much faster than replacing, and right if every CR is part of a CRLF.
        returns = characters == ord("\r")
        paired = not (returns[:-1] & (characters[1:] != ord("\n"))).any() and not returns[-1]
        text = text.translate(None, b"\r") if paired else _with_newlines(text)
    if not text.isascii():  # Files that were joined have a byte-order mark at each seam.
        text = text.removeprefix(BOM_UTF8).replace(b"\n" + BOM_UTF8, b"\n")
    lines = int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))
    end = Position(start.byte + len(stored), start.line + lines, stored.endswith(b"\r"))
    return Block(text, start.line, end)


def _with_newlines(text: bytes) -> bytes:
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")

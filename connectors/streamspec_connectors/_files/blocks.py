"""Text in blocks of whole lines."""

from codecs import BOM_UTF8
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamspec.contracts import ReadOptions
from streamspec_connectors._files.messages import Messages
from streamspec_connectors._files.pieces import Pieces
from streamspec_connectors._formats.limits import longest_record

_TAIL = 256


@dataclass(frozen=True)
class Position:
    """The start of a line."""

    byte: int = 0
    line: int = 1
    tail: bytes = b""
    """The bytes just before, which show whether a file is still the same."""


@dataclass(frozen=True)
class Block:
    text: bytes
    """Lines that each end in "\\n", whatever they ended in before."""
    first_line: int
    end: Position


def cut_blocks(
    pieces: Pieces, start: Position, options: ReadOptions, messages: Messages, *, growing: bool
) -> Iterator[Block]:
    """A block for each piece that ends a line. If `growing`, an unfinished last line is left."""
    longest = longest_record(options)
    position, unfinished = start, bytearray()
    for piece in pieces:
        cut = piece.rfind(b"\n") + 1
        cut = piece.rfind(b"\r", cut) + 1 or cut
        if cut:
            block = _block(b"".join([unfinished, memoryview(piece)[:cut]]), position)
            position, unfinished = block.end, bytearray()
            yield block
        unfinished += piece[cut:]
        if len(unfinished) > longest:
            cause = f"the line is longer than {longest} bytes; put each record on its own line"
            raise messages.error(cause, position.line)
    if unfinished and not growing:
        yield _block(bytes(unfinished + b"\n"), position)


def _block(stored: bytes, start: Position) -> Block:
    text = stored.removeprefix(b"\n") if start.tail.endswith(b"\r") else stored
    characters = np.frombuffer(text, np.uint8)
    if b"\r" in text:
        # Deleting is much faster than replacing, and right if every CR is part of a CRLF.
        returns = characters == ord("\r")
        paired = not (returns[:-1] & (characters[1:] != ord("\n"))).any() and not returns[-1]
        text = text.translate(None, b"\r") if paired else _with_newlines(text)
    if not text.isascii():  # Files that were joined have a byte-order mark at each seam.
        text = text.removeprefix(BOM_UTF8).replace(b"\n" + BOM_UTF8, b"\n")
    lines = int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))
    end = Position(
        start.byte + len(stored), start.line + lines, (start.tail + stored[-_TAIL:])[-_TAIL:]
    )
    return Block(text, start.line, end)


def _with_newlines(text: bytes) -> bytes:
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")

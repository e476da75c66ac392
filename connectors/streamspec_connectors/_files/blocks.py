"""Text in blocks of whole lines."""

import re
from codecs import BOM_UTF8
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamspec.contracts import ReadOptions
from streamspec_connectors._files.pieces import Pieces
from streamspec_connectors._formats.limits import longest_record
from streamspec_connectors._formats.messages import Messages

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
    """Lines that each end in "\\n", whatever they ended in before."""
    first_line: int
    end: Position
    flaw: str | None = None
    """If set, the text is the start of one line, which is not to be decoded for this cause."""


def cut_blocks(
    pieces: Pieces, start: Position, options: ReadOptions, messages: Messages, ending: str | None
) -> Iterator[Block]:
    """A block for each piece that ends a line. `ending` is for an unfinished last line.

    With None that line waits, with COMPLETE it counts, and any other text is its flaw.
    """
    longest = longest_record(options)
    too_long = f"the line is longer than {longest} bytes; put each record on its own line"
    position, unfinished, dropped = start, bytearray(), 0
    for piece in pieces:
        if len(unfinished) + len(piece) > longest:
            end = _LINE_END.search(piece)
            if (length := len(unfinished) + (end.start() if end else len(piece))) > longest:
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

"""Standard input or a named pipe can be read only once."""

import io
import os
import select
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from streamspec.contracts import Chunk, InputError, ReadOptions, StreamspecError
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._files.formats.base import StreamFormat
from streamspec_connectors._files.formats.detect import detect_format, detect_stream, open_content
from streamspec_connectors._files.io.blocks import (
    COMPLETE,
    Block,
    Pieces,
    Position,
    cut_blocks,
    piece_size,
)
from streamspec_connectors._files.io.content import Content
from streamspec_connectors._files.io.head import read_head
from streamspec_connectors._files.text_source import TextSource
from streamspec_connectors._ranges import Parts, chunks_in_range

_POLL_SECONDS = 0.1
"""Seconds between two looks at whether the job has ended."""


class _Closed(Exception):
    """Ends a read without the checks that the true end of the input gets."""


class PipeSource(TextSource):
    replayable = False

    def __init__(self, path: Path | None, messages: Messages, options: ReadOptions) -> None:
        """Without a path, it reads standard input."""
        super().__init__(path, messages, options)
        self._path = path
        self._used = False
        self._closed = threading.Event()

    def read(
        self, start: Mapping[int, int], end: Mapping[int, int] | None = None
    ) -> Iterator[Chunk]:
        messages, options = self._messages, self._options
        if self._used:
            raise StreamspecError(f"{messages.location} can be read only once; save it to a file.")
        self._used = True
        size = piece_size(options)
        try:
            with suppress(_Closed), self._open() as pipe:
                batches = self._batches(open_content(self._pieces(pipe, size), options, messages))
                last = None if end is None else end.get(0, 0)
                yield from chunks_in_range(batches, 0, start.get(0, 0), last, messages.location)
        except OSError as error:
            raise InputError(messages.cannot_read(error)) from None

    def _batches(self, content: Content) -> Parts:
        messages, options = self._messages, self._options
        if stream := detect_stream(content, options, messages):
            self.format = stream
            return stream.batches(content.pieces)
        blocks = cut_blocks(content.pieces, Position(), options, messages, COMPLETE)
        head = read_head(blocks, options, live=options.follow)
        self.format = detect_format(head, options, messages)
        if isinstance(self.format, StreamFormat):
            return self.format.batches(_as_pieces(chain(head.blocks, blocks)))
        return self._decode(chain(head.blocks, blocks), 0)

    def close(self) -> None:
        self._closed.set()

    def _open(self) -> AbstractContextManager[BinaryIO]:
        if self._path is not None:
            # On Linux the wait for a writer can happen in `select`, where `close` can end it.
            flags = os.O_RDONLY | (os.O_NONBLOCK if sys.platform == "linux" else 0)
            return io.FileIO(os.open(self._path, flags))
        if sys.stdin is None:
            raise self._messages.error("it is closed; name a file instead")
        try:
            # Unbuffered, because a thread that waits in sys.stdin holds a lock that exit needs.
            return io.FileIO(sys.stdin.fileno(), closefd=False)
        except io.UnsupportedOperation:  # A notebook or a test has put an object in its place.
            return nullcontext(sys.stdin.buffer)

    def _pieces(self, pipe: BinaryIO, size: int) -> Pieces:
        """Yield pieces of `size` bytes, or of what there is whenever the writer pauses."""
        gathered = b""
        while not self._closed.is_set():
            ready = _is_ready(pipe, 0 if gathered else _POLL_SECONDS)
            piece = pipe.read(size - len(gathered)) if ready else None
            gathered += piece or b""
            if gathered and (not piece or len(gathered) == size):
                yield gathered
                gathered = b""
            if piece == b"":
                return
        raise _Closed


def _as_pieces(blocks: Iterator[Block]) -> Pieces:
    """Blank lines stand for the comments that the head has dropped, so that line numbers hold."""
    line = 1
    for block in blocks:
        if text := b"\n" * (block.first_line - line) + block.text:
            yield text
        line = block.end.line


def _is_ready(pipe: BinaryIO, timeout: float) -> bool:
    if not isinstance(pipe, io.FileIO):
        return True
    try:
        return bool(select.select([pipe], [], [], timeout)[0])
    except OSError:  # Windows selects only sockets, so a caller that can wait does so in `read`.
        return timeout > 0

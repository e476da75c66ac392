"""A regular file, which can be read again and may grow."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from streamspec.contracts import Chunk, InputError, ReadOptions, StreamspecError
from streamspec_connectors._files.archive import sole_member
from streamspec_connectors._files.blocks import Block, Position, cut_blocks
from streamspec_connectors._files.detect import detect_format, detect_stream
from streamspec_connectors._files.format import StreamFormat
from streamspec_connectors._files.head import read_head
from streamspec_connectors._files.messages import Messages
from streamspec_connectors._files.pieces import Pieces, piece_size
from streamspec_connectors._files.text_source import TextSource
from streamspec_connectors._files.unpack import NEEDS_SEEKING, Content, unpack
from streamspec_connectors._ranges import Batches, chunks_in_range, range_gone


class FileSource(TextSource):
    def __init__(self, path: Path, messages: Messages, options: ReadOptions) -> None:
        super().__init__(path, messages, options)
        self._path = path
        self.growing = options.follow
        self._status: os.stat_result | None = None
        # The furthest place reached, as one tuple because two threads may read at once.
        self._furthest = 0, Position()
        self._detect_format()

    def read(
        self, start: Mapping[int, int], end: Mapping[int, int] | None = None
    ) -> Iterator[Chunk]:
        first, last = start.get(0, 0), None if end is None else end.get(0, 0)
        reached, position = self._furthest
        offset = reached
        if not self.growing or first < reached:
            offset, position = 0, Position()
        try:
            if self.format is None:
                self._detect_format()
            with self._opened(position) as content:
                batches = self._batches(content, position, offset)
                for chunk in chunks_in_range(batches, offset, first, last, self._messages.location):
                    first = chunk.end
                    yield chunk
        except InputError as error:
            if last is None or first >= reached:
                raise
            # This part was sound when it was first read, so the file has changed since.
            raise range_gone(self._messages.location, first, last) from error

    def _batches(self, content: Content, start: Position, offset: int) -> Batches:
        if isinstance(self.format, StreamFormat):
            return self.format.batches(content.pieces)
        return self._decode(self._blocks(content, start), offset, self._remember)

    def _detect_format(self) -> None:
        options, messages = self._options, self._messages
        with self._opened(Position()) as content:
            if stream := detect_stream(content, options, messages):
                self.format, self.growing = stream, False
                return
            head = read_head(self._blocks(content, Position()), live=False)
        self.format = form = detect_format(head, options, messages)
        if form and not form.may_grow:
            self.growing = False

    def _remember(self, offset: int, position: Position) -> None:
        if position.byte > self._furthest[1].byte:
            self._furthest = offset, position

    def _blocks(self, content: Content, start: Position) -> Iterator[Block]:
        return cut_blocks(
            content.pieces, start, self._options, self._messages, growing=self.growing
        )

    @contextmanager
    def _opened(self, start: Position) -> Iterator[Content]:
        size = piece_size(self._options)
        try:
            with self._path.open("rb") as file:
                zipped = re.match(NEEDS_SEEKING["zip"], file.read(4))
                length = self._checked_length(file) if self.growing else None
                file.seek(start.byte)
                pieces = (
                    sole_member(file, size, self._messages)
                    if zipped
                    else _pieces(file, size, length)
                )
                if start.byte:
                    yield Content(b"", pieces)
                else:
                    content = unpack(pieces, self._options, self._messages)
                    self.growing &= content.as_stored and not zipped
                    yield content
        except OSError as error:
            if self.growing and self._status and isinstance(error, FileNotFoundError):
                raise self._changed("removed") from None
            raise InputError(self._messages.cannot_read(error)) from None

    def _checked_length(self, file: BinaryIO) -> int:
        """The length of a followed file, which must have changed by appending alone."""
        before, (_, position) = self._status, self._furthest
        status = os.fstat(file.fileno())
        if before and not os.path.samestat(before, status):
            raise self._changed("replaced")
        if before and status.st_size < before.st_size:
            raise self._changed("truncated")
        file.seek(position.byte - len(position.tail))
        if file.read(len(position.tail)) != position.tail:
            raise self._changed("rewritten")
        self._status = status
        return status.st_size

    def _changed(self, how: str) -> StreamspecError:
        return StreamspecError(
            f"{self._messages.location} was {how} while it was followed. "
            "Only append to a followed file, or start the job again."
        )


def _pieces(file: BinaryIO, size: int, length: int | None) -> Pieces:
    """Stopping at `length` lets a read end even if the writer is the faster."""
    while piece := file.read(size if length is None else min(size, length - file.tell())):
        yield piece

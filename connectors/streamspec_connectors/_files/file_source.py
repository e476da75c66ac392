"""A regular file, which can be read again and may grow."""

import os
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import BinaryIO

from streamspec.contracts import Chunk, InputError, ReadOptions, StreamspecError
from streamspec_connectors._files.blocks import Block, Position, block_size, cut_blocks
from streamspec_connectors._files.detect import detect_format
from streamspec_connectors._files.head import read_head
from streamspec_connectors._files.messages import Messages
from streamspec_connectors._files.text_source import TextSource
from streamspec_connectors._files.unpack import Pieces, unpack
from streamspec_connectors._ranges import chunks_in_range, range_gone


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
            if self._format is None:
                self._detect_format()
            with closing(self._blocks(position)) as blocks:
                batches = self._decode(blocks, offset, self._remember)
                for chunk in chunks_in_range(batches, offset, first, last, self._messages.location):
                    first = chunk.end
                    yield chunk
        except InputError as error:
            if last is None or first >= reached:
                raise
            # This part was sound when it was first read, so the file has changed since.
            raise range_gone(self._messages.location, first, last) from error

    def _detect_format(self) -> None:
        with closing(self._blocks(Position())) as blocks:
            head = read_head(blocks, live=False)
        self._format = detect_format(head, self._options, self._messages)
        if self._format and self._format.counted:
            self.growing = False

    def _remember(self, offset: int, position: Position) -> None:
        if position.byte > self._furthest[1].byte:
            self._furthest = offset, position

    def _blocks(self, start: Position) -> Generator[Block, None, None]:
        size = block_size(self._options)
        try:
            with self._path.open("rb") as file:
                length = self._checked_length(file) if self.growing else None
                file.seek(start.byte)
                pieces = _pieces(file, size, length)
                if start.byte == 0:
                    pieces, plain = unpack(pieces, size, self._messages)
                    self.growing &= plain
                yield from cut_blocks(
                    pieces, start, self._options, self._messages, growing=self.growing
                )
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

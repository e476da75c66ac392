"""A regular file can be read again, and may grow."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

from streamspec.contracts import Batch, Chunk, InputError, ReadOptions
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._files.formats.base import LineFormat, StreamFormat
from streamspec_connectors._files.formats.detect import detect_format, detect_stream, open_content
from streamspec_connectors._files.formats.edge_list import EdgeList
from streamspec_connectors._files.formats.workbook import is_workbook, sheet_as_csv
from streamspec_connectors._files.io.blocks import (
    COMPLETE,
    Block,
    Pieces,
    Position,
    cut_blocks,
    lines_of_piece,
    piece_size,
)
from streamspec_connectors._files.io.content import NEEDS_SEEKING, Content
from streamspec_connectors._files.io.fingerprint import FingerprintedFile, another_file, saved_part
from streamspec_connectors._files.io.head import Head, read_head
from streamspec_connectors._files.io.zip_archives import sole_member
from streamspec_connectors._files.tail.line_log import FileTruncated, LineLog, Segment
from streamspec_connectors._files.text_source import TextSource
from streamspec_connectors._ranges import Parts, chunks_in_range, range_gone, size_of


class FileSource(TextSource, FingerprintedFile):
    def __init__(self, path: Path, messages: Messages, options: ReadOptions) -> None:
        super().__init__(path, messages, options)
        self._path, self._head = path, Head()
        self._log: LineLog | None = LineLog(path, messages, options)
        """Becomes None once the file proves not to be plain lines that stand alone."""
        self._reached, self.growing = 0, options.follow
        try:
            self._detect_format()
        except InputError:
            # After a rotation the start of the file says little, and `restore` brings the format.
            if not options.follow:
                raise

    def read(
        self, start: Mapping[int, int], end: Mapping[int, int] | None = None
    ) -> Iterator[Chunk]:
        first, last = start.get(0, 0), None if end is None else end.get(0, 0)
        while True:
            try:
                with suppress(FileTruncated):
                    parts, offset = self._parts(first, last)
                    for chunk in chunks_in_range(parts, offset, first, last, self._location):
                        first, self._reached = chunk.end, max(self._reached, chunk.end)
                        yield chunk
                    return
            except OSError as error:
                raise InputError(self._messages.cannot_read(error)) from None
            except InputError as error:
                if last is None or first >= self._reached:
                    raise
                # This part was sound when it was first read, so the file has changed since.
                raise range_gone(self._location, first, last) from error

    def read_piece(self, number: int, count: int) -> Iterator[Batch] | None:
        if not (self._log and isinstance(self.format, LineFormat) and self.format.divisible):
            return None
        return self._piece(number, count)

    def lag(self, position: Mapping[int, int]) -> int | None:
        return self._log.offsets_beyond(position.get(0, 0)) if self._log else None

    def snapshot(self) -> Any:
        if not (log := self._log):
            return super().snapshot()
        # The log first: the head is settled before the log holds anything.
        return {"v": 1, "log": log.snapshot(), "head": self._head.snapshot()}

    def restore(self, snapshot: Any) -> None:
        if (saved := saved_part(snapshot, "log")) is None:
            super().restore(snapshot)
            return
        if not saved["files"]:
            return
        self._log = LineLog(self._path, self._messages, self._options)
        self.growing = self._options.follow
        if not self._log.restore(saved):
            raise another_file(self._messages)
        if snapshot.get("head") and (not self.format or snapshot["head"] != self._head.snapshot()):
            self._head = Head.restored(snapshot["head"])
            self.format = detect_format(self._head, self._options, self._messages)

    @property
    def _location(self) -> str:
        return self._messages.location

    def _parts(self, first: int, last: int | None) -> tuple[Parts, int]:
        """Return the log from an offset that is at most `first`, and that offset."""
        if self.format is None:
            self._detect_format()
        if not (log := self._log) or self.format is None:
            return self._whole_file(), 0
        if last is None or last > log.reached:
            log.advance()
        if segment := log.segment_with(first):
            return self._lines(log, segment, last), segment.start.offset
        if last is None and log.ends_at(first):
            return self._decode([], first, first_file=False), first  # Truncated, and empty so far.
        raise range_gone(self._location, first, log.reached if last is None else last)

    def _lines(self, log: LineLog, segment: Segment, last: int | None) -> Parts:
        while True:
            start, blocks = segment.start, segment.blocks
            if start.generation and not start.position.byte and isinstance(self.format, LineFormat):
                head = read_head(blocks, self._options, live=True)
                self.format.check_next_file(head)
                blocks = chain(head.blocks, blocks)
            offset, passed = start.offset, partial(log.passed, segment, recent=last is None)
            finished = segment.rotated or not self.growing
            for part in self._decode(
                blocks, offset, passed, first_file=not start.generation, finished=finished
            ):
                offset += size_of(part)
                yield part
            if not segment.rotated:
                return
            if not (following := log.segment_after(segment, offset)):
                raise FileTruncated
            segment = following

    def _piece(self, number: int, count: int) -> Iterator[Batch]:
        location = self._location
        try:
            with self._path.open("rb") as file:
                start, pieces = lines_of_piece(file, number, count, self._options, self._messages)
                if start:  # Its lines are numbered from there.
                    self._messages.location = f"{location} after byte {start}"
                blocks = cut_blocks(pieces, Position(), self._options, self._messages, COMPLETE)
                for part in self._decode(blocks, 0, first_file=not start, whole=False):
                    if not isinstance(part, Batch):
                        raise self._messages.error("a piece holds more than updates")
                    yield part
        except OSError as error:
            raise InputError(self._messages.cannot_read(error)) from None
        finally:
            self._messages.location = location

    def _whole_file(self) -> Parts:
        if self.format is None:
            return
        with self._opened() as content:
            if isinstance(self.format, StreamFormat):
                yield from self.format.batches(content.pieces)
            else:
                yield from self._decode(self._blocks(content), 0)

    def _detect_format(self) -> None:
        options, messages = self._options, self._messages
        with self._opened() as content:
            if stream := detect_stream(content, options, messages):
                self.format, self._log, self.growing = stream, None, False
                stream.sample(content.pieces)
                return
            head = read_head(self._blocks(content), options, live=False)
        if head.lines and head.lines == self._head.lines:
            return
        form = detect_format(head, options, messages)
        self._head = Head.restored(head.snapshot())  # Without its blocks.
        if self.growing and isinstance(form, EdgeList) and not form.has_rows:
            return  # The first rows settle how numbers and times are written.
        self.format = form
        if isinstance(form, StreamFormat) or (form and not form.may_grow):
            self._log, self.growing = None, False

    def _blocks(self, content: Content) -> Iterator[Block]:
        ending = None if self.growing else COMPLETE
        return cut_blocks(content.pieces, Position(), self._options, self._messages, ending)

    def _unzipped(self, file: BinaryIO, size: int) -> Pieces:
        if is_workbook(file, self._messages):
            return sheet_as_csv(file, size, self._options, self._messages)
        return sole_member(file, size, self._messages)

    @contextmanager
    def _opened(self) -> Iterator[Content]:
        size = piece_size(self._options)
        try:
            with self._path.open("rb") as file:
                zipped = re.match(NEEDS_SEEKING["zip"], file.read(4))
                file.seek(0)
                stored = iter(partial(file.read, size), b"")
                pieces = self._unzipped(file, size) if zipped else stored
                content = open_content(pieces, self._options, self._messages)
                if zipped or not content.as_stored:
                    self._log, self.growing = None, False
                yield content
        except OSError as error:
            raise InputError(self._messages.cannot_read(error)) from None

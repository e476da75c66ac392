"""A plain file of lines is a log that can be entered in the middle, grow and be rotated."""

import threading
from collections import deque
from collections.abc import Iterator
from dataclasses import astuple, dataclass, field
from pathlib import Path
from typing import Any

from streamspec.contracts import ReadOptions
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._files.io.blocks import (
    COMPLETE,
    Block,
    Pieces,
    Position,
    cut_blocks,
    piece_size,
)
from streamspec_connectors._files.io.fingerprint import Fingerprint, OpenFile
from streamspec_connectors._files.tail.generations import Generations

_RECENT, _SPREAD = 16, 64


@dataclass(frozen=True)
class SeekPoint:
    offset: int = 0
    generation: int = 0
    position: Position = field(default_factory=Position)

    def order(self) -> tuple[int, int]:
        return self.generation, self.position.byte


class SeekIndex:
    """Keeps the start of each file, the latest and furthest places, and some in between."""

    def __init__(self) -> None:
        self.furthest = SeekPoint()
        self.reached = 0
        """The furthest offset, which lies beyond the furthest mark while a record is unfinished."""
        self._starts = {0: SeekPoint()}
        self._recent: deque[SeekPoint] = deque(maxlen=_RECENT)
        self._spread: dict[int, SeekPoint] = {}
        self._stride = 1

    def before(self, offset: int) -> SeekPoint | None:
        marks = (mark for mark in self._all() if mark.offset <= offset)
        return max(marks, key=SeekPoint.order, default=None)

    def add(self, mark: SeekPoint, *, recent: bool) -> None:
        self.furthest = max(self.furthest, mark, key=SeekPoint.order)
        if not mark.position.byte:
            self._starts[mark.generation] = mark
        if recent:
            self._recent.append(mark)
        self._spread.setdefault(mark.offset // self._stride, mark)
        while len(self._spread) > _SPREAD:
            self._stride *= 2
            self._spread = {each.offset // self._stride: each for each in self._spread.values()}

    def start_of(self, generation: int) -> SeekPoint:
        return self._starts.get(generation, SeekPoint())

    def forget_before(self, generation: int) -> None:
        self._starts = {n: mark for n, mark in self._starts.items() if n >= generation}

    def snapshot(self) -> dict[str, Any]:
        marks = sorted(set(self._all()), key=SeekPoint.order)
        return {"reached": self.reached, "places": list(map(astuple, marks))}

    def restore(self, saved: dict[str, Any]) -> None:
        self.reached = saved["reached"]
        for offset, generation, position in saved["places"]:
            self.add(SeekPoint(offset, generation, Position(*position)), recent=True)

    def _all(self) -> list[SeekPoint]:
        return [self.furthest, *self._starts.values(), *self._recent, *self._spread.values()]


_CHECKED_BYTES = 1024
_CUT_IN_TWO = "the file was copied and truncated before the line was finished"


class FileTruncated(Exception):
    """A file was truncated while it was being read. Its copy may hold the rest."""


@dataclass(frozen=True)
class Segment:
    """What one file holds from a seek point on."""

    start: SeekPoint
    blocks: Iterator[Block]
    length: int
    rotated: bool


class LineLog:
    """Any thread may call it."""

    def __init__(self, path: Path, messages: Messages, options: ReadOptions) -> None:
        self._path, self._messages, self._options = path, messages, options
        self._files = Generations(path, messages, follow=options.follow)
        self._marks, self._lock = SeekIndex(), threading.Lock()

    def advance(self) -> None:
        with self._lock:
            self._files.advance()
            known, marks = self._files.known, self._marks
            marks.forget_before(min(known))
            while known[number := marks.furthest.generation].ending == "lost":
                marks.add(SeekPoint(marks.reached, number + 1), recent=True)

    def segment_with(self, offset: int) -> Segment | None:
        """Return None if the file that held the offset is gone."""
        with self._lock:
            mark = self._marks.before(offset)
        return self._segment(mark) if mark else None

    def segment_after(self, segment: Segment, offset: int) -> Segment | None:
        """`offset` is where `segment` has ended."""
        mark = SeekPoint(offset, segment.start.generation + 1)
        with self._lock:
            self._marks.add(mark, recent=False)
            self._files.release(segment.start.generation)
        return self._segment(mark)

    def passed(
        self, segment: Segment, offset: int, position: Position | None, *, recent: bool
    ) -> None:
        with self._lock:
            self._marks.reached = max(self._marks.reached, offset)
            if position and position.byte <= segment.length:  # Not after a line without an end.
                self._marks.add(
                    SeekPoint(offset, segment.start.generation, position), recent=recent
                )

    @property
    def reached(self) -> int:
        return self._marks.reached

    def ends_at(self, offset: int) -> bool:
        with self._lock:
            in_last_file = self._marks.furthest.generation == max(self._files.known)
        return in_last_file and offset == self.reached

    def offsets_beyond(self, offset: int) -> int:
        """The unread bytes are taken to hold as many records as those before them."""
        with self._lock:
            mark, known = self._marks.furthest, dict(self._files.known)
            start = self._marks.start_of(mark.generation)
        lengths = [each.fingerprint.length for n, each in known.items() if n >= mark.generation]
        density = (mark.offset - start.offset) / max(mark.position.byte, 1)
        return max(round(mark.offset - offset + (sum(lengths) - mark.position.byte) * density), 0)

    def snapshot(self) -> dict[str, Any]:
        with self._lock:
            files, marks = self._files.snapshot(), self._marks.snapshot()
        return {"name": self._path.name, "files": files, "marks": marks}

    def restore(self, saved: dict[str, Any]) -> bool:
        """Say whether this is the same log."""
        self._marks.restore(saved["marks"])
        same_name = saved["name"] == self._path.name
        return not saved["files"] or self._files.restore(saved["files"], same_name=same_name)

    def _segment(self, mark: SeekPoint) -> Segment | None:
        with self._lock:
            generation = self._files.known.get(mark.generation)
            if not generation or not (file := self._files.open(mark.generation)):
                return None
        fingerprint, start = generation.fingerprint, mark.position
        if mark.generation and not start.byte:
            start = Position(_after_hole(file))
        ending = _CUT_IN_TWO if generation.ending == "copied" else COMPLETE
        waits = self._options.follow and not generation.ending
        pieces = _pieces(file, start.byte, fingerprint, piece_size(self._options))
        blocks = cut_blocks(pieces, start, self._options, self._messages, None if waits else ending)
        return Segment(mark, blocks, fingerprint.length, bool(generation.ending))


def _pieces(file: OpenFile, start: int, fingerprint: Fingerprint, size: int) -> Pieces:
    """Stopping at the fingerprint's length lets a read end even if the writer is the faster."""
    place = max(fingerprint.length - _CHECKED_BYTES, 0)
    witness = file.at(place, fingerprint.length - place)  # Cheaper to check than the fingerprint.
    if not fingerprint.fits(file):
        raise FileTruncated
    while start < fingerprint.length:
        piece = file.at(start, min(size, fingerprint.length - start))
        if not piece or file.at(place, len(witness)) != witness:
            raise FileTruncated
        start += len(piece)
        yield piece


def _after_hole(file: OpenFile) -> int:
    """A writer that does not append goes on at its old place, and leaves zeros before it."""
    byte = 0
    while (piece := file.at(byte, 1 << 16)) and not piece[0]:
        byte += len(piece) - len(piece.lstrip(b"\0"))
    return byte

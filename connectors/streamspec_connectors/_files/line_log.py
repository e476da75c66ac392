"""A plain file of lines as a log, which can be entered in the middle, grow and be rotated."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamspec.contracts import ReadOptions
from streamspec_connectors._files.blocks import COMPLETE, Block, Position, cut_blocks
from streamspec_connectors._files.fingerprint import Fingerprint, OpenFile
from streamspec_connectors._files.generations import Generations
from streamspec_connectors._files.marks import Mark, Marks
from streamspec_connectors._files.pieces import Pieces, piece_size
from streamspec_connectors._formats.messages import Messages

_WITNESS_BYTES = 1024
_CUT_IN_TWO = "the file was copied and truncated before the line was finished"


class Moved(Exception):
    """A file was truncated while it was being read. Its copy may hold the rest."""


@dataclass(frozen=True)
class Stretch:
    """What one file holds from a mark on."""

    start: Mark
    blocks: Iterator[Block]
    length: int
    rotated: bool


class LineLog:
    """Any thread may call it."""

    def __init__(self, path: Path, messages: Messages, options: ReadOptions) -> None:
        self._path, self._messages, self._options = path, messages, options
        self._files = Generations(path, messages, follow=options.follow)
        self._marks, self._lock = Marks(), threading.Lock()

    def advance(self) -> None:
        with self._lock:
            self._files.advance()
            known, marks = self._files.known, self._marks
            marks.forget_before(min(known))
            while known[number := marks.furthest.generation].ending == "lost":
                marks.add(Mark(marks.reached, number + 1), recent=True)

    def stretch_with(self, offset: int) -> Stretch | None:
        """None if the file that held the offset is gone."""
        with self._lock:
            mark = self._marks.before(offset)
        return self._stretch(mark) if mark else None

    def stretch_after(self, stretch: Stretch, offset: int) -> Stretch | None:
        """`offset` is where `stretch` has ended."""
        mark = Mark(offset, stretch.start.generation + 1)
        with self._lock:
            self._marks.add(mark, recent=False)
            self._files.release(stretch.start.generation)
        return self._stretch(mark)

    def passed(
        self, stretch: Stretch, offset: int, position: Position | None, *, recent: bool
    ) -> None:
        with self._lock:
            self._marks.reached = max(self._marks.reached, offset)
            if position and position.byte <= stretch.length:  # Not after a line without an end.
                self._marks.add(Mark(offset, stretch.start.generation, position), recent=recent)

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
        """Says whether this is the same log."""
        self._marks.restore(saved["marks"])
        same_name = saved["name"] == self._path.name
        return not saved["files"] or self._files.restore(saved["files"], same_name=same_name)

    def _stretch(self, mark: Mark) -> Stretch | None:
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
        return Stretch(mark, blocks, fingerprint.length, bool(generation.ending))


def _pieces(file: OpenFile, start: int, fingerprint: Fingerprint, size: int) -> Pieces:
    """Stopping at the fingerprint's length lets a read end even if the writer is the faster."""
    place = max(fingerprint.length - _WITNESS_BYTES, 0)
    witness = file.at(place, fingerprint.length - place)  # Cheaper to check than the fingerprint.
    if not fingerprint.fits(file):
        raise Moved
    while start < fingerprint.length:
        piece = file.at(start, min(size, fingerprint.length - start))
        if not piece or file.at(place, len(witness)) != witness:
            raise Moved
        start += len(piece)
        yield piece


def _after_hole(file: OpenFile) -> int:
    """A writer that does not append goes on at its old place, and leaves zeros before it."""
    byte = 0
    while (piece := file.at(byte, 1 << 16)) and not piece[0]:
        byte += len(piece) - len(piece.lstrip(b"\0"))
    return byte

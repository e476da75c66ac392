"""Rotation leaves files beside a log, such as app.log.1, app.log-20240131.gz or app.2.log."""

import os
import re
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import count, takewhile
from pathlib import Path

from streamspec.contracts import InputError
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._files.io.blocks import Pieces, peek
from streamspec_connectors._files.io.compression import decompressed
from streamspec_connectors._files.io.fingerprint import SAMPLED_BYTES, OpenFile

_PIECE = 1 << 16


@dataclass
class RotatedFile:
    path: Path
    status: os.stat_result
    rank: tuple[int, ...] | None
    """A newer name ranks higher. A name that rotation does not give has None."""

    @cached_property
    def start(self) -> bytes:
        """Empty if the file cannot be read, as while it is being compressed."""
        with suppress(OSError, InputError):
            if (pieces := self._unpacked(file := OpenFile(self.path))) is None:
                return file.at(0, SAMPLED_BYTES)
            start = b""
            while len(start) < SAMPLED_BYTES and (piece := next(pieces, b"")):
                start += piece
            return start[:SAMPLED_BYTES]
        return b""

    def open(self) -> OpenFile:
        """A compressed file is unpacked to a nameless one."""
        if (pieces := self._unpacked(file := OpenFile(self.path))) is None:
            return file
        with tempfile.TemporaryFile() as plain:
            plain.writelines(pieces)
            return OpenFile(os.dup(plain.fileno()))

    def _unpacked(self, file: OpenFile) -> Pieces | None:
        pieces = takewhile(bool, map(partial(file.at, count=_PIECE), count(0, _PIECE)))
        return decompressed(*peek(pieces), _PIECE, Messages(str(self.path)))


def rotated_files(log: Path, inode: int) -> list[RotatedFile]:
    """List them oldest first, a plain file before its compressed copy.

    `inode` may have any name.
    """
    stamp, (stem, suffix) = r"[-._](\d[-.\d_T]*)", map(re.escape, (log.stem, log.suffix))
    name = re.compile(rf"{stem}(?:{suffix}{stamp}|{stamp}{suffix})(?:\.(?:gz|bz2|xz|zst))?")
    found = []
    with suppress(OSError), os.scandir(log.parent) as entries:
        for entry in entries:
            match = name.fullmatch(entry.name)
            with suppress(OSError):
                if entry.name != log.name and (match or entry.inode() == inode) and entry.is_file():
                    rank = _rank(match[1] or match[2]) if match else None
                    found.append(RotatedFile(Path(entry.path), entry.stat(), rank))
    return sorted(found, key=lambda file: (file.rank or (), len(file.path.name)))


def rotated_after(
    known: RotatedFile | None, beside: list[RotatedFile], live_start: bytes, messages: Messages
) -> list[RotatedFile]:
    """Return the files of rotations that went unseen. Both name and time must speak for each."""
    if known is None:
        return []
    later, starts = [], [known.start, live_start]
    for each in beside:
        age = known.status.st_mtime_ns - each.status.st_mtime_ns
        if age > 0 or any(start.startswith(each.start) for start in starts):
            continue
        if is_blank(each.start, [other for other in beside if other is not each]):
            continue
        if known.rank and each.rank and each.rank > known.rank:
            later.append(each)
            starts.append(each.start)
        elif age:
            messages.warn(
                f"not reading {each.path.name!r}, which is newer than the file that was being "
                "read but does not follow it by name"
            )
    return later


def is_blank(start: bytes, others: list[RotatedFile]) -> bool:
    """Say whether a file is empty, or holds only a header that the others have too."""
    one_line = len(start) < SAMPLED_BYTES and b"\n" not in start[:-1]
    return not start or (one_line and any(each.start.startswith(start) for each in others))


def _rank(stamp: str) -> tuple[int, ...]:
    """A counter grows with age, and a date does not."""
    numbers = tuple(map(int, re.findall(r"\d+", stamp)))
    return (-numbers[0],) if len(stamp) < 4 else numbers

"""A generation is one of the files that a log has been, as rotation replaces or empties it."""

import os
import re
import time
import zlib
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any

from streamspec.contracts import StreamspecError
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._files.io.fingerprint import SAMPLED_BYTES, Fingerprint, OpenFile
from streamspec_connectors._files.tail.rotated import (
    RotatedFile,
    is_blank,
    rotated_after,
    rotated_files,
)

QUIET_SECONDS = 1.0
"""A renamed file is left only after so long without a write, as its writers move on one by one."""
_MOST_KEPT = 100
_OPENING = re.compile(rb"(?:(?:[#%].*|\s*)\n)*+.+\n.+\n")


@dataclass(frozen=True)
class Generation:
    fingerprint: Fingerprint
    """Covers as much of the file as is to be read."""
    inode: int
    """The file had this inode while it had the name of the log."""
    opening: int | None
    """A checksum of the first records, which tells a file that was edited from a new one."""
    ending: str | None = None
    """How it was rotated: "renamed", "copied", or "lost" if nothing is left of it."""

    @staticmethod
    def of(file: OpenFile, ending: str | None = None) -> "Generation":
        opening = _OPENING.match(file.at(0, SAMPLED_BYTES))
        checksum = zlib.crc32(opening[0]) if opening else None
        return Generation(Fingerprint.of(file), file.status().st_ino, checksum, ending)

    def rotated_copy(
        self, beside: list[RotatedFile]
    ) -> tuple[RotatedFile, OpenFile] | tuple[None, None]:
        """Return the rotated file that holds this generation."""
        for each in sorted(beside, key=lambda each: each.status.st_ino != self.inode):
            if zlib.crc32(each.start[: self.fingerprint.length]) == self.fingerprint.start:
                with suppress(FileNotFoundError):
                    if self.fingerprint.fits(file := each.open()):
                        return each, file
        return None, None


class Generations:
    """Generations count from 0, and only the last has no ending. The caller keeps threads apart."""

    def __init__(self, path: Path, messages: Messages, *, follow: bool) -> None:
        self._path, self._messages, self._follow = path, messages, follow
        self.known: dict[int, Generation] = {}
        self._held: dict[int, OpenFile] = {}
        self._last_listing: list[Any] = []
        """The folder held this when it was last searched in vain for a new generation."""

    def snapshot(self) -> list[Any]:
        return [[number, *astuple(each)] for number, each in self.known.items()]

    def restore(self, saved: list[Any], *, same_name: bool) -> bool:
        """Restore the generations, and say whether the last file that was read is still there."""
        self.known = {n: Generation(Fingerprint(*print_), *rest) for n, print_, *rest in saved}
        last = max(self.known)
        if same_name:
            return self.open(last) is not None
        return self.known[last].fingerprint.fits(OpenFile(self._path))

    def open(self, number: int) -> OpenFile | None:
        """Return the file that now holds a generation, under whatever name."""
        generation, held = self.known[number], self._held.get(number)
        if held and generation.fingerprint.fits(held):
            return held
        live = self._live()
        file = live if live and generation.fingerprint.fits(live) else None
        if not file or file.status().st_ino != generation.inode:
            file = generation.rotated_copy(rotated_files(self._path, generation.inode))[1] or file
        if file and self._follow and not generation.ending:
            self._held[number] = file
        return file

    def release(self, number: int) -> None:
        self._held.pop(number, None)

    def advance(self) -> None:
        """Take in what has been appended, and any rotation."""
        if not self.known:
            self._append(OpenFile(self._path))
            return
        number = max(self.known)
        live, file = self._live(), self.open(number)
        if file and not self._grow(number, file):
            return  # It was truncated just now.
        if file and live and os.path.samestat(file.status(), live.status()):
            self.known[number] = replace(self.known[number], inode=live.status().st_ino)
            return
        if file and self._follow and 0 <= time.time() - file.status().st_mtime < QUIET_SECONDS:
            return
        beside = rotated_files(self._path, self.known[number].inode)
        start = live.at(0, SAMPLED_BYTES) if live else b""
        seen = [start, *((each.path, each.status.st_mtime_ns) for each in beside)]
        if seen != self._last_listing:
            following = self._following(number, live, start, beside)
            if following and (not file or self._grow(number, file)):
                self._rotate(number, following, live, lost=not file)
            self._last_listing = [] if following else seen

    def _following(
        self, number: int, live: OpenFile | None, start: bytes, beside: list[RotatedFile]
    ) -> list[OpenFile]:
        """Return the files that have begun since a generation.

        `start` is that of the `live` one.
        """
        generation = self.known[number]
        rotated_copy = generation.rotated_copy(beside)[0]
        between = [
            each.open() for each in rotated_after(rotated_copy, beside, start, self._messages)
        ]
        if not live or is_blank(start, beside):
            return between
        if not rotated_copy and generation.fingerprint.fits(
            live
        ):  # As an editor or rsync saves a file.
            self._held[number] = live
            self._grow(number, live)
            return []
        if (
            not rotated_copy
            and generation.opening
            and generation.opening == Generation.of(live).opening
        ):
            raise StreamspecError(
                f"{self._messages.location} was rewritten while it was followed. "
                "Only append to it or rotate it, or start the job again."
            )
        return [*between, live]

    def _rotate(
        self, number: int, following: list[OpenFile], live: OpenFile | None, *, lost: bool
    ) -> None:
        emptied = live and live.status().st_ino == self.known[number].inode
        ending = "copied" if emptied else "renamed"
        self.known[number] = replace(self.known[number], ending="lost" if lost else ending)
        if lost:
            self._messages.warn(
                "the file was truncated and no whole copy lies beside it, so any lines written "
                "just before are lost; reading on from its start"
            )
        for file in following:
            self._append(file, None if file is following[-1] else ending)

    def _live(self) -> OpenFile | None:
        with suppress(FileNotFoundError):
            return OpenFile(self._path)
        return None

    def _grow(self, number: int, file: OpenFile) -> bool:
        before = self.known[number]
        now = replace(Generation.of(file), inode=before.inode)
        if fits := before.fingerprint.fits(file):
            self.known[number] = now
        return fits

    def _append(self, file: OpenFile, ending: str | None = None) -> None:
        number = max(self.known, default=-1) + 1
        self.known[number] = Generation.of(file, ending)
        if self._follow:
            self._held[number] = file
        self.known.pop(number - _MOST_KEPT, None)
        self.release(number - _MOST_KEPT)

"""A file is recognised by its content, since names move and inodes are used twice."""

import os
import threading
import weakref
import zlib
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

from streamspec.contracts import InputError, Source
from streamspec_connectors._decode.messages import Messages

SAMPLED_BYTES = 4096
_FLAGS = os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)
_seeking = threading.Lock()


class OpenFile:
    """Stays readable when the file is renamed or removed, and closes once no read uses it."""

    def __init__(self, file: Path | int) -> None:
        self._descriptor = file if isinstance(file, int) else os.open(file, _FLAGS)
        weakref.finalize(self, os.close, self._descriptor)

    def status(self) -> os.stat_result:
        return os.fstat(self._descriptor)

    def at(self, byte: int, count: int) -> bytes:
        if hasattr(os, "pread"):
            return os.pread(self._descriptor, count, byte)
        with _seeking:
            os.lseek(self._descriptor, byte, os.SEEK_SET)
            return os.read(self._descriptor, count)


@dataclass(frozen=True)
class Fingerprint:
    """Checksums of both ends of a file's first `length` bytes."""

    length: int
    start: int
    end: int

    @staticmethod
    def of(file: OpenFile, length: int | None = None) -> "Fingerprint":
        length = file.status().st_size if length is None else length
        count = min(length, SAMPLED_BYTES)
        return Fingerprint(length, *(zlib.crc32(file.at(at, count)) for at in (0, length - count)))

    def fits(self, file: OpenFile) -> bool:
        """Say whether this is the file, or a copy of it. It may have grown."""
        return self == Fingerprint.of(file, self.length)


class FingerprintedFile(Source):
    """A restarted job reads such a file from its start, so it only has to know the file again."""

    _path: Path
    _messages: Messages
    _fingerprint: Fingerprint | None = None

    def snapshot(self) -> Any:
        self._fingerprint = self._fingerprint or Fingerprint.of(self._open_file())
        return {"v": 1, "file": astuple(self._fingerprint)}

    def restore(self, snapshot: Any) -> None:
        saved = saved_part(snapshot, "file")
        if saved is None or not Fingerprint(*saved).fits(self._open_file()):
            raise another_file(self._messages)

    def _open_file(self) -> OpenFile:
        try:
            return OpenFile(self._path)
        except OSError as error:
            raise InputError(self._messages.cannot_read(error)) from None


def saved_part(snapshot: Any, key: str) -> Any:
    """Return None if the snapshot is of another kind of source, or of a newer format."""
    return snapshot.get(key) if isinstance(snapshot, dict) and snapshot.get("v") == 1 else None


def another_file(messages: Messages) -> InputError:
    return messages.error(
        "this is not the input that the saved state was made from, or it has been changed; "
        "give the same source, with any rotated files beside it, or a new --state"
    )

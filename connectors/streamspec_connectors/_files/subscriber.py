"""A file of estimates is followed, and its records are read back."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, BinaryIO

from streamspec.contracts import StreamspecError, Subscriber
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._files.io.paths import path_of

_MOST_BYTES, _MOST_RECORDS = 1 << 20, 1000


class FileSubscriber(Subscriber):
    """A file that takes the place of another, or that was cut, is read from its start."""

    def __init__(self, location: str) -> None:
        self._messages = Messages(location)
        self._path = path_of(location)
        self._file: BinaryIO | None = None
        self._byte, self._before = 0, b""

    def poll(self) -> Sequence[Mapping[str, Any]]:
        try:
            if self._file and (records := self._read(self._file)):
                return records
            if not self._path.is_file():
                cause = "there is no such file yet; give one that `streamspec run --to` writes"
                raise StreamspecError(str(self._messages.error(cause)))
            if self._file and os.path.samestat(self._path.stat(), os.fstat(self._file.fileno())):
                return []
            self.close()
            self._file = self._path.open("rb")
            return self._read(self._file)
        except OSError as error:
            raise StreamspecError(self._messages.cannot_read(error)) from None

    def close(self) -> None:
        if self._file:
            with suppress(OSError):
                self._file.close()
        self._file = None

    def _read(self, file: BinaryIO) -> list[dict[str, Any]]:
        file.seek(0, os.SEEK_END)  # Drops the buffer, which may hold what was cut off since.
        if bytes_before(file, self._byte) != self._before:
            self._byte = 0
        records, end = [], self._byte
        for record, end in records_from(file, self._byte):
            records.append(record)
            if len(records) == _MOST_RECORDS or end - self._byte > _MOST_BYTES:
                break
        self._byte, self._before = end, bytes_before(file, end)
        return records


_LONGEST_LINE = 1 << 25
_CHECKED_BYTES = 256


def bytes_before(file: BinaryIO, byte: int) -> bytes:
    """Return enough bytes before a place to show later whether the file is still the same."""
    file.seek(start := max(byte - _CHECKED_BYTES, 0))
    return file.read(byte - start)


def records_from(file: BinaryIO, byte: int) -> Iterator[tuple[dict[str, Any], int]]:
    """Each record with the byte after it. A last line counts once it is a whole object."""
    file.seek(byte)
    while line := file.readline(_LONGEST_LINE):
        record = parse_object(line)
        while not line.endswith(b"\n") and len(line) == _LONGEST_LINE:
            line, record = file.readline(_LONGEST_LINE), None
        if record is None and not line.endswith(b"\n"):
            return
        if record is not None or line.strip() or file.tell() - byte > len(line):
            yield record or {}, file.tell()
        byte = file.tell()


def parse_object(line: bytes) -> dict[str, Any] | None:
    try:
        value = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def unfinished_line(file: BinaryIO) -> tuple[int, bytes]:
    """Return where the text after the last newline starts, and that text."""
    size, reach = file.seek(0, os.SEEK_END), _CHECKED_BYTES
    while True:
        file.seek(max(size - reach, 0))
        _, newline, line = file.read(reach).rpartition(b"\n")
        if newline or reach >= min(size, _LONGEST_LINE):
            return size - len(line), line
        reach *= 2

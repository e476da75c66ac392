"""Estimates and dead letters are written as JSON lines."""

import errno
import json
import os
import sys
import zlib
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from streamspec.contracts import DeadLetter, Estimate, InputError, Sink, StreamspecError
from streamspec_connectors._files.io.locks import OutputLock, close_in_children
from streamspec_connectors._files.io.paths import path_of
from streamspec_connectors._files.subscriber import (
    bytes_before,
    parse_object,
    records_from,
    unfinished_line,
)

_OPENING = b'{"v": 1, "job": "'
"""Every line that we write begins like this."""


class _LineSink(Sink):
    def write(self, estimates: Sequence[Estimate]) -> None:
        self._append(_json_lines(estimates))

    def write_dead_letters(self, letters: Sequence[DeadLetter]) -> None:
        self._append(_json_lines(letters))

    @abstractmethod
    def _append(self, lines: str) -> None: ...


class AppendingSink(_LineSink):
    """If `exclusive`, no other job may write to the file, and each write is on disk for good."""

    def __init__(self, location: str, *, exclusive: bool) -> None:
        self._location, self._exclusive = location, exclusive
        self._path = path_of(location)
        self._lock = OutputLock(self._path, exclusive=exclusive)
        self._ours_from: int | None = None
        with self._writing(InputError):
            self._regular = self._path.is_file() or not self._path.exists()
            self._open()

    def mark(self) -> Any:
        if not self._regular:
            return None
        with self._writing(StreamspecError):
            self._prepare()
            with self._reading() as file:
                size = file.seek(0, os.SEEK_END)
                return {"v": 1, "byte": size, "crc32": zlib.crc32(bytes_before(file, size))}

    def written_since(self, mark: Any) -> Iterator[Mapping[str, Any]]:
        if not self._regular:
            return
        with self._writing(StreamspecError), self._reading() as file:
            same = zlib.crc32(bytes_before(file, mark["byte"])) == mark["crc32"]
            self._ours_from = mark["byte"] if same else None
            self._sync()  # The process that wrote them may not have got that far.
            yield from (record for record, _ in records_from(file, self._ours_from or 0) if record)

    def close(self) -> None:
        self._file.close()
        self._lock.release()

    def _append(self, lines: str) -> None:
        with self._writing(StreamspecError):
            if self._regular:
                self._prepare()
            data = memoryview(lines.encode())
            sys.audit("streamspec.fault_point", "appending to a file", self._file, data)
            while data:
                data = data[self._file.write(data) :]
            self._sync()

    def _open(self) -> None:
        with ExitStack() as on_failure:
            mode = "a+b" if self._regular else "ab"
            file = on_failure.enter_context(self._path.open(mode, buffering=0))
            close_in_children(file)
            if self._regular and not self._lock.take(file):
                raise InputError(
                    f"{self._location!r} is being written already, and a job with --state needs "
                    "a file to itself. Stop the other job, or choose another path."
                )
            if self._regular and self._exclusive:
                _sync_folder(self._path.resolve().parent)
            on_failure.pop_all()
        self._file = file

    def _prepare(self) -> None:
        """Move on from a file that was rotated away, and see that a new line can begin."""
        held = self._file
        if not (
            self._path.exists() and os.path.samestat(self._path.stat(), os.fstat(held.fileno()))
        ):
            self._open()
            self._ours_from = None
            held.close()
        with self._reading() as file:
            start, line = unfinished_line(file)
        if line and self._exclusive and self._is_torn_record(start, line):
            self._file.truncate(start)
        elif line:
            self._file.write(b"\n")

    def _is_torn_record(self, start: int, line: bytes) -> bool:
        """Half a line is removed only if a kill, a full disk or a power cut left it of ours."""
        after_mark = self._ours_from is not None and start >= self._ours_from
        begun = line.startswith(_OPENING) or (after_mark and _OPENING.startswith(line.strip(b"\0")))
        return begun and parse_object(line) is None

    def _reading(self) -> BinaryIO:
        return open(self._file.fileno(), "rb", closefd=False)

    def _sync(self) -> None:
        if self._exclusive and self._regular:
            os.fsync(self._file.fileno())

    @contextmanager
    def _writing(self, failure: type[StreamspecError]) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            cure = "Make room and start the job again." if full else "Choose another path."
            raise failure(f"Cannot write to {self._location!r}: {error.strerror}. {cure}") from None


class StandardOutputSink(_LineSink):
    def _append(self, lines: str) -> None:
        try:
            sys.stdout.write(lines)
            sys.stdout.flush()
        except BrokenPipeError:  # The reader, such as `head`, has all it wants.
            raise
        except OSError as error:
            raise StreamspecError(f"Cannot write to standard output: {error.strerror}.") from None


def _json_lines(records: Sequence[Estimate] | Sequence[DeadLetter]) -> str:
    return "".join(json.dumps(each.to_dict(), allow_nan=False) + "\n" for each in records)


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # Not every system can.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

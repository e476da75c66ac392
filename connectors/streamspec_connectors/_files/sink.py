"""Estimates as JSON lines."""

import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from streamspec.contracts import Estimate, InputError, Sink, StreamspecError


class AppendingSink(Sink):
    def __init__(self, location: str) -> None:
        self._location = location
        try:
            path = Path(location).expanduser()
            # A job that was killed may have left half a line, which would swallow the next.
            self._prefix = "\n" if _ends_in_mid_line(path) else ""
            self._file = path.open("ab", buffering=0)
        except OSError as error:
            raise InputError(self._cannot_write(error)) from None

    def write(self, estimates: Sequence[Estimate]) -> None:
        data = (self._prefix + _json_lines(estimates)).encode()
        self._prefix = ""
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise StreamspecError(self._cannot_write(error)) from None

    def close(self) -> None:
        self._file.close()

    def _cannot_write(self, error: OSError) -> str:
        return f"Cannot write to {self._location!r}: {error.strerror}. Choose another path."


class StandardOutputSink(Sink):
    def write(self, estimates: Sequence[Estimate]) -> None:
        try:
            sys.stdout.write(_json_lines(estimates))
            sys.stdout.flush()
        except BrokenPipeError:  # The reader, such as `head`, has all it wants.
            raise
        except OSError as error:
            raise StreamspecError(f"Cannot write to standard output: {error.strerror}.") from None


def _json_lines(estimates: Sequence[Estimate]) -> str:
    return "".join(json.dumps(each.to_dict(), allow_nan=False) + "\n" for each in estimates)


def _ends_in_mid_line(path: Path) -> bool:
    if not path.is_file() or path.stat().st_size == 0:
        return False
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read(1) != b"\n"

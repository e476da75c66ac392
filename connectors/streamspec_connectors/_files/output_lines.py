"""Reads back a file of output records, one JSON object a line."""

import json
import os
from collections.abc import Iterator
from typing import Any, BinaryIO

_LONGEST_LINE = 1 << 25
_WITNESS = 256


def bytes_before(file: BinaryIO, byte: int) -> bytes:
    """Enough of them to show later whether the file is still the same."""
    file.seek(start := max(byte - _WITNESS, 0))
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
    """Where the text after the last newline starts, and that text."""
    size, reach = file.seek(0, os.SEEK_END), _WITNESS
    while True:
        file.seek(max(size - reach, 0))
        _, newline, line = file.read(reach).rpartition(b"\n")
        if newline or reach >= min(size, _LONGEST_LINE):
            return size - len(line), line
        reach *= 2

"""Whether the workers see the same source file."""

import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from streamspec._cluster.worker_group import WorkerGroup

FileSignature = tuple[int, ...] | None
"""A file's length and the checksums of its ends, or None if there is no such file."""
_SAMPLED_BYTES = 1 << 16


def absolute(location: object) -> object:
    """Make paths absolute, since workers have working directories of their own."""
    if isinstance(location, list) and all(isinstance(path, str) for path in location):
        return list(map(absolute, location))
    if isinstance(location, str | os.PathLike) and "://" not in (path := os.fspath(location)):
        return os.path.abspath(os.path.expanduser(path))  # noqa: PTH100, PTH111
    return location


def file_signature(location: object) -> FileSignature:
    """Workers read a file from their own disks, where it may be missing, stale or growing."""
    with suppress(OSError):
        if isinstance(location, str) and Path(location).is_file():
            with Path(location).open("rb") as file:
                head, size = file.read(_SAMPLED_BYTES), file.seek(0, os.SEEK_END)
                file.seek(max(size - _SAMPLED_BYTES, 0))
                return size, zlib.crc32(head), zlib.crc32(file.read(_SAMPLED_BYTES))
    return None


def signatures_on(
    group: WorkerGroup, location: object, only: Sequence[int] | None = None
) -> set[FileSignature]:
    if not isinstance(location, str) or "://" in location:
        return {None}
    return set(group.run(lambda shard: file_signature(location), only=only))

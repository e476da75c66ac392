"""Arrays on disk."""

import os
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streamspec._errors import StreamspecError


class Scratch:
    """An array in a nameless temporary file, which goes with the object or the process.

    It is read and written by position, from any thread. It is never mapped, because mapped pages
    count as resident memory.
    """

    def __init__(self, dtype: DTypeLike) -> None:
        self.dtype = np.dtype(dtype)
        self.length = 0
        with _explained(), tempfile.TemporaryFile(prefix="streamspec-") as file:
            self._descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, self._descriptor).atexit = False

    def append(self, values: NDArray[Any]) -> None:
        self.write(self.length, values)
        self.length += len(values)

    def write(self, start: int, values: NDArray[Any]) -> None:
        data, offset = np.ascontiguousarray(values).view(np.uint8), start * self.dtype.itemsize
        with _explained():
            while len(data):
                written = os.pwrite(self._descriptor, data.data, offset)
                data, offset = data[written:], offset + written

    def read(self, start: int, count: int, buffer: NDArray[Any] | None = None) -> NDArray[Any]:
        values = np.empty(count, self.dtype) if buffer is None else buffer[:count]
        data = values.view(np.uint8).data
        if os.preadv(self._descriptor, [data], start * self.dtype.itemsize) != len(data):
            raise StreamspecError("A spool file is shorter than what was written. Check the disk.")
        return values

    def blocks(self, size: int) -> Iterator[NDArray[Any]]:
        for start in range(0, self.length, size):
            yield self.read(start, min(size, self.length - start))


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StreamspecError(
            f"The spool cannot be written: {error.strerror}. "
            "Point TMPDIR at a disk with room, or use --no-spool."
        ) from error

"""Arrays on disk."""

import _thread
import os
import tempfile
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streamspec._errors import StreamspecError
from streamspec._spool.positional import read_at, read_ranges, write_at

_BYTES_SLOW_TO_FREE = 1 << 23
_CUT_SHORT = "A spool file is shorter than what was written. Check the disk."


class DiskArray(ABC):
    """An array on disk that is only appended to."""

    dtype: np.dtype[Any]
    length: int

    @abstractmethod
    def append(self, values: NDArray[Any]) -> None: ...

    @abstractmethod
    def read(self, start: int, count: int) -> NDArray[Any]: ...

    @abstractmethod
    def gather(self, starts: NDArray[np.int64], counts: NDArray[np.int64]) -> NDArray[Any]:
        """The values of several ascending ranges, one after the other."""

    def whole(self) -> NDArray[Any]:
        return self.read(0, self.length)

    def blocks(self, size: int) -> Iterator[NDArray[Any]]:
        for start in range(0, self.length, size):
            yield self.read(start, min(size, self.length - start))


class Scratch(DiskArray):
    """An array in a nameless temporary file, which goes with the object or the process.

    It is read and written by position, from any thread. It is never mapped, because mapped pages
    count as resident memory.
    """

    cure = "Point TMPDIR at a disk with room, or use --no-spool."

    def __init__(self, dtype: DTypeLike) -> None:
        self.dtype = np.dtype(dtype)
        self.length = 0
        with with_advice(self.cure):
            self._descriptor = self._open()
        weakref.finalize(self, _close, self._descriptor).atexit = False

    def append(self, values: NDArray[Any]) -> None:
        self.write(self.length, values)
        self.length += len(values)

    def write(self, start: int, values: NDArray[Any]) -> None:
        data = np.ascontiguousarray(values).view(np.uint8)
        with with_advice(self.cure):
            write_at(self._descriptor, data, start * self.dtype.itemsize)

    def read(self, start: int, count: int, buffer: NDArray[Any] | None = None) -> NDArray[Any]:
        values = np.empty(count, self.dtype) if buffer is None else buffer[:count]
        if not read_at(self._descriptor, start * self.dtype.itemsize, values.view(np.uint8)):
            raise StreamspecError(_CUT_SHORT)
        return values

    def gather(self, starts: NDArray[np.int64], counts: NDArray[np.int64]) -> NDArray[Any]:
        if len(starts) == 1:
            return self.read(int(starts[0]), int(counts[0]))
        values, size = np.empty(counts.sum(), self.dtype), self.dtype.itemsize
        if not read_ranges(self._descriptor, starts * size, counts * size, values.view(np.uint8)):
            raise StreamspecError(_CUT_SHORT)
        return values

    def _open(self) -> int:
        with tempfile.TemporaryFile(prefix="streamspec-") as file:
            return os.dup(file.fileno())


class Files:
    """Where a spool keeps its arrays, which it only ever appends to. These go with the process."""

    temporary = True
    """If not, the arrays must keep the layout of the stored format."""

    def new(self, dtype: DTypeLike) -> DiskArray:
        return Scratch(dtype)

    def save(self, file: DiskArray) -> Any:
        """What `load` needs to find the array as it is now. For files that last, that is JSON."""
        return file

    def load(self, saved: Any, dtype: DTypeLike) -> DiskArray:
        assert isinstance(saved, DiskArray)
        return saved

    def snapshot(self) -> Any:
        """What `restore` needs before `load`, if the arrays do not have a file each."""
        return None

    def restore(self, saved: Any) -> None:
        """Call it before any array is made."""

    def compact(self) -> None:
        """Give back the room of arrays that are gone. No array may be in use on another thread."""


def _close(descriptor: int) -> None:
    """Freeing a large file may wait for the disk. A finalizer must take no lock of `threading`."""
    if os.fstat(descriptor).st_size >= _BYTES_SLOW_TO_FREE:
        with suppress(RuntimeError):  # No thread is to be had.
            _thread.start_new_thread(os.close, (descriptor,))
            return
    os.close(descriptor)


@contextmanager
def with_advice(cure: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StreamspecError(f"The spool cannot be written: {error.strerror}. {cure}") from error

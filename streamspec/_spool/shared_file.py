"""Many arrays in one file, so that a thousand spools take one descriptor and one fsync."""

import weakref
from bisect import bisect_right
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streamspec._spool.entries import join
from streamspec._spool.scratch import DiskArray, Files

_BYTES_TO_COPY = 1 << 18
_SPARE_BYTES = 1 << 16
_EXTENTS_PER_ARRAY, _BYTES_PER_EXTENT = 8, 1 << 16


class SharedArray(DiskArray):
    """Its values lie in extents, which are stretches of the shared file."""

    def __init__(self, file: DiskArray, dtype: DTypeLike) -> None:
        self.dtype, self.length, self._file = np.dtype(dtype), 0, file
        self.extents: list[tuple[int, int]] = []
        """For each extent, the index of its first value and that value's byte in the file."""

    def append(self, values: NDArray[Any]) -> None:
        if not len(values):
            return
        if (
            not self.extents
            or self._offset(len(self.extents) - 1, self.length) != self._file.length
        ):
            self.extents.append((self.length, self._file.length))
        self._file.append(np.ascontiguousarray(values).view(np.uint8))
        self.length += len(values)

    def read(self, start: int, count: int) -> NDArray[Any]:
        parts = [self._file.read(*stretch) for stretch in self._stretches(start, start + count)]
        if len(parts) == 1:
            return parts[0].view(self.dtype)
        return np.concatenate([np.empty(0, np.uint8), *parts]).view(self.dtype)

    def gather(self, starts: NDArray[np.int64], counts: NDArray[np.int64]) -> NDArray[Any]:
        if len(self.extents) != 1:
            ranges = zip(starts.tolist(), counts.tolist(), strict=True)
            return join([self.read(0, 0), *(self.read(*each) for each in ranges)])
        size = self.dtype.itemsize
        return self._file.gather(self.extents[0][1] + starts * size, counts * size).view(self.dtype)

    def copy_into(self, file: DiskArray) -> int:
        """Returns the byte at which the copy begins."""
        offset = file.length
        for block in self.blocks(_BYTES_TO_COPY // self.dtype.itemsize):
            file.append(block.view(np.uint8))
        return offset

    def point_at(self, file: DiskArray, offset: int) -> None:
        self._file, self.extents = file, [(0, offset)] if self.length else []

    def _offset(self, extent: int, index: int) -> int:
        first, offset = self.extents[extent]
        return offset + (index - first) * self.dtype.itemsize

    def _stretches(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """The offset and size, in bytes, of each part of the values [start, end)."""
        extent = bisect_right(self.extents, (start, np.inf)) - 1
        while start < end:
            following = extent + 1
            stop = min(end, self.extents[following][0]) if following < len(self.extents) else end
            yield self._offset(extent, start), (stop - start) * self.dtype.itemsize
            start, extent = stop, following


class SharedFile(Files):
    """One append-only file, written anew when half of it belongs to arrays that are gone."""

    temporary = False

    def __init__(self, files: Files) -> None:
        self._files = files
        self._file: DiskArray = files.new(np.uint8)
        self._arrays: weakref.WeakSet[SharedArray] = weakref.WeakSet()

    def new(self, dtype: DTypeLike) -> SharedArray:
        self._arrays.add(array := SharedArray(self._file, dtype))
        return array

    def save(self, file: DiskArray) -> Any:
        """The result is valid with the next `snapshot`, unless `compact` comes between them."""
        assert isinstance(file, SharedArray)
        return [file.length, *file.extents]

    def load(self, saved: Any, dtype: DTypeLike) -> SharedArray:
        array = self.new(dtype)
        array.length, array.extents = saved[0], list(map(tuple, saved[1:]))
        return array

    def snapshot(self) -> Any:
        return self._files.save(self._file)

    def restore(self, saved: Any) -> None:
        self._file = self._files.load(saved, np.uint8)

    def compact(self) -> None:
        """Copy the live arrays into a new file, if that halves it or joins many small extents."""
        arrays = list(self._arrays)
        live = sum(array.length * array.dtype.itemsize for array in arrays)
        extents = sum(len(array.extents) for array in arrays)
        scattered = extents > _EXTENTS_PER_ARRAY * len(arrays) + live // _BYTES_PER_EXTENT
        if scattered or self._file.length > 2 * live + _SPARE_BYTES:
            file = self._files.new(np.uint8)
            offsets = [array.copy_into(file) for array in arrays]
            self._file = file
            for array, offset in zip(arrays, offsets, strict=True):
                array.point_at(file, offset)

"""A view on disk, laid out for block products.

Rows are cut into strips, and a strip's entries are sorted by column. A product then writes to few
enough rows to keep them in cache, reads its input in ascending order, and gives each thread strips
of its own.
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec._spool.scratch import Scratch
from streamspec.contracts import Batch, kernel

_STRIP_ROWS = 1 << 16
_ENTRIES_WORTH_A_THREAD = 1 << 14
_TILE_ENTRIES = 1 << 15  # Half a megabyte, which stays in cache between the read and its use.
_BYTES_TO_SORT = 48


class Tiles:
    def __init__(
        self,
        updates: Iterable[Batch],
        row_entries: NDArray[np.int32],
        memory: int,
        threads: int,
        pool: Executor,
    ) -> None:
        """`row_entries` counts each row's entries, perhaps but for one on the diagonal."""
        self._files = Scratch(np.int32), Scratch(np.int32), Scratch(np.float64)
        self._sort_length = max(memory // threads // _BYTES_TO_SORT, 1)
        self._tile_length = min(_TILE_ENTRIES, self._sort_length)
        strip_of_row, self._starts = _lay_out(row_entries, threads)
        self._ends = self._starts.copy()
        for batch in updates:
            self._distribute(batch, strip_of_row)
        list(pool.map(self._sort, range(len(self._starts))))

    def strips(self) -> list[Iterator[Batch]]:
        """The tiles of each strip. A tile is overwritten by the next one of its strip."""
        return [self._tiles(strip) for strip in range(len(self._starts))]

    def _tiles(self, strip: int) -> Iterator[Batch]:
        buffers = [np.empty(self._tile_length, file.dtype) for file in self._files]
        for start, count in self._parts(strip, self._tile_length):
            pairs = zip(self._files, buffers, strict=True)
            yield Batch(*(file.read(start, count, buffer) for file, buffer in pairs))

    def _parts(self, strip: int, length: int) -> Iterator[tuple[int, int]]:
        end = int(self._ends[strip])
        return ((at, min(length, end - at)) for at in range(self._starts[strip], end, length))

    def _distribute(self, batch: Batch, strip_of_row: NDArray[np.int32]) -> None:
        order, bounds = np.empty(len(batch), np.int64), np.zeros(len(self._starts) + 2, np.int64)
        _group(strip_of_row[batch.src], bounds, order)
        counts = np.diff(bounds[:-1])
        for file, column in zip(self._files, (batch.src, batch.dst, batch.weight), strict=True):
            grouped = column[order]
            for strip in np.flatnonzero(counts):
                file.write(int(self._ends[strip]), grouped[bounds[strip] : bounds[strip + 1]])
        self._ends += counts

    def _sort(self, strip: int) -> None:
        for start, count in self._parts(strip, self._sort_length):
            order = self._files[1].read(start, count).astype(np.int64)
            order <<= 32
            order |= np.arange(count)
            order.sort()
            order &= 0xFFFFFFFF
            for file in self._files:
                file.write(start, file.read(start, count)[order])


def _lay_out(row_entries: NDArray[np.int32], threads: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Strips of equal work: each row's strip, and where each strip starts in the files."""
    before = np.concatenate([[0], np.cumsum(row_entries + 1, dtype=np.int64)])
    busy = int(np.clip(before[-1] // _ENTRIES_WORTH_A_THREAD, 1, threads))
    count = busy * max(-(-len(row_entries) // (_STRIP_ROWS * busy)), 1)
    first_rows = np.unique(np.searchsorted(before, np.arange(count) * (before[-1] / count)))
    heights = np.diff(first_rows, append=len(row_entries))
    return np.repeat(np.arange(len(first_rows), dtype=np.int32), heights), before[first_rows]


@kernel
def _group(strips: NDArray[np.int32], bounds: NDArray[np.int64], order: NDArray[np.int64]) -> None:
    """A counting sort: strip s gets order[bounds[s] : bounds[s + 1]]."""
    for strip in strips:
        bounds[strip + 2] += 1
    for strip in range(2, len(bounds)):
        bounds[strip] += bounds[strip - 1]
    for i in range(len(strips)):
        order[bounds[strips[i] + 1]] = i
        bounds[strips[i] + 1] += 1

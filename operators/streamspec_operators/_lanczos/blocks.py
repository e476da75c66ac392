"""Blocks of vectors, one row for each node, and the product of the matrix with one."""

from collections.abc import Callable
from typing import Any, Self

import numba
import numpy as np
from numpy.typing import DTypeLike, NDArray

from streamspec.contracts import Batch, Fold, Layout, kernel
from streamspec_operators._lanczos.simd import LANES, add_scaled, prefetch

Block = NDArray[Any]
Entries = tuple[NDArray[np.int32], NDArray[np.int32], NDArray[np.float64]]
_CACHE_LINE = 64
_ENTRIES_AHEAD = 32


def zero_block(rows: int, width: int, dtype: DTypeLike) -> Block:
    """A block that starts on a cache line, so that no row straddles more lines than it must."""
    assert width % LANES == 0
    size = rows * width * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(rows, width)


class BlockProduct(Fold):
    """target += factor · A · source, in place."""

    concurrent = True

    def __init__(self, source: Block, target: Block, factor: float, layout: Layout) -> None:
        self._source, self._target, self._factor, self.layout = source, target, factor, layout

    def update(self, batch: Batch) -> None:
        _multiply_add(
            (batch.src, batch.dst, batch.weight), self._factor, self._source, self._target
        )

    def spawn(self) -> Self:
        rows, width = self._target.shape
        empty = zero_block(rows, width, self._target.dtype)
        return type(self)(self._source, empty, self._factor, self.layout)

    def merge(self, other: Self) -> None:
        self._target += other._target

    def result(self) -> None:
        del self._source, self._target  # Whoever still holds the fold must not hold the blocks.


@kernel
def _multiply_add(entries: Entries, factor: float, source: Block, target: Block) -> None:
    # Large matrices use these two widths. As constants, they unroll the loops over a row.
    if source.shape[1] == LANES:
        _over_entries(entries, factor, source, target, LANES)
    elif source.shape[1] == 2 * LANES:
        _over_entries(entries, factor, source, target, 2 * LANES)
    else:
        _over_entries(entries, factor, source, target, source.shape[1])


def _over_entries_source(
    entries: Entries, factor: float, source: Block, target: Block, width: int
) -> None:
    rows, cols, weights = entries
    # Further along a long row, the hardware's own prefetcher takes over.
    prefetched, last = min(width, 4 * LANES), len(rows) - 1
    for entry in range(len(rows)):
        ahead = np.uint64(min(entry + _ENTRIES_AHEAD, last))
        for lane in range(0, prefetched, LANES):
            prefetch(source, cols[ahead] * width + lane)
            prefetch(target, rows[ahead] * width + lane)
        into, out_of, weight = rows[entry] * width, cols[entry] * width, weights[entry] * factor
        for lane in range(0, width, LANES):
            add_scaled(target, into + lane, weight, source, out_of + lane)


_over_entries: Callable[..., None] = numba.njit(_over_entries_source, inline="always")

"""The lower triangle of a symmetric view, gathered in one pass if it fits."""

import threading
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
import scipy  # Its subpackages load on first use, which few jobs come to.

from streamspec.contracts import Batch, Fold, Layout, Matrix
from streamspec_operators._timing import entries

if TYPE_CHECKING:
    Triangle: TypeAlias = scipy.sparse.csc_array[Any]
    """The entries with row >= column, sorted, with 32-bit indices."""
else:
    Triangle = Any

BYTES_PER_ENTRY = 48
"""Of the triangle, at the peak of sorting or permuting it."""
_CANCELLED = 64 * float(np.finfo(float).eps)
_SHARED = threading.Lock()  # Threads share one fold, so that memory does not grow with them.


def triangle_entries(matrix: Matrix) -> int:
    """A forecast, which is an upper bound if the entries were counted."""
    return (entries(matrix) + matrix.rows) // 2


def summed_entries(lower: "Triangle") -> Batch:
    held = lower.tocoo()
    return Batch(held.row, held.col, held.data)


class LowerTriangle(Fold):
    """Its result is None if the entries do not fit in `memory`."""

    layout = Layout.TILES
    concurrent = True

    def __init__(self, matrix: Matrix, memory: int) -> None:
        self._size, self._entries_once = len(matrix.row_ids), matrix.entries_once
        self._capacity = min(memory // (BYTES_PER_ENTRY * (2 - matrix.entries_once)), 1 << 29)
        self._parts = [(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))]
        self._held, self._overflowed = 0, False

    def update(self, batch: Batch) -> None:
        lower = batch[batch.src >= batch.dst]
        # The imaginary part sums the sizes of an entry's updates, to show whether they cancel.
        weight = lower.weight if self._entries_once else lower.weight + 1j * np.abs(lower.weight)
        with _SHARED:
            self._add(lower.src.astype(np.int32), lower.dst.astype(np.int32), weight)

    def merge(self, other: Self) -> None:
        self._overflowed |= other._overflowed
        for part in other._parts:
            self._add(*part)

    def result(self) -> "Triangle | None":
        summed = self._summed()
        if self._overflowed:
            return None
        return summed if self._entries_once else summed.real.copy()

    def _add(self, rows: Any, cols: Any, weights: Any) -> None:
        if self._overflowed:
            return
        self._parts.append((rows, cols, weights))
        self._held += len(rows)
        if self._held > self._capacity:
            summed = self._summed().tocoo()
            self._overflowed = self._entries_once or summed.nnz > 0.9 * self._capacity
            count = 0 if self._overflowed else summed.nnz
            self._parts = [(summed.row[:count], summed.col[:count], summed.data[:count])]
            self._held = count

    def _summed(self) -> "Triangle":
        rows, cols, weights = (np.concatenate(column) for column in zip(*self._parts, strict=True))
        self._parts = []
        summed = scipy.sparse.csc_array((weights, (rows, cols)), shape=(self._size, self._size))
        if not self._entries_once:
            sums, sizes = summed.data.real, summed.data.imag
            exact = (sums == np.rint(sums)) & (sizes < 2.0**53)  # Whole numbers leave no trace.
            summed.data[np.abs(sums) <= np.where(exact, 0, _CANCELLED * sizes)] = 0
        summed.eliminate_zeros()
        return summed

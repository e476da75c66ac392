"""CᵀC by products with C and its transpose, where C holds the rows, centred or not.

CCᵀ has the same non-zero eigenvalues, and takes its place where it is the smaller.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # Its subpackages load on first use.

from streamspec._rows.moments import Floats
from streamspec._spool.scratch import Scratch
from streamspec.contracts import LinearMap

Block = Any
"""Consecutive rows, as a NumPy array or a SciPy CSR array."""
_DENSE_SHARE = 0.05  # From this share of non-zeros on, BLAS forms a block's product faster.


class Blocks:
    """The rows B of one cut. The first blocks stay in memory, and the others go to the disk."""

    def __init__(self, width: int, memory: int) -> None:
        self.width, self._room = width, memory
        self.rows = self.stored = self.work = 0
        """The rows, their stored numbers, and what a product costs in sparse entries."""
        self.column_sums, self.column_squares = np.zeros(width), np.zeros(width)
        self._absolute_sums, self._largest_row = np.zeros(width), 0.0
        self._held: list[Block] = []
        self._written: list[tuple[int, list[tuple[int, int, np.dtype[Any]]]]] = []
        self._file: Scratch | None = None

    @property
    def norm(self) -> float:
        """A bound on the largest singular value."""
        by_sums = math.sqrt(self._absolute_sums.max(initial=0)) * math.sqrt(self._largest_row)
        return min(by_sums, math.sqrt(self.column_squares.sum()))

    def append(self, block: Block) -> None:
        dense = isinstance(block, np.ndarray)
        arrays = [block.reshape(-1)] if dense else [block.data, block.indices, block.indptr]
        self.rows, self.stored = self.rows + block.shape[0], self.stored + block.size
        self.work += block.size // 4 if dense else 2 * block.size
        with np.errstate(over="ignore", invalid="ignore"):
            sizes = abs(block)
            self._largest_row = max(self._largest_row, float(sizes.sum(axis=1).max()))
            self._absolute_sums += sizes.sum(axis=0)
            self.column_sums += block.sum(axis=0)
            sizes *= sizes
            self.column_squares += sizes.sum(axis=0)
        self._room -= sum(array.nbytes for array in arrays)
        if self._room >= 0:
            self._held.append(block)
            return
        self._file, places = self._file or Scratch(np.uint8), []
        for array in arrays:
            places.append((self._file.length, array.nbytes, array.dtype))
            self._file.append(np.ascontiguousarray(array).view(np.uint8))
        self._written.append((block.shape[0], places))

    def __iter__(self) -> Iterator[tuple[slice, Block]]:
        """Each block, with its place among the rows."""
        first = 0
        for block in self._blocks():
            yield slice(first, first := first + block.shape[0]), block

    def _blocks(self) -> Iterator[Block]:
        yield from self._held
        for rows, places in self._written:
            assert self._file is not None
            arrays: Any = tuple(self._file.read(at, size).view(kind) for at, size, kind in places)
            shape = rows, self.width
            yield scipy.sparse.csr_array(arrays, shape) if arrays[1:] else arrays[0].reshape(shape)


@dataclass(frozen=True)
class Rows:
    """C = B − u·meanᵀ. Taking the mean out of each product keeps a sparse B sparse."""

    blocks: Blocks
    count: int
    """The rows that C stands for, empty ones included."""
    mean: Floats | None = None
    """The mean is small beside the spread of each column, so that little cancels."""
    last_weight: float = 1.0
    """u is 1 but for the last row, which may stand for the square of this many equal ones."""

    def times(self, block: Block, place: slice, vectors: Floats) -> Floats:
        product: Floats = block @ vectors
        if self.mean is not None:
            product -= self.weights(place)[:, None] * (self.mean @ vectors)
        return product

    def transposed_times(self, parts: Iterator[tuple[slice, Block, Floats]], count: int) -> Floats:
        """Cᵀ times `count` vectors, which come in parts beside the blocks."""
        product, sums = np.zeros((self.blocks.width, count)), np.zeros(count)
        for place, block, part in parts:
            product += block.T @ part
            sums += self.weights(place) @ part
        if self.mean is not None:
            product -= np.outer(self.mean, sums)
        return product

    def weights(self, place: slice) -> Floats:
        weights = np.ones(place.stop - place.start)
        weights[-1] = self.last_weight if place.stop == self.blocks.rows else 1.0
        return weights

    @cached_property
    def column_squares(self) -> Floats:
        taken = 0.0 if self.mean is None else self.count * self.mean**2
        return np.maximum(self.blocks.column_squares - taken, 0)

    def scatter(self) -> Floats:
        """CᵀC."""
        scatter = np.zeros((self.blocks.width,) * 2)
        for _, block in self.blocks:
            if block.size > _DENSE_SHARE * math.prod(block.shape):
                step = max(block.size // block.shape[1], 1)
                for first in range(0, block.shape[0], step):
                    dense = block[first : first + step].toarray()
                    scatter += dense.T @ dense
            else:
                product = (block.T @ block).tocoo()
                scatter[product.row, product.col] += product.data
        if self.mean is not None:
            scatter -= np.outer(root := math.sqrt(self.count) * self.mean, root)
        return scatter


class ColumnProducts(LinearMap):
    """CᵀC / divisor. A product reads the rows once."""

    def __init__(self, rows: Rows, divisor: int, memory: int) -> None:
        self._rows, self._divisor, self._memory = rows, divisor, memory
        self.shape, self.diagonal = (len(squares := self._squares()),) * 2, squares / divisor

    @property
    def _columns_at_once(self) -> int:
        return max(self._memory // (32 * max(self._rows.blocks.width, self._rows.blocks.rows)), 1)

    def times(self, vectors: Floats, *, transposed: bool = False) -> Floats:
        rows = self._rows
        parts = ((at, block, rows.times(block, at, vectors)) for at, block in rows.blocks)
        return rows.transposed_times(parts, vectors.shape[1]) / self._divisor

    def _squares(self) -> Floats:
        return self._rows.column_squares


class RowProducts(ColumnProducts):
    """CCᵀ / divisor. A product reads the rows twice."""

    def times(self, vectors: Floats, *, transposed: bool = False) -> Floats:
        rows = self._rows
        parts = ((at, block, vectors[at]) for at, block in rows.blocks)
        inner = rows.transposed_times(parts, vectors.shape[1]) / self._divisor
        return np.concatenate([rows.times(block, at, inner) for at, block in rows.blocks])

    def _squares(self) -> Floats:
        rows, parts = self._rows, []
        for place, block in rows.blocks:
            squares = (block * block).sum(axis=1)
            if (mean := rows.mean) is not None:
                weights = rows.weights(place)
                squares += weights * (weights * (mean @ mean) - 2 * (block @ mean))
            parts.append(np.maximum(squares, 0))
        return np.concatenate(parts)

"""Blocks of vectors in this process's memory."""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from itertools import pairwise
from typing import Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Fold, Layout, Product, kernel
from streamspec_operators._krylov import sweeps
from streamspec_operators._krylov.blocks import (
    LANES,
    Basis,
    Ids,
    NullSpace,
    Precision,
    VectorBlock,
)
from streamspec_operators._krylov.local_basis import LocalBasis
from streamspec_operators._krylov.product import BlockProduct, Numbers, aligned_zeros
from streamspec_operators._pieces.hashing import hash_id, mix, unit_interval
from streamspec_operators._spectrum import Floats, Nodes, heaviest_nodes

T = TypeVar("T")
_NUMBERS_PER_THREAD_TASK = 1 << 20  # Fixed, so that sums do not depend on the number of threads.
_NUMBERS_PER_TEMPORARY = 1 << 14


def local_block(
    pool: Executor, threads: int, ids: Ids, width: int, precision: Precision
) -> "LocalBlock":
    if width < LANES:
        return NarrowBlock(ids, width, precision, pool, threads)
    return LocalBlock(ids, width, precision, pool)


class LocalBlock(VectorBlock):
    """An array with one row for each node, so that a product fetches a node's numbers together."""

    def __init__(self, ids: Ids, width: int, precision: Precision, pool: Executor) -> None:
        self.ids, self._precision, self._pool = ids, precision, pool
        self.width, self.epsilon = width, float(np.finfo(precision).eps)
        self.array = aligned_zeros(len(ids), width, precision)

    def zeros(self, ids: Ids | None = None) -> Self:
        ids = self.ids if ids is None else ids
        return type(self)(ids, self.width, self._precision, self._pool)

    def clear(self) -> None:
        self.array[:] = 0

    def clear_nodes(self, positions: NDArray[np.intp]) -> None:
        self.array[positions] = 0

    def copy_from(self, source: Self) -> None:
        self.array[:] = source.array

    def fill_signs(self, seed: int, first: int) -> None:
        _fill_signs(self.array, self.ids, np.uint64(seed), first, len(self.ids) ** -0.5)

    def fill_basis(self, first: int) -> None:
        np.fill_diagonal(self.array[first:], 1)

    def product(self, source: Self, factor: float, layout: Layout) -> Fold:
        return BlockProduct(source.array, self.array, factor, layout)

    def dots(self, other: Self) -> Floats:
        return np.asarray(np.sum(self._in_threads(_dots, other), axis=0))

    def gram(self, other: Self) -> Floats:
        products = np.zeros((self.width, other.width))
        for own, theirs in self._few_rows(other):
            products += own.T.astype(float, copy=False) @ theirs.astype(float, copy=False)
        return products

    def scale(self, factors: Floats) -> None:
        rounded = factors.astype(self._precision)
        self._in_threads(lambda own: _scale(own, rounded))

    def axpy(self, factors: Floats, source: Self) -> Floats:
        squares = self._in_threads(lambda own, theirs: _axpy(own, factors, theirs), source)
        return np.asarray(np.sum(squares, axis=0))

    def axpby(self, a: float, source: Self, b: float) -> None:
        for own, theirs in self._few_rows(source):
            own *= b
            own += a * theirs

    def transform(self, coefficients: Floats) -> None:
        for (own,) in self._few_rows():
            own[:] = own @ coefficients

    def add_combinations(self, source: Self, coefficients: Floats) -> None:
        for own, theirs in self._few_rows(source):
            own += theirs @ coefficients

    def add_projection(self, null: NullSpace, source: Self, factor: float) -> None:
        _add_projection(null.nodes, null.values, null.starts, source.array, self.array, factor)

    def add_mapped(self, function: Callable[[Floats], Floats], source: Self, factor: float) -> None:
        mapped = function(source.array)
        mapped *= factor
        self.array += mapped

    def heaviest_nodes(self) -> Nodes:
        return heaviest_nodes(self.ids, self.array[:, 0])

    def basis(self, capacity: int) -> Basis:
        return LocalBasis(len(self.ids), capacity)

    def fill_normal(self, key: np.uint64) -> None:
        self.draw_normal(key)
        self.scale(self.dots(self) ** -0.5)

    def draw_normal(self, key: np.uint64) -> None:
        """As `fill_normal`, but each number has the variance 1."""
        _fill_normal(self.array, self.ids, key, self.width)

    def fill_normal_twice(self, key: np.uint64) -> None:
        _fill_normal(self.array, self.ids, key, self.width // 2)
        left, right = np.hsplit(self.array, 2)
        left /= np.sqrt(np.einsum("ij,ij->j", left, left))
        right[:] = left

    def chebyshev_step(
        self,
        current: Self,
        product: Self,
        *,
        gains: Floats,
        diagonal: Floats,
        shift: float,
        factor: int,
    ) -> tuple[Floats, Floats]:
        arrays = self.array, current.array, product.array
        return _chebyshev_step(arrays, gains, diagonal, shift, factor)

    def _in_threads(self, work: Callable[..., T], *others: Self) -> list[T]:
        """The results of `work` on ranges of rows, of this block and of the others."""
        height = _NUMBERS_PER_THREAD_TASK // self.width
        columns = zip(*self._row_ranges(height, *others), strict=True)
        return list((self._pool.map if len(self.array) > height else map)(work, *columns))

    def _few_rows(self, *others: Self) -> Iterator[list[Numbers]]:
        """So few at a time that no temporary is as large as a block."""
        return self._row_ranges(max(_NUMBERS_PER_TEMPORARY // self.width, 128), *others)

    def _row_ranges(self, height: int, *others: Self) -> Iterator[list[Numbers]]:
        for at in range(0, len(self.array) or 1, height):  # A worker may own no node.
            yield [block.array[at : at + height] for block in (self, *others)]


class NarrowBlock(LocalBlock):
    """Fewer than LANES vectors, each contiguous, which a store multiplies by itself."""

    def __init__(
        self, ids: Ids, width: int, precision: Precision, pool: Executor, threads: int
    ) -> None:
        self.ids, self._precision, self._pool = ids, precision, pool
        self.width, self.epsilon = width, float(np.finfo(precision).eps)
        self._vectors = np.zeros((width, len(ids)), precision)
        self.array = self._vectors.T
        self._threads = threads

    def zeros(self, ids: Ids | None = None) -> Self:
        ids = self.ids if ids is None else ids
        return type(self)(ids, self.width, self._precision, self._pool, self._threads)

    def fill_signs(self, seed: int, first: int) -> None:
        self._sweep(sweeps.fill_signs, self.ids, np.uint64(seed), first)

    def product(self, source: Self, factor: float, layout: Layout) -> Fold:
        return Product(source._vectors, self._vectors, factor, layout)

    def dots(self, other: Self) -> Floats:
        return self._sweep(sweeps.dots, other._vectors)

    def scale(self, factors: Floats) -> None:
        self._sweep(sweeps.scale, factors.astype(self._precision))

    def axpy(self, factors: Floats, source: Self) -> Floats:
        return self._sweep(sweeps.axpy, factors, source._vectors)

    def _sweep(self, work: Callable[..., None], *operands: object) -> Floats:
        """Each thread takes a run of segments. Their sums are added in one order."""
        segments = -(-len(self.ids) // sweeps.SEGMENT)
        threads = max(min(self._threads, self._vectors.size // sweeps.LEAST_PER_THREAD), 1)
        sums = np.zeros((self.width, segments))
        own, *others = pairwise(segments * part // threads for part in range(threads + 1))
        running = [self._pool.submit(work, run, sums, self._vectors, *operands) for run in others]
        work(own, sums, self._vectors, *operands)
        for future in running:
            future.result()
        return np.asarray(sums.sum(axis=1))


@kernel
def _dots(left: Numbers, right: Numbers) -> Floats:
    """In runs of √rows terms, so that rounding grows as √rows even if the terms are equal."""
    sums, run = np.zeros(left.shape[1]), int(math.sqrt(len(left))) + 1
    for first in range(0, len(left), run):
        part, one, other = np.zeros(len(sums)), left[first : first + run], right[first:]
        for row in range(len(one)):
            for column in range(len(part)):
                part[column] += np.float64(one[row, column]) * other[row, column]
        sums += part
    return sums


@kernel
def _axpy(target: Numbers, factors: Floats, source: Numbers) -> Floats:
    """target += factors · source. Returns the squared norms of the new columns, as `_dots` does."""
    sums, run = np.zeros(target.shape[1]), int(math.sqrt(len(target))) + 1
    for first in range(0, len(target), run):
        part, into, out_of = np.zeros(len(sums)), target[first : first + run], source[first:]
        for row in range(len(into)):
            for column in range(len(part)):
                value = into[row, column] + factors[column] * out_of[row, column]
                into[row, column] = value
                part[column] += value * value
        sums += part
    return sums


@kernel
def _scale(block: Numbers, factors: Numbers) -> None:
    for row in range(len(block)):
        for column in range(len(factors)):
            block[row, column] *= factors[column]


@kernel
def _fill_signs(block: Numbers, ids: Ids, seed: np.uint64, first: int, size: float) -> None:
    key = mix(seed)
    for row in range(len(ids)):
        node, bits = hash_id(key, ids[row]), np.uint64(0)
        for column in range(block.shape[1]):
            probe = first + column
            if column == 0 or probe % 64 == 0:
                bits = mix(node + np.uint64(probe // 64))
            block[row, column] = size - 2 * size * ((bits >> np.uint64(probe % 64)) & np.uint64(1))


@kernel
def _add_projection(
    nodes: NDArray[np.int64],
    values: Floats,
    starts: NDArray[np.int64],
    source: Numbers,
    target: Numbers,
    factor: float,
) -> None:
    dots = np.empty(source.shape[1])
    for vector in range(len(starts) - 1):
        dots[:], square = 0, 0.0
        for at in range(starts[vector], starts[vector + 1]):
            square += values[at] * values[at]
            for column in range(len(dots)):
                dots[column] += values[at] * source[nodes[at], column]
        for at in range(starts[vector], starts[vector + 1]):
            share = factor * values[at] / square
            for column in range(len(dots)):
                target[nodes[at], column] += share * dots[column]


@kernel
def _chebyshev_step(
    blocks: tuple[Numbers, Numbers, Numbers],
    gains: Floats,
    diagonal: Floats,
    shift: float,
    factor: int,
) -> tuple[Floats, Floats]:
    new, current, product = blocks
    probes = current.shape[1] // 2
    odd, even = np.zeros((2, probes)), np.zeros((2, probes))
    for row in range(len(current)):
        for chain in range(2):
            gain = gains[row, chain]
            own = diagonal[row] * (1 - gain) - shift
            for at in range(chain * probes, (chain + 1) * probes):
                sampled = gain * product[row, at] + own * current[row, at]
                new[row, at], product[row, at] = factor * sampled - new[row, at], 0
        for at in range(probes):
            one, other = new[row, at], new[row, at + probes]
            odd[0, at] += one * current[row, at + probes] + other * current[row, at]
            odd[1, at] += one * current[row, at] - other * current[row, at + probes]
            even[0, at] += 2 * one * other
            even[1, at] += one * one - other * other
    return odd, even


@kernel
def _fill_normal(block: Numbers, ids: Ids, key: np.uint64, vectors: int) -> None:
    """The first vectors of the block, by the Box-Muller transform."""
    for row in range(len(ids)):
        node = hash_id(key, ids[row])
        for probe in range(vectors):
            bits = mix(node + np.uint64(probe))
            radius = math.sqrt(-2 * math.log(unit_interval(bits)))
            block[row, probe] = radius * math.cos(2 * math.pi * unit_interval(mix(bits)))

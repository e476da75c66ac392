"""Blocks of vectors on a cluster's workers. Each has a local block for the nodes that it owns.

A method of a block runs on all of those, and their sums are added up here.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn, Self, TypeVar, cast

import numpy as np

from streamspec.contracts import Batch, Fold, Layout, LinearMap, Matrix, OwnRows, Passes, Shards
from streamspec_operators._krylov.blocks import Allocate, Basis, Ids, Precision, VectorBlock
from streamspec_operators._krylov.local import LocalBlock, local_block
from streamspec_operators._spectrum import Floats, Nodes, heaviest_nodes

T = TypeVar("T")


def on_shards(passes: Passes[T], matrix: Matrix) -> Passes[T]:
    """Runs each fold on every worker's own rows, and sends back the sum of their results.

    The folds must work by products. The pass that is yielded in their place only counts.
    """
    if (shards := matrix.shards) is None:
        return (yield from passes)
    reply: Any = None
    while True:
        try:
            request = passes.send(reply)
        except StopIteration as stop:
            return cast(T, stop.value)
        yield ()
        folds = request if isinstance(request, tuple) else (request,)
        results = tuple(_result_of(fold, shards) for fold in folds)
        reply = results if isinstance(request, tuple) else results[0]
        del request, folds  # They hold blocks that the method may be done with.


def sharded_allocator(matrix: Matrix, shards: Shards) -> Allocate:
    return partial(ShardedBlock, _Workers(matrix, shards, shards.call(_allocator, shards.own_rows)))


@dataclass(frozen=True)
class _Workers:
    matrix: Matrix
    shards: Shards
    allocator: Any


class _OnWorkers:
    """An object of which each worker has a part."""

    _shards: Shards
    parts: Any

    def _each(self, method: str, *arguments: Any) -> None:
        self._shards.call(_call, self.parts, method, *arguments)

    def _sum(self, method: str, *arguments: Any) -> Floats:
        return np.asarray(np.sum(self._shards.collect(_call, self.parts, method, *arguments), 0))


class ShardedBlock(_OnWorkers, VectorBlock):
    def __init__(self, workers: _Workers, ids: Ids, width: int, precision: Precision) -> None:
        """`ids` is the matrix's array for the rows or that for the columns."""
        self._workers, self._shards = workers, workers.shards
        self._ids, self._precision = ids, precision
        self.width, self.epsilon = width, float(np.finfo(precision).eps)
        of_rows = ids is workers.matrix.row_ids
        self.parts = self._shards.call(
            _call, workers.allocator, "__call__", of_rows, width, precision
        )

    def __sizeof__(self) -> int:
        """Records count the state on all workers together."""
        return len(self._ids) * self.width * np.dtype(self._precision).itemsize

    def zeros(self, ids: Ids | None = None) -> Self:
        ids = self._ids if ids is None else ids
        return type(self)(self._workers, ids, self.width, self._precision)

    def clear(self) -> None:
        self._each("clear")

    def clear_nodes(self, positions: Any) -> None:
        self._each("clear_nodes", positions)

    def copy_from(self, source: Self) -> None:
        self._each("copy_from", source.parts)

    def fill_signs(self, seed: int, first: int) -> None:
        self._shards.call(_fill_signs, self.parts, seed, first, len(self._ids) ** -0.5)

    def fill_basis(self, first: int) -> None:
        """By ascending ids, as on one machine. Only a small matrix is summed over its basis."""
        least = self._shards.collect(_least_ids, self.parts, first + self.width)
        self._shards.call(
            _fill_ones, self.parts, np.sort(np.concatenate(least))[first:][: self.width]
        )

    def product(self, source: Self, factor: float, layout: Layout) -> Fold:
        return _Product(source.parts, self.parts, factor, layout)

    def dots(self, other: Self) -> Floats:
        return self._sum("dots", other.parts)

    def gram(self, other: Self) -> Floats:
        return self._sum("gram", other.parts)

    def scale(self, factors: Floats) -> None:
        self._each("scale", factors)

    def axpy(self, factors: Floats, source: Self) -> Floats:
        return self._sum("axpy", factors, source.parts)

    def axpby(self, a: float, source: Self, b: float) -> None:
        self._each("axpby", a, source.parts, b)

    def transform(self, coefficients: Floats) -> None:
        self._each("transform", coefficients)

    def add_combinations(self, source: Self, coefficients: Floats) -> None:
        self._each("add_combinations", source.parts, coefficients)

    def heaviest_nodes(self) -> Nodes:
        """The heaviest of all are among each worker's heaviest."""
        *columns, totals = zip(*self._shards.collect(_heaviest, self.parts), strict=True)
        ids, squares = map(np.concatenate, columns)
        order = np.argsort(ids)
        ids, shares = heaviest_nodes(ids[order], np.sqrt(squares[order]))
        return ids, shares * (squares.sum() / (math.fsum(totals) or 1))

    def basis(self, capacity: int) -> Basis:
        parts = self._shards.call(_call, self.parts, "basis", capacity)
        return _ShardedBasis(self._shards, parts, 8 * capacity * len(self._ids))

    def fill_normal(self, key: np.uint64) -> None:
        self._each("draw_normal", key)
        self.scale(self.dots(self) ** -0.5)

    def _by_position(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise TypeError("this needs the positions of all nodes, so the matrix must be gathered")

    add_projection = add_mapped = fill_normal_twice = chebyshev_step = _by_position


class _ShardedBasis(_OnWorkers, Basis):
    def __init__(self, shards: Shards, parts: Any, nbytes: int) -> None:
        self._shards, self.parts, self._nbytes, self.size = shards, parts, nbytes, 0

    def __sizeof__(self) -> int:
        return self._nbytes

    def append(self, block: VectorBlock, count: int) -> None:
        self._each("append", _parts(block), count)
        self.size += count

    def read(self, first: int, block: VectorBlock) -> None:
        self._each("read", first, _parts(block))

    def project_out(self, block: VectorBlock, first: int, last: int) -> Floats:
        overlaps = self._sum("overlaps", _parts(block), first, last)
        self._each("subtract", _parts(block), first, overlaps)
        return overlaps

    def combine(self, coefficients: Floats) -> None:
        self._each("combine", coefficients)
        self.size += coefficients.shape[1] - coefficients.shape[0]


class _Product(Fold):
    """On a worker, the two handles have become its local blocks."""

    def __init__(self, source: Any, target: Any, factor: float, layout: Layout) -> None:
        self._source, self._target, self._factor, self.layout = source, target, factor, layout

    def update_by_products(self, matrix: LinearMap) -> bool:
        product: Fold = self._target.product(self._source, self._factor, self.layout)
        return product.update_by_products(matrix)

    def update(self, batch: Batch) -> None:
        raise TypeError("a fold of sharded blocks must run through `on_shards`")

    def merge(self, other: Self) -> None:
        """Each worker has written to its own rows."""

    def result(self) -> int:
        return 0


def _result_of(fold: Fold, shards: Shards) -> Any:
    """Nothing waits for a plain product, so it travels with the inner product that follows."""
    if isinstance(fold, _Product):
        shards.call(_fed, fold, shards.own_rows)
        return fold.result()
    return np.sum(shards.collect(_fed, fold, shards.own_rows), axis=0)


def _parts(block: VectorBlock) -> Any:
    assert isinstance(block, ShardedBlock)
    return block.parts


# The functions below run on a worker.


def _call(part: Any, method: str, *arguments: Any) -> Any:
    return getattr(part, method)(*arguments)


def _fed(fold: Fold, rows: OwnRows) -> Any:
    if not fold.update_by_products(rows):
        raise TypeError(f"{type(fold).__name__} needs entries, so the matrix must be gathered")
    return fold.result()


def _allocator(rows: OwnRows) -> Callable[[bool, int, Precision], LocalBlock]:
    pool = ThreadPoolExecutor(rows.threads, "streamspec-krylov")

    def allocate(of_rows: bool, width: int, precision: Precision) -> LocalBlock:
        ids = rows.row_ids if of_rows else rows.col_ids
        return local_block(pool, rows.threads, ids, width, precision)

    return allocate


def _fill_signs(block: LocalBlock, seed: int, first: int, size: float) -> None:
    if len(block.ids):
        block.fill_signs(seed, first)
        np.copysign(size, block.array, out=block.array)


def _least_ids(block: LocalBlock, count: int) -> Ids:
    return block.ids[:count]


def _fill_ones(block: LocalBlock, ids: Ids) -> None:
    _, rows, columns = np.intersect1d(block.ids, ids, assume_unique=True, return_indices=True)
    block.array[rows, columns] = 1


def _heaviest(block: LocalBlock) -> tuple[Ids, Floats, float]:
    """The ids, the squares of their entries, and the sum of all squares."""
    (ids, shares), total = block.heaviest_nodes(), float(block.dots(block)[0])
    return ids, shares * total, total

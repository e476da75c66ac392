"""Passes over a matrix that can be multiplied by. Folds that need its entries get those too."""

from collections.abc import Callable, Collection, Iterator
from concurrent.futures import Executor

import numpy as np
from numpy.typing import NDArray

from streamspec._matrix.indexed_view import transposed
from streamspec._store.passes import Piece, Subscribed
from streamspec._store.scanners import LocalScanner
from streamspec.contracts import Batch, Fold, Layout, LinearMap, Matrix

Floats = NDArray[np.float64]
_BY_POSITION = Layout.TILES, Layout.TRANSPOSED_TILES
_BATCH_ENTRIES = 1 << 16


class DenseMap(LinearMap):
    def __init__(self, entries: Floats) -> None:
        self.entries, self.diagonal = entries, entries.diagonal()
        self.shape = entries.shape[0], entries.shape[1]

    def times(self, vectors: Floats, *, transposed: bool = False) -> Floats:
        return (self.entries.T if transposed else self.entries) @ vectors


class MapScanner(LocalScanner):
    def __init__(self, linear_map: LinearMap, matrix: Matrix) -> None:
        self._map, self._matrix = linear_map, matrix

    def run(
        self, subscribed: Subscribed, pool: Executor, threads: int, check: Callable[[], None]
    ) -> dict[str, Exception]:
        others: dict[str, list[Fold]] = {name: [] for name in subscribed}
        errors: dict[str, Exception] = {}
        for name, fold in ((name, fold) for name, some in subscribed.items() for fold in some):
            check()
            try:
                if not (fold.layout in _BY_POSITION and fold.update_by_products(self._map)):
                    others[name].append(fold)
            except Exception as error:
                errors[name] = error
        return super().run(others, pool, threads, check) | errors

    def pieces(self, layouts: Collection[Layout]) -> list[Piece]:
        return [self._scan(layouts)] if layouts else []

    def _scan(self, layouts: Collection[Layout]) -> Piece:
        for first, block in self._row_blocks():
            rows, cols = np.nonzero(block)
            batch = Batch((rows + first).astype(np.int32), cols.astype(np.int32), block[rows, cols])
            for layout in layouts if len(batch) else ():
                if layout in _BY_POSITION:
                    yield layout, batch if layout is Layout.TILES else transposed(batch)
                else:
                    ids = self._matrix.row_ids[batch.src], self._matrix.col_ids[batch.dst]
                    yield layout, Batch(*ids, batch.weight)

    def _row_blocks(self) -> Iterator[tuple[int, Floats]]:
        """A few rows at a time, with the position of the first."""
        height, width = self._map.shape
        step, at_once = max(_BATCH_ENTRIES // max(width, 1), 1), self._map._columns_at_once
        for top in range(0, height, at_once):
            if isinstance(self._map, DenseMap):
                rows = self._map.entries[top : top + at_once]
            else:
                units = np.eye(height, min(at_once, height - top), -top)
                rows = self._map.times(units, transposed=True).T
            for first in range(0, len(rows), step):
                yield top + first, rows[first : first + step]

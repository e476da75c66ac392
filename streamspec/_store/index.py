"""The census and the tiles of a spool's base. A graph keeps them while it changes little."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from streamspec._matrix.census import Census, Counts, take_census
from streamspec._matrix.indexed_view import IndexedView
from streamspec._matrix.nodes import PEAK_BYTES_PER_NODE, NodeTable
from streamspec._matrix.spec import MatrixSpec
from streamspec._matrix.tiles import Tiles
from streamspec._options import Options
from streamspec._spool.entries import Drift
from streamspec._spool.heap import trim_after
from streamspec._spool.scratch import Scratch
from streamspec._spool.sorter import BaseRun, ahead
from streamspec._spool.spool import Spool
from streamspec._store.patched_tiles import PatchedTiles
from streamspec._store.tile_delta import TileDelta, revise
from streamspec.contracts import Batch

Counted = Callable[[Iterator[Batch], str], Iterator[Batch]]
"""Reports the progress of an activity over batches."""
_NO_COUNTS = Counts()
"""Shared by all that have no census, since its sketches take 12 KB."""


class Index:
    _base: BaseRun | None
    brief = False
    """Whether the cut is not worth tiles, so that its index serves only one epoch."""

    def __init__(
        self, spool: Spool, spec: MatrixSpec, options: Options, counted: Counted, parts: int = 1
    ) -> None:
        """Its tiles get one of so many `parts` of the memory that there is for tiles."""
        self._spool, self._options, self._counted, self._parts = spool, options, counted, parts
        self._spec, self._undirected = spec, spec.rule.undirected
        self.forget()

    def census(self) -> tuple[Census, "IndexSnapshot"]:
        """The census and the index of the spool's current cut."""
        if revised := self._revised():
            return revised
        self.forget()
        # A directed matrix keeps no base, since testing its symmetry takes a full scan anyway.
        self._base = self._spool.merge_into_base() if self._undirected else None
        trim_after(self._base.run.length if self._base else 0)
        stored = (self._base or self._spool).entries(self._drift)
        entries = self._counted(ahead(stored), "finding the nodes of")
        census = take_census(entries, self._options.budget.state, undirected=self._undirected)
        self._counts = census.counts
        self.brief = census.counts.nnz <= self._options.budget.entries_without_tiles
        if self._base and not (self._options.reads_once or self.brief):
            table, sums = census.rows, census.sums
            for name, column in {"ids": table.ids, "entries": table.entries, **vars(sums)}.items():
                self._columns[name] = Scratch(column.dtype)
                self._columns[name].append(column)
        return self._snapshot(census, TileDelta(), replace(self._drift))

    def tiles(self, snapshot: "IndexSnapshot", pool: Executor, *, transpose: bool) -> Tiles:
        if (transpose := transpose and not self._undirected) in self._tiles:
            return self._tiles[transpose]
        rows, cols = snapshot.rows, snapshot.cols
        if len(snapshot.delta.gone) or len(snapshot.delta.added):
            rows = cols = NodeTable(*(self._columns[name].whole() for name in ("ids", "entries")))

        stored = self._counted((self._base or self._spool).entries(None), "laying out")
        census = rows, cols, self._counts.weight_bytes
        tiles = lay_out(stored, census, self._spec, self._options, pool, self._parts, transpose)
        trim_after(self._counts.nnz)
        return self._tiles.setdefault(transpose, tiles)

    def forget(self) -> None:
        self._base = None
        self._drift, self._counts = Drift(), _NO_COUNTS
        self._columns: dict[str, Scratch] = {}
        """The base's node table, on disk, if another epoch may follow."""
        self._tiles: dict[bool, Tiles] = {}
        """The tiles of the base, keyed by whether they are transposed."""

    def _revised(self) -> tuple[Census, "IndexSnapshot"] | None:
        drift = replace(self._drift)
        if not (self._base and self._columns and self._columns["ids"].length):
            return None
        if (changes := self._spool.changes(self._base, drift)) is None:
            return None
        most_nodes = self._columns["ids"].length + 2 * len(changes.after)
        if most_nodes * PEAK_BYTES_PER_NODE > self._options.budget.state:
            return None
        columns = {name: file.whole() for name, file in self._columns.items()}
        revised = revise(columns, self._counts, changes)
        return revised and self._snapshot(*revised, drift)

    def _snapshot(
        self, census: Census, delta: TileDelta, drift: Drift
    ) -> tuple[Census, "IndexSnapshot"]:
        stored = self._base if self.brief and self._base else self._spool
        return census, IndexSnapshot(self, stored.entries, census.rows, census.cols, delta, drift)


def lay_out(
    stored: Iterator[Batch],
    census: tuple[NodeTable, NodeTable, int],
    spec: MatrixSpec,
    options: Options,
    pool: Executor,
    parts: int,
    transpose: bool,
) -> Tiles:
    """`census` has the tables of the rows and of the columns, and the bytes of a weight."""
    rows, cols, weight_bytes = census

    def by_position(batch: Batch) -> Batch:
        if spec.view.uses_degrees and (loop := batch.src == batch.dst).any():
            batch = batch[~loop]
        return Batch(rows.positions(batch.src), cols.positions(batch.dst), batch.weight)

    row_entries, copies = (cols if transpose else rows).entries, parts * (1 if rows is cols else 2)
    tiles = Tiles(row_entries, weight_bytes, options.budget.sorting, options.thread_count, copies)
    entries, transposed = ahead(map(by_position, stored)), transpose or spec.rule.undirected
    tiles.fill(entries, pool, as_given=not transpose, transposed=transposed)
    return tiles


@dataclass(frozen=True)
class IndexSnapshot:
    """The index as it stands for one cut."""

    index: Index
    entries: Callable[[], Iterator[Batch]]
    rows: NodeTable
    cols: NodeTable
    delta: TileDelta
    drift: Drift

    def patched_tiles(self, view: IndexedView, pool: Executor, *, transpose: bool) -> PatchedTiles:
        """The view may have more nodes, if the spool is one shard of several."""
        rows = self._positions(self.rows, view.rows)
        same = self.cols is self.rows and view.cols is view.rows
        cols = rows if same else self._positions(self.cols, view.cols)
        tiles = self.index.tiles(self, pool, transpose=transpose)
        positions = (cols, rows) if transpose else (rows, cols)
        return PatchedTiles(tiles, view, self.delta, positions, transpose=transpose)

    def _positions(self, own: NodeTable, whole: NodeTable) -> NDArray[np.int32]:
        revised = self.delta.positions
        if len(own) == len(whole):
            return revised
        # The extra position is for the base's nodes that lay beyond all remaining ones.
        positions = np.append(whole.positions(own.ids), np.int32(len(whole)))
        return positions[revised] if len(revised) else positions

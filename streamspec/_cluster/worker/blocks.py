"""A worker's entries as tiles, in one block for each worker that owns some of their columns.

A block touches the nodes of only two workers, and one block is worked on at a time. So memory
follows a worker's share of the nodes, however many of the others its entries reach.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec._cluster.worker.owners import by_owner
from streamspec._matrix.census import Census, take_census
from streamspec._matrix.indexed_view import IndexedView
from streamspec._matrix.nodes import PEAK_BYTES_PER_NODE, NodeTable, RowSums
from streamspec._matrix.spec import MatrixSpec
from streamspec._options import Options
from streamspec._spool.entries import Drift
from streamspec._spool.heap import trim_after
from streamspec._spool.scratch import Scratch
from streamspec._spool.sorter import BaseRun, ChangedEntries, ahead, block_length
from streamspec._spool.spool import Spool
from streamspec._store.index import lay_out
from streamspec._store.patched_tiles import MODERATE_WEIGHT, PatchedTiles
from streamspec._store.tile_delta import TileDelta, revise
from streamspec.contracts import Batch

Entries = Callable[[], Iterator[Batch]]
NODE = np.dtype([("ids", "u8"), ("entries", "i4"), ("degree", "f8"), ("diagonal", "f8")])
_ENTRY = np.dtype([("src", "u8"), ("dst", "u8"), ("weight", "f8")])
_SHARE_FOR_CHANGES = 8  # Of the state. With more, the tiles are laid out anew.


class Block:
    """Its node tables lie on disk. Its tiles have the entries of A, with no sign and no scales."""

    def __init__(
        self, entries: Entries, spec: MatrixSpec, options: Options, pool: Executor, parts: int
    ) -> None:
        self._spec, self._memory = spec, options.budget.state
        census = take_census(ahead(entries()), self._memory, undirected=spec.rule.undirected)
        tables = census.rows, census.cols, census.counts.weight_bytes
        self._tiles = [
            lay_out(entries(), tables, spec, options, pool, parts, transpose)
            for transpose in (False, True)[: 1 if spec.rule.undirected else 2]
        ]
        self._show(census, TileDelta())
        self._base = self.nodes[0], self.counts

    def revise(self, changes: ChangedEntries) -> bool:
        """Apply all changes since the base. If it returns False, the block is of no more use."""
        file, counts = self._base
        if (file.length + 2 * len(changes.after)) * PEAK_BYTES_PER_NODE > self._memory:
            return False
        nodes = file.whole()
        columns = {name: nodes[name].copy() for name in NODE.names or ()}
        del nodes
        if revised := revise(columns, counts, changes):
            self._show(*revised)
        return revised is not None

    def _show(self, census: Census, delta: TileDelta) -> None:
        sides = [(census.rows, census.sums), (census.cols, census.col_sums)]
        self.nodes = [_stored(*side) for side in sides[: len(self._tiles)]]
        """Those of the rows, and unless the graph is undirected, those of the columns."""
        self.counts, self.nbytes = census.counts, delta.nbytes
        longest = max(table.entries.max(initial=1) for table, _ in sides)
        self.shrinkage = census.facts.roundoff / float(np.sqrt(longest))
        """By what factor the changes have raised the rounding error of a degree."""
        view = IndexedView(self._spec, census, unscaled=True)
        self.tiles = [
            PatchedTiles(tiles, view, delta, (delta.positions,) * 2, transpose=bool(number))
            for number, tiles in enumerate(self._tiles)
        ]
        view.drop_tables()
        exponents = np.abs(np.log(np.abs(delta.added.weight)))
        moderate = exponents.max(initial=0) <= np.log(MODERATE_WEIGHT)
        self.can_multiply = bool(moderate) and self.tiles[0].can_multiply


class Blocks:
    """An undirected graph keeps them while it changes little, as an `Index` does."""

    def __init__(self, spool: Spool, spec: MatrixSpec, options: Options) -> None:
        self._spool, self._spec, self._options = spool, spec, options
        self._base: tuple[BaseRun, Drift] | None = None
        self.by_owner: list[Block] = []
        self.drift = Drift()

    def update(self, workers: int, pool: Executor) -> None:
        """Make them show the pinned cut."""
        base, self._base = self._base, None
        if base and self._revised(*base):
            self._base = base
            return
        self.by_owner, self.drift = [], Drift()
        run = self._spool.merge_into_base() if self._spec.rule.undirected else None
        parts = self._split(partial((run or self._spool).entries, self.drift), workers)
        while parts:
            self.by_owner.append(Block(parts.pop(0), self._spec, self._options, pool, workers))
        trim_after(sum(block.counts.nnz for block in self.by_owner))
        self._base = (run, replace(self.drift)) if run else None

    def _revised(self, run: BaseRun, drift: Drift) -> bool:
        self.drift, workers = replace(drift), len(self.by_owner)
        if (changes := self._spool.changes(run, self.drift)) is None:
            return False
        before, after = (
            [batch[places] for places in by_owner(batch.dst, workers)]
            for batch in (changes.before, changes.after)
        )
        held = 0
        for block, *own in zip(self.by_owner, before, after, strict=True):
            if not block.revise(ChangedEntries(*own)):
                return False
            if (held := held + block.nbytes) > self._options.budget.state // _SHARE_FOR_CHANGES:
                return False
        return True

    def _split(self, entries: Entries, workers: int) -> list[Entries]:
        """Each part stays sorted."""
        if workers == 1:
            return [entries]
        files = [Scratch(_ENTRY) for _ in range(workers)]
        for batch in entries():
            for file, places in zip(files, by_owner(batch.dst, workers), strict=True):
                part = np.empty(len(places), _ENTRY)
                for name in _ENTRY.names or ():
                    part[name] = getattr(batch, name)[places]
                file.append(part)
        return [partial(_read, file, block_length(self._options.budget.sorting)) for file in files]


def _read(file: Scratch, length: int) -> Iterator[Batch]:
    for entries in file.blocks(length):
        yield Batch(*(entries[name].copy() for name in _ENTRY.names or ()))


def _stored(table: NodeTable, sums: RowSums) -> Scratch:
    nodes: NDArray[Any] = np.empty(len(table), NODE)
    nodes["ids"], nodes["entries"] = table.ids, table.entries
    nodes["degree"], nodes["diagonal"] = sums.degree, sums.diagonal
    (file := Scratch(NODE)).append(nodes)
    return file

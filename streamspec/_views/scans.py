"""One pass over a view, in the layouts that the folds ask for."""

from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import Executor
from itertools import repeat

import numpy as np

from streamspec._errors import InputError
from streamspec._spool.entries import Rule
from streamspec._spool.replay import Replay
from streamspec._spool.slice import Slice
from streamspec._spool.sorter import Sorter, block_length
from streamspec._spool.spool import Spool
from streamspec._views.tiles import Tiles
from streamspec._views.view import View, transposed
from streamspec.contracts import Batch, Layout

Piece = Iterable[tuple[Layout, Batch]]
"""Part of a pass, for one thread. Pieces with the same tile layout share no row."""

_PLAIN_SUM = Rule("sum", undirected=False)


class SpoolScan:
    """Each layout is written to disk when a pass first needs it, and serves the whole epoch."""

    def __init__(self, spool: Spool, view: View, memory: int, threads: int, pool: Executor) -> None:
        self._spool, self._view = spool, view
        self._memory, self._threads, self._pool = memory, threads, pool
        self._tiles: dict[Layout, Tiles] = {}
        self._rows: Sorter | None = None

    def pieces(self, layouts: Collection[Layout]) -> list[Piece]:
        return [zip(repeat(layout), part) for layout in layouts for part in self._parts(layout)]

    def _parts(self, layout: Layout) -> list[Iterator[Batch]]:
        view = self._view
        updates = view.apply(self._spool.entries(), block_length(self._memory))
        if layout is Layout.UPDATES:
            return [map(view.by_id, updates)]
        if layout is Layout.ROWS:
            if self._rows is None:
                self._rows = Sorter(_PLAIN_SUM, self._memory // 2)
                for batch in updates:
                    self._rows.add(view.by_id(batch))
                self._rows.settle()
            return [_whole_rows(self._rows.entries())]
        if layout not in self._tiles:
            table = view.rows if layout is Layout.TILES else view.cols
            updates = updates if layout is Layout.TILES else map(transposed, updates)
            self._tiles[layout] = Tiles(
                updates, table.entries, self._memory, self._threads, self._pool
            )
        return self._tiles[layout].strips()


class ReplayScan:
    """One replay of the source serves all layouts."""

    def __init__(self, replay: Replay, view: View, memory: int) -> None:
        self._replay, self._view, self._memory = replay, view, memory

    def pieces(self, layouts: Collection[Layout]) -> list[Piece]:
        return [self._scan(layouts)]

    def _scan(self, layouts: Collection[Layout]) -> Piece:
        view, rows = self._view, Slice(_PLAIN_SUM, self._memory // 2)
        for batch in view.apply(self._replay.updates(), block_length(self._memory)):
            if Layout.TILES in layouts:
                yield Layout.TILES, batch
            if Layout.TRANSPOSED_TILES in layouts:
                yield Layout.TRANSPOSED_TILES, transposed(batch)
            if Layout.UPDATES in layouts:
                yield Layout.UPDATES, view.by_id(batch)
            if Layout.ROWS in layouts:
                rows.add(view.by_id(batch))
                if rows.through is not None:
                    raise InputError(
                        "Without a spool, putting the entries in row order needs them all in "
                        "memory, and they do not fit. Raise --memory or drop --no-spool."
                    )
        yield from zip(repeat(Layout.ROWS), _whole_rows(rows.entries()))


def _whole_rows(entries: Iterable[Batch]) -> Iterator[Batch]:
    """Cut sorted entries between rows only."""
    unfinished: list[Batch] = []
    for batch in entries:
        if last_row_start := int(np.searchsorted(batch.src, batch.src[-1])):
            yield Batch.concatenate([*unfinished, batch[:last_row_start]])
            unfinished = []
        elif unfinished and unfinished[-1].src[-1] != batch.src[0]:
            yield Batch.concatenate(unfinished)
            unfinished = []
        unfinished.append(batch[last_row_start:])
    if unfinished:
        yield Batch.concatenate(unfinished)

"""The census of an undirected graph after a few changes, without a scan of its edges."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec._spool.sorter import Changes
from streamspec._views.census import Census, Counts, summarise
from streamspec._views.nodes import NodeTable, RowSums
from streamspec._views.tiles import Keys, keys_of
from streamspec._views.view import mirrored
from streamspec.contracts import Batch

_MOST_CANCELLATION = 1e4
"""A degree that shrinks further keeps too much of the rounding error of what it was."""


@dataclass(frozen=True)
class Revision:
    """How to get from the tiles of a base to the matrix. The default changes nothing."""

    gone: Keys = field(default_factory=lambda: np.empty(0, np.int64))
    """The tiles' entries that no longer hold, ascending."""
    positions: NDArray[np.int32] = field(default_factory=lambda: np.empty(0, np.int32))
    """For each position of the base, how many nodes now come before it. Empty if as many."""
    added: Batch = field(default_factory=lambda: Batch.concatenate([]))
    """The entries that the tiles lack, by id."""

    @property
    def nbytes(self) -> int:
        # The added entries are held by id, and by position in both directions.
        return self.gone.nbytes + self.positions.nbytes + 56 * len(self.added)


def revise(
    columns: dict[str, NDArray[Any]], counts: Counts, changes: Changes
) -> tuple[Census, Revision] | None:
    """`columns` are the base's ids, entries, degree and diagonal, and are used up."""
    before, after = mirrored(changes.before), mirrored(changes.after)
    ids = columns["ids"]
    gone = Batch(np.searchsorted(ids, before.src), np.searchsorted(ids, before.dst), before.weight)
    named = np.unique(after.src)
    places = np.searchsorted(ids, named)
    is_new = ids.take(places, mode="clip") != named
    places, size = places[is_new], len(ids)
    del ids
    for name in columns if len(places) else ():
        columns[name] = np.insert(columns[name], places, named[is_new] if name == "ids" else 0)

    shrinkage = _apply(columns, before, after)
    if not shrinkage <= _MOST_CANCELLATION:
        return None
    alive, positions = columns["entries"] > 0, np.empty(0, np.int32)
    if len(places) or not alive.all():
        positions = np.cumsum(alive, dtype=np.int32) - alive
        positions = np.delete(positions, places + np.arange(len(places)))
        assert len(positions) == size
        for name in columns:
            columns[name] = columns[name][alive]

    table = NodeTable(columns["ids"], columns["entries"])
    sums = RowSums(columns["degree"], columns["diagonal"])
    counts = Counts(
        nnz=counts.nnz + len(after) - len(before),
        negative=counts.negative + _negative(changes.after) - _negative(changes.before),
        weighted=counts.weighted,
    )
    census = summarise((table, sums), (table, sums), counts)
    facts = replace(census.facts, roundoff=census.facts.roundoff * shrinkage)
    return replace(census, facts=facts), Revision(np.sort(keys_of(gone)), positions, changes.after)


def _apply(columns: dict[str, NDArray[Any]], before: Batch, after: Batch) -> float:
    """Returns the largest factor by which a degree shrank, unless it has no edges left."""
    entries, degree, diagonal = (columns[name] for name in ("entries", "degree", "diagonal"))
    touched = np.unique(np.searchsorted(columns["ids"], before.src))
    was = degree[touched]
    for batch, sign in (before, -1), (after, 1):
        rows, loop = np.searchsorted(columns["ids"], batch.src), batch.src == batch.dst
        np.add.at(entries, rows, sign)
        np.add.at(degree, rows[~loop], sign * np.abs(batch.weight[~loop]))
        diagonal[rows[loop]] = batch.weight[loop] if sign > 0 else 0
    linked = entries[touched] > (diagonal[touched] != 0)
    degree[touched[~linked]] = 0
    left = degree[touched[linked]]
    return float((was[linked] / left).max(initial=1)) if (left > 0).all() else np.inf


def _negative(batch: Batch) -> int:
    return int(np.count_nonzero((batch.weight < 0) & (batch.src != batch.dst)))

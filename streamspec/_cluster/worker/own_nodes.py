"""A worker's part of the node table, and where each block's nodes lie in a vector.

In turn t, a worker is busy with its block for the worker t places on. So it is the worker t places
back whose block has nodes of its own.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec._cluster.worker.blocks import Block, Blocks
from streamspec._cluster.worker.owners import owners_of
from streamspec._cluster.worker.peers import Peers
from streamspec._errors import TooLargeError
from streamspec._matrix.census import Counts, RowExtremes
from streamspec._matrix.nodes import NodeTableBuilder, RowSums
from streamspec._spool.entries import Drift
from streamspec._spool.scratch import Scratch


@dataclass(frozen=True)
class ShardCensus:
    """All that the coordinator learns of a worker's nodes. Lists have an item for each side."""

    sizes: list[int]
    extremes: list[RowExtremes]
    same_ids: bool
    counts: Counts
    drift: Drift
    shrinkage: float


class Side:
    """The own nodes of the rows or of the columns. An undirected graph has one side for both.

    In each turn, a vector is extended by the entries of the other worker that the block touches.
    """

    def __init__(self, blocks: list[Block], side: int, peers: Peers, memory: int) -> None:
        """All workers make it together. If it does not fit, they still finish their exchange."""
        builder, asked = NodeTableBuilder(memory), _Lists(np.uint64)
        self.fetched, refusal = [], None
        """How many nodes of the other worker each turn's block has."""
        peers.begin_round()
        for turn, block in enumerate(blocks):
            nodes = block.nodes[side].whole()
            own = _is_own(nodes["ids"].copy(), peers)
            self.fetched.append(len(own) - int(np.count_nonzero(own)))
            theirs = nodes[:0].copy()
            if turn:
                peers.send(turn, "nodes", nodes[~own])
                theirs = peers.take(-turn, "nodes")
            asked.append(theirs["ids"])
            try:
                for part in () if refusal else (nodes[own], theirs):
                    sums = RowSums(part["degree"], part["diagonal"])
                    builder.merge(part["ids"].copy(), part["entries"], sums)
            except TooLargeError as error:
                refusal = error
        if refusal:
            raise refusal
        table, self.sums = builder.finish()
        self.ids, self.extremes = table.ids, RowExtremes.of(table, self.sums)
        self.places, self.offered = _Lists(np.int32), _Lists(np.int32)
        """By turn: where the block's nodes lie in the extended vector, and the other's in this."""
        for turn, block in enumerate(blocks):
            places = table.positions(block.nodes[side].whole()["ids"].copy())
            places[places < 0] = np.arange(len(table), len(table) + self.fetched[turn])
            self.places.append(places)
            self.offered.append(table.positions(asked[turn]))


class _Lists:
    """Arrays on disk, since together they may be as long as there are nodes on all workers."""

    def __init__(self, dtype: type[np.integer[Any]]) -> None:
        self._file, self._ranges = Scratch(dtype), list[tuple[int, int]]()

    def append(self, values: NDArray[Any]) -> None:
        self._ranges.append((self._file.length, len(values)))
        self._file.append(values)

    def __getitem__(self, number: int) -> NDArray[Any]:
        return self._file.read(*self._ranges[number])


def in_turns(blocks: Blocks, peers: Peers) -> list[Block]:
    return blocks.by_owner[peers.number :] + blocks.by_owner[: peers.number]


def find_sides(blocks: Blocks, peers: Peers, memory: int) -> list[Side] | None:
    """None if this worker's nodes do not fit."""
    sides, count = [], len(blocks.by_owner[0].nodes)
    for side in range(count):
        with suppress(TooLargeError):
            sides.append(Side(in_turns(blocks, peers), side, peers, memory // count))
    return sides if len(sides) == count else None


def census_of(blocks: Blocks, sides: list[Side]) -> ShardCensus:
    counts = Counts()
    for block in blocks.by_owner:
        counts.merge(block.counts)
    return ShardCensus(
        [len(side.ids) for side in sides],
        [side.extremes for side in sides],
        np.array_equal(sides[0].ids, sides[-1].ids),
        counts,
        blocks.drift,
        max(block.shrinkage for block in blocks.by_owner),
    )


def _is_own(ids: NDArray[np.uint64], peers: Peers) -> NDArray[np.bool_]:
    return np.asarray(owners_of(ids, peers.count) == peers.number)

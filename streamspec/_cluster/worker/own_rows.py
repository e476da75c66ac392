"""Products with the view, of which each worker holds the vectors' entries for its own nodes.

The view is M = ±S·A·S + D. The owner of a node applies S and D. For each block, the other worker
sends the entries of S·x that it touches, and gets back the sums for those nodes.
"""

import copy
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec._cluster.worker.blocks import Block
from streamspec._cluster.worker.own_nodes import Side
from streamspec._cluster.worker.peers import Peers
from streamspec._matrix.indexed_view import inverse_roots
from streamspec.contracts import Batch, OwnRows, Product, View, kernel

Vectors = NDArray[Any]
"""One row for each vector, in single or double precision."""
BYTES_PER_NODE = 72
"""Of a worker's own nodes: an id, a scale, the diagonal, and the copies that a product makes."""
BYTES_PER_COLUMN = 96
"""Those copies, at most, for each further vector that is multiplied at the same time."""


class ShardRows(OwnRows):
    def __init__(
        self,
        view: View,
        blocks: list[Block],
        sides: list[Side],
        peers: Peers,
        workforce: tuple[Executor, int],
        columns_at_once: int,
    ) -> None:
        """`blocks` are in the order of the turns. `workforce` is a pool and its threads."""
        self._blocks, self._sides, self._peers = blocks, sides, peers
        (self._pool, self.threads), self._columns = workforce, columns_at_once
        self.row_ids, self.col_ids = sides[0].ids, sides[-1].ids
        self.shape = len(self.row_ids), len(self.col_ids)
        sums, self.scales = sides[0].sums, None
        if view.normalized:
            inverse_roots(sums.degree)
            self.scales = sums.degree
        if view.laplacian:
            self.diagonal = np.sign(sums.degree) if view.normalized else sums.degree
        else:
            self.diagonal = np.zeros(self.shape[0]) if view.uses_degrees else sums.diagonal
        self._sign = -1 if view.laplacian else 1
        self._added: NDArray[np.float64] | None = self.diagonal if view.laplacian else None
        self._squares = False
        for side in sides:
            del side.sums

    @property
    def _columns_at_once(self) -> int:
        """The same on all workers."""
        return self._columns

    def times(
        self, vectors: NDArray[np.float64], *, transposed: bool = False
    ) -> NDArray[np.float64]:
        product = np.zeros((self.shape[transposed], vectors.shape[1]))
        self.multiply_add(vectors, product, 1.0, transposed=transposed)
        return product

    def multiply_add(
        self, source: NDArray[Any], target: NDArray[Any], factor: float, *, transposed: bool = False
    ) -> None:
        for first in range(0, source.shape[1], step := self._columns):
            vectors, into = (each.T[first : first + step] for each in (source, target))
            sums = self._by_blocks(vectors, transposed and len(self._sides) > 1)
            if self.scales is not None:
                sums *= self.scales
            sums *= self._sign * factor
            into += sums
            if self._added is not None:
                np.multiply(vectors, self._added, out=sums)
                sums *= factor
                into += sums

    def squared(self) -> "ShardRows":
        squared = copy.copy(self)
        squared.scales, squared.diagonal, squared._added = (
            None if each is None else each**2 for each in (self.scales, self.diagonal, self._added)
        )
        squared._sign, squared._squares = 1, True
        return squared

    def _by_blocks(self, vectors: Vectors, transposed: bool) -> Vectors:
        """A·S·x. Entries are sent a turn early and sums are taken a turn late, to hide the wait."""
        peers, turns = self._peers, len(self._blocks)
        into, out_of = (self._sides[0], self._sides[-1])[:: -1 if transposed else 1]
        height, width = len(into.ids), len(out_of.ids)
        source = np.empty((len(vectors), width + max(out_of.fetched)), vectors.dtype)
        sums = np.zeros((len(vectors), height + max(into.fetched)), vectors.dtype)
        np.multiply(vectors, 1 if self.scales is None else self.scales, out=source[:, :width])
        peers.begin_round()
        for turn in range(turns + 1):
            if turn + 1 < turns:
                peers.send(-turn - 1, "entries", _taken(source, out_of.offered[turn + 1]))
            if 0 < turn < turns:
                source[:, width : width + out_of.fetched[turn]] = peers.take(turn, "entries")
            if turn < turns:
                inputs, places = _taken(source, out_of.places[turn]), into.places[turn]
                _add_at(sums, places, self._block_times(turn, inputs, len(places), transposed))
                del inputs, places
            if 0 < turn < turns:
                theirs = sums[:, height : height + into.fetched[turn]]
                peers.send(turn, "sums", theirs.copy())
                theirs[:] = 0
            if turn > 1:
                _add_at(sums, into.offered[turn - 1], np.array(peers.take(1 - turn, "sums")))
        return sums[:, :height]

    def _block_times(self, turn: int, source: Vectors, height: int, transposed: bool) -> Vectors:
        tiles = self._blocks[turn].tiles[transposed]
        product = Product(source, np.zeros((len(source), height), source.dtype))
        if not self._squares:
            tiles.multiply(product, self._pool, self.threads, self._peers.check)
            return product.target
        for batch in (batch for strip in tiles.strips() for batch in strip):
            self._peers.check()
            product.update(Batch(batch.src, batch.dst, batch.weight**2))
        return product.target


@kernel
def _taken(vectors: Vectors, places: NDArray[np.int32]) -> Vectors:
    taken = np.empty((len(vectors), len(places)), vectors.dtype)
    for vector in range(len(vectors)):
        out_of, into = vectors[vector], taken[vector]
        for i in range(len(places)):
            into[i] = out_of[np.uint32(places[i])]
    return taken


@kernel
def _add_at(vectors: Vectors, places: NDArray[np.int32], terms: Vectors) -> None:
    for vector in range(len(vectors)):
        into, out_of = vectors[vector], terms[vector]
        for i in range(len(places)):
            into[np.uint32(places[i])] += out_of[i]

"""The null space of a Laplacian: one vector for each component whose signs are balanced."""

import threading
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Batch, Fold, Layout, Matrix, kernel
from streamspec_operators._lanczos.blocks import Block
from streamspec_operators._spectrum import Floats

Positions = NDArray[np.int64]
_FOREST = threading.Lock()  # Threads share one forest, so that memory does not grow with them.


@dataclass(frozen=True)
class NullSpace:
    """Vectors with disjoint supports. Vector c has `values` at `nodes`, from `starts[c]` on."""

    nodes: Positions
    values: Floats
    starts: Positions

    @property
    def squared_norms(self) -> Floats:
        return np.add.reduceat(self.values**2, self.starts[:-1])

    def scaled(self, factors: Floats) -> "NullSpace":
        return NullSpace(self.nodes, self.values * factors[self.nodes], self.starts)

    def add_projection(self, source: Block, target: Block, factor: float) -> None:
        _add_projection(self.nodes, self.values, self.starts, source, target, factor)


class Components(Fold):
    """Union-find on two copies of each node, +i and -i. A negative edge joins opposite copies."""

    layout = Layout.TILES
    concurrent = True

    def __init__(self, matrix: Matrix) -> None:
        self._parents = np.arange(2 * len(matrix.row_ids))
        self._entries_once, self._negative = matrix.entries_once, False

    def update(self, batch: Batch) -> None:
        edges = batch[(batch.src < batch.dst) & (batch.weight != 0)]
        negative = edges.weight > 0
        src, dst = 2 * edges.src.astype(np.int64), 2 * edges.dst.astype(np.int64) + negative
        with _FOREST:
            self._negative |= bool(negative.any())
            _join(self._parents, src, dst)
            _join(self._parents, src ^ 1, dst ^ 1)

    def merge(self, other: Self) -> None:
        self._negative |= other._negative
        _join(self._parents, np.arange(len(self._parents)), other._parents)

    def result(self) -> NullSpace | None:
        """With values ±1. None if edges may have been taken back, which a forest cannot undo."""
        if self._negative and not self._entries_once:
            return None
        roots = self._parents
        while not np.array_equal(above := roots[roots], roots):
            roots = above
        nodes = np.flatnonzero(roots[::2] != roots[1::2])
        nodes = nodes[np.argsort(roots[2 * nodes] >> 1, kind="stable")]
        roots = roots[2 * nodes]
        starts = np.flatnonzero(np.diff(roots >> 1, prepend=-1, append=-2))
        return NullSpace(nodes, 1.0 - 2 * (roots & 1), starts)


@kernel
def _join(parents: Positions, left: Positions, right: Positions) -> None:
    """The least member of a set is its root, whatever the order of the edges."""
    for edge in range(len(left)):
        one, other = left[edge], right[edge]
        while parents[one] != parents[other]:  # Rem's algorithm, with splicing.
            if parents[one] < parents[other]:
                one, other = other, one
            above, parents[one] = parents[one], parents[other]
            one = above


@kernel
def _add_projection(
    nodes: Positions, values: Floats, starts: Positions, source: Block, target: Block, factor: float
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

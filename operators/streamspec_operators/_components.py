"""A graph's connected components, by union-find in one pass."""

import threading
from collections.abc import Iterable
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import (
    Answer,
    Batch,
    Cost,
    Fold,
    Layout,
    Matrix,
    Passes,
    Stat,
    Task,
    kernel,
)
from streamspec_operators._krylov.blocks import NullSpace
from streamspec_operators._sparse.entries import LowerTriangle, summed_entries
from streamspec_operators._spectrum import live_size, padding
from streamspec_operators._statistics import definitions
from streamspec_operators._timing import fold_passes

BYTES_PER_NODE = 64
"""For `Components`, and the null space made from its result."""
_SHARED = threading.Lock()  # Threads share one fold, so that memory does not grow with them.
_TAKEN_BACK = Answer(
    status="failed",
    reason="edges were taken back, and the rest do not fit; raise --memory or drop --no-spool",
)


def components_cost(task: Task) -> Cost:
    seconds = fold_passes(task.matrix, 1, 1e-8)
    return Cost(memory=24 * live_size(task.matrix), passes=1, seconds=seconds)


def count_components(task: Task) -> Passes[dict[Stat, Answer]]:
    """A forest cannot undo a link. So where updates may cancel, their sums are gathered too."""
    matrix = task.matrix
    if known := definitions.Components().without_a_pass(matrix):
        return dict.fromkeys(task.stats, known)
    if matrix.entries_once or matrix.implicit:
        count, _ = yield _ComponentCount(matrix)
    else:
        memory = task.memory - components_cost(task).memory
        (count, both_signs), lower = yield _ComponentCount(matrix), LowerTriangle(matrix, memory)
        if both_signs and lower is None:
            return dict.fromkeys(task.stats, _TAKEN_BACK)
        if both_signs:
            again = _ComponentCount(matrix)
            again.update(summed_entries(lower))
            count, _ = again.result()
    total = float(count + padding(matrix))
    return dict.fromkeys(task.stats, Answer(total, total, total))


class _ComponentCount(Fold):
    """Its result is the count, and whether the entries off the diagonal had both signs."""

    layout = Layout.TILES
    concurrent = True

    def __init__(self, matrix: Matrix) -> None:
        self._parents, self._signs = np.arange(len(matrix.row_ids)), np.zeros(2, bool)

    def update(self, batch: Batch) -> None:
        edges = batch[(batch.src > batch.dst) & (batch.weight != 0)]
        with _SHARED:
            self._signs |= (edges.weight < 0).any(), (edges.weight > 0).any()
            _join(self._parents, edges.src.astype(np.int64), edges.dst.astype(np.int64))

    def merge(self, other: Self) -> None:
        self._signs |= other._signs
        _join(self._parents, np.arange(len(self._parents)), other._parents)

    def result(self) -> tuple[int, bool]:
        roots = np.count_nonzero(self._parents == np.arange(len(self._parents)))
        return int(roots), bool(self._signs.all())


class Components(Fold):
    """The null space of a Laplacian: one vector for each component whose signs are balanced.

    It is union-find on two copies of each node, +i and -i. A negative edge joins opposite copies.
    """

    layout = Layout.TILES
    concurrent = True

    def __init__(self, matrix: Matrix) -> None:
        self._parents = np.arange(2 * len(matrix.row_ids))
        self._entries_once, self._negative = matrix.entries_once, False

    @classmethod
    def of_sums(cls, matrix: Matrix, batches: Iterable[Batch]) -> NullSpace:
        """From entries in memory, each given once. Those below the diagonal suffice."""
        fold = cls(replace(matrix, entries_once=True))
        for batch in batches:
            fold.update(batch)
        signs = fold.result()
        assert signs
        return signs

    def update(self, batch: Batch) -> None:
        edges = batch[(batch.src > batch.dst) & (batch.weight != 0)]
        negative = edges.weight > 0
        src, dst = 2 * edges.src.astype(np.int64), 2 * edges.dst.astype(np.int64) + negative
        with _SHARED:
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
def _join(parents: NDArray[np.int64], left: NDArray[np.int64], right: NDArray[np.int64]) -> None:
    """The least member of a set is its root, whatever the order of the edges."""
    for edge in range(len(left)):
        one, other = left[edge], right[edge]
        while parents[one] != parents[other]:  # Rem's algorithm, with splicing.
            if parents[one] < parents[other]:
                one, other = other, one
            above, parents[one] = parents[one], parents[other]
            one = above

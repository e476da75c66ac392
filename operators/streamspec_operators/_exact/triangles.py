"""Counts triangles by intersecting lists of neighbours (Chiba and Nishizeki 1985).

Each edge points to its end of higher degree, so that no list is longer than √(2 · edges). The lists
hold only the neighbours in one range of nodes, as many as fit. Two passes make them, and a third
takes each edge and finds the triangles on it whose last node is in that range.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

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
from streamspec_operators._sparse.entries import (
    BYTES_PER_ENTRY,
    LowerTriangle,
    summed_entries,
    triangle_entries,
)
from streamspec_operators._spectrum import EPSILON, Floats, live_size, masses_of, skew_of
from streamspec_operators._statistics.definitions import Triangles
from streamspec_operators._timing import entries, fold_passes

Ints = NDArray[np.int32]
Lists = tuple[NDArray[np.int64], Ints, Ints, Floats]
"""For each node a start and a length, and then all neighbours, ascending, and their weights."""
_BYTES_PER_EDGE, _BYTES_PER_NODE = 12, 48
_PASSES_PER_RANGE = 3
_TOO_LARGE = Answer(
    status="unconverged",
    reason="the edges do not fit; raise --memory or --max-passes, or drop --no-spool",
    seconds_needed=math.inf,
)


def triangles_cost(task: Task) -> Cost:
    matrix, size, edges = task.matrix, live_size(task.matrix), triangle_entries(task.matrix)
    if matrix.entries_once:
        most_ranges = max((task.max_passes - 1) // _PASSES_PER_RANGE, 1)
        # A range is sized by its degrees, which count each edge twice, and may waste a row.
        held = min(edges, 2 * edges // most_ranges + 2 * size)
        room = max((task.memory - _BYTES_PER_NODE * size) // _BYTES_PER_EDGE, held, 1)
        ranges = 1 if edges <= room else min(math.ceil(2 * edges / room), most_ranges)
        memory, passes = _BYTES_PER_EDGE * held, 1 + _PASSES_PER_RANGE * ranges
    else:
        memory, passes = 2 * BYTES_PER_ENTRY * edges, 1
    merging = 1e-9 * entries(matrix) * min(entries(matrix) / max(size, 1), 1000)
    seconds = fold_passes(matrix, max(passes, 4), 1e-8) + merging
    return Cost(memory=memory + _BYTES_PER_NODE * size, passes=passes, seconds=seconds)


def count_triangles(task: Task) -> Passes[dict[Stat, Answer]]:
    matrix = task.matrix
    memory = task.memory - _BYTES_PER_NODE * live_size(matrix)
    if known := Triangles().without_a_pass(matrix):
        return dict.fromkeys(task.stats, known)
    if matrix.entries_once:
        sums = yield from _count(matrix, memory // _BYTES_PER_EDGE, task.max_passes)
    elif (lower := (yield LowerTriangle(matrix, memory))) is not None:
        held = summed_entries(lower)
        halves = held, Batch(held.dst, held.src, held.weight)
        sums = _in_memory(_count(matrix, len(held), 1 + _PASSES_PER_RANGE), halves)
    else:
        sums = None
    if sums is None:
        return dict.fromkeys(task.stats, _TOO_LARGE)
    value, size = sums
    # The terms are summed in runs: those of one edge, of one batch, and of the pass.
    error = EPSILON * (8 * matrix.roundoff + 4 * matrix.drift + 1e5) * size
    norm = max(map(abs, matrix.bounds))
    error += asymmetry_error(matrix, skew_of(matrix), norm * norm * live_size(matrix) ** 0.5, size)
    return dict.fromkeys(task.stats, Triangles().judged(value, error, size, task.tolerance))


def asymmetry_error(matrix: Matrix, skew: float, paths: float, size: float) -> float:
    """`paths` bounds the norm of A², which is twice the gradient of tr A³ / 6."""
    if not skew:
        return 0.0
    # If each entry is close to its mirror image, each term moves by a small share of itself.
    relative = matrix.relative_asymmetry
    return min(skew * paths, 4 * relative * size if relative < 0.1 else math.inf)


def _count(matrix: Matrix, capacity: int, max_passes: int) -> Passes[Floats | None]:
    """The sum over the triangles of the product of their weights, and that of its size."""
    size = live_size(matrix)
    everything = _Orientation(np.zeros(size, np.int32), 0, size, directed=False)
    degrees = yield _ListLengths(everything)
    before, ends = np.append(0, degrees.cumsum(dtype=np.int64)), [0]
    while ends[-1] < size:
        room = 2 * capacity if before[-1] <= 2 * capacity else capacity
        end = int(np.searchsorted(before, before[ends[-1]] + room, "right")) - 1
        if end == ends[-1] or 1 + _PASSES_PER_RANGE * len(ends) > max_passes:
            return None
        ends.append(end)
    roots = np.sqrt(masses_of(matrix)) if matrix.view.normalized else np.zeros(0)
    sums = np.zeros(2)
    for first, last in pairwise(ends):
        orientation = _Orientation(degrees, first, last)
        lists = yield _NeighbourLists(orientation, (yield _ListLengths(orientation)), roots)
        sums += yield _Intersections(degrees, lists, roots)
        del lists
    return sums * (-1 if matrix.view.laplacian else 1, 1)


def _in_memory(passes: Passes[Any], batches: tuple[Batch, ...]) -> Any:
    result = None
    try:
        while isinstance(fold := passes.send(result), Fold):
            for batch in batches:
                fold.update(batch)
            result = fold.result()
    except StopIteration as finished:
        return finished.value


@dataclass(frozen=True)
class _Orientation:
    """Chooses the entries whose column lies in a range, and follows their row if `directed`."""

    degrees: Ints
    first: int
    last: int
    directed: bool = True

    def of(self, batch: Batch) -> Batch:
        chosen = np.empty(len(batch), np.bool_)
        _choose(batch.src, batch.dst, self.degrees, self.first, self.last, self.directed, chosen)
        return batch[chosen]


class _ListLengths(Fold):
    layout = Layout.TILES
    concurrent = True

    def __init__(self, orientation: _Orientation) -> None:
        self._choose: Callable[[Batch], Batch] = orientation.of
        self._lengths = np.zeros(len(orientation.degrees), np.int32)

    def update(self, batch: Batch) -> None:
        np.add.at(self._lengths, self._choose(batch).src, np.int32(1))

    def merge(self, other: Self) -> None:
        self._lengths += other._lengths

    def result(self) -> Ints:
        return self._lengths


class _NeighbourLists(Fold):
    layout = Layout.TILES
    concurrent = True

    def __init__(self, orientation: _Orientation, lengths: Ints, roots: Floats) -> None:
        self._orientation, self._roots, total = orientation, roots, int(lengths.sum(dtype=np.int64))
        starts = lengths.cumsum(dtype=np.int64) - lengths
        self._lists = starts, np.zeros_like(lengths), np.zeros(total, np.int32), np.zeros(total)

    def update(self, batch: Batch) -> None:
        edges = self._orientation.of(batch)
        _insert(edges.src, edges.dst, _own_weights(edges, self._roots), self._lists)

    def merge(self, other: Self) -> None:
        starts, lengths, neighbours, weights = other._lists
        rows = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        places = np.arange(len(rows)) + (starts - (lengths.cumsum() - lengths))[rows]
        _insert(rows, neighbours[places], weights[places], self._lists)

    def result(self) -> Lists:
        return self._lists


class _Intersections(Fold):
    layout = Layout.TILES
    concurrent = True

    def __init__(self, degrees: Ints, lists: Lists, roots: Floats) -> None:
        self._orientation = _Orientation(degrees, 0, len(degrees))
        self._lists, self._roots = lists, roots
        self._sums: list[tuple[float, float]] = []  # Threads may append at once, but not add.

    def update(self, batch: Batch) -> None:
        edges = self._orientation.of(batch)
        weights = _own_weights(edges, self._roots)
        self._sums.append(_intersect(edges.src, edges.dst, weights, self._lists))

    def spawn(self) -> Self:
        return type(self)(self._orientation.degrees, self._lists, self._roots)

    def merge(self, other: Self) -> None:
        self._sums += other._sums

    def result(self) -> Floats:
        del self._lists  # Whoever still holds the fold must not hold the lists.
        try:
            return np.array([math.fsum(each[at] for each in self._sums) for at in range(2)])
        except (OverflowError, ValueError):  # The second is for infinities of both signs.
            return np.full(2, np.inf)


def _own_weights(edges: Batch, roots: Floats) -> Floats:
    """Undoes the scaling of a normalised view, given the `roots` of the degrees."""
    if not len(roots):
        return edges.weight
    return Triangles.whole_if_rounded(edges.weight * roots[edges.src] * roots[edges.dst])


@kernel
def _choose(
    rows: Ints,
    cols: Ints,
    degrees: Ints,
    first: int,
    last: int,
    directed: bool,
    chosen: NDArray[np.bool_],
) -> None:
    for at in range(len(rows)):
        row, col = rows[at], cols[at]
        ahead = 2 * np.int64(degrees[col]) + (col > row) > 2 * np.int64(degrees[row])
        chosen[at] = (first <= col) & (col < last) & (ahead if directed else row != col)


@kernel
def _insert(rows: Ints, cols: Ints, given: Floats, lists: Lists) -> None:
    """Tiles come in the order of their columns, so an entry seldom has far to move."""
    starts, lengths, neighbours, weights = lists
    for entry in range(len(rows)):
        row, col = rows[entry], cols[entry]
        at = starts[row] + lengths[row]
        while at > starts[row] and neighbours[at - 1] > col:
            neighbours[at], weights[at] = neighbours[at - 1], weights[at - 1]
            at -= 1
        neighbours[at], weights[at] = col, given[entry]
        lengths[row] += 1


@kernel
def _intersect(rows: Ints, cols: Ints, given: Floats, lists: Lists) -> tuple[float, float]:
    starts, lengths, neighbours, weights = lists
    total = size = 0.0
    for entry in range(len(rows)):
        one, other = np.uint64(starts[rows[entry]]), np.uint64(starts[cols[entry]])
        one_end = one + np.uint64(lengths[rows[entry]])
        other_end = other + np.uint64(lengths[cols[entry]])
        shared = shared_size = 0.0
        while one < one_end and other < other_end:
            left, right = neighbours[one], neighbours[other]
            if left == right:
                shared += weights[one] * weights[other]
                shared_size += abs(weights[one] * weights[other])
            one += np.uint64(left <= right)
            other += np.uint64(right <= left)
        total += shared * given[entry]
        size += shared_size * abs(given[entry])
    return total, size

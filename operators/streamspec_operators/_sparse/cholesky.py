"""B = LLᵀ, for a sparse positive definite matrix scaled to a unit diagonal.

The first columns of L are sparse, and the rest is a dense block for LAPACK. The pattern is counted
before any of L is stored, so its memory and time are known beforehand.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from streamspec.contracts import kernel
from streamspec_operators._sparse.entries import BYTES_PER_ENTRY, Triangle
from streamspec_operators._sparse.ordering import BYTES_PER_NODE, Ints, Ordering, minimum_degree
from streamspec_operators._spectrum import EPSILON, Floats
from streamspec_operators._timing import cholesky_seconds

Columns = tuple[NDArray[np.int64], NDArray[np.uint32], Floats]
"""Their starts, and the rows and values of their entries below the diagonal, in ascending order."""
BYTES_PER_FILL = 12


@dataclass(frozen=True)
class Pattern:
    """Of the factor. It serves every matrix with these entries off the diagonal."""

    order: Ordering
    below: Triangle
    """The matrix in that order, without its diagonal."""
    starts: NDArray[np.int64]
    """Of the sparse columns."""

    @property
    def dense(self) -> int:
        return len(self.order.nodes) - self.order.sparse

    @property
    def entries(self) -> int:
        return int(self.starts[-1]) + self.dense**2 // 2

    @property
    def nbytes(self) -> int:
        """At the peak of factoring."""
        fill = BYTES_PER_FILL * int(self.starts[-1]) + 8 * self.dense**2
        return fill + 36 * self.below.nnz + BYTES_PER_NODE * len(self.order.nodes)

    @property
    def held_bytes(self) -> int:
        sparse = held_bytes(len(self.order.nodes), self.below.nnz, int(self.starts[-1]))
        return sparse + 8 * self.dense**2

    @property
    def seconds(self) -> float:
        counts = np.diff(self.starts).astype(float)
        return cholesky_seconds(len(self.order.nodes), counts.sum(), counts @ counts, self.dense)


def least_bytes(size: int, entries: int) -> int:
    """To order a triangle of so many entries, and to factor it if there is next to no fill."""
    return BYTES_PER_ENTRY * entries + BYTES_PER_NODE * size


def held_bytes(size: int, entries: int, fill: int) -> int:
    """What a pattern, its sparse factor and the matrix's diagonal take once the factor is made."""
    return BYTES_PER_FILL * (entries + fill) + 40 * size


def analyse(lower: Triangle, memory: int) -> Pattern | None:
    """None if the factor does not fit in `memory`."""
    if not (order := minimum_degree(lower, memory / 8)).complete:
        return None
    by_rows, counts = reordered(lower, order), np.zeros(order.sparse, np.int64)
    most = memory // BYTES_PER_FILL
    parents = _visit_fill(by_rows.indptr, by_rows.indices, counts, np.zeros(0, np.uint32), most)
    del by_rows
    # The fill stays the same, and a column comes to lie near those that it touches in a solve.
    columns = _postorder(parents)
    order.nodes[: order.sparse] = order.nodes[columns]
    pattern = Pattern(
        order, reordered(lower, order).tocsc(), np.append(0, counts[columns].cumsum())
    )
    return pattern if pattern.nbytes <= memory else None


def reordered(lower: Triangle, order: Ordering) -> "scipy.sparse.csr_array[Any]":
    """The entries below the diagonal in the new order."""
    places = np.empty(len(order.nodes), np.int32)
    places[order.nodes] = np.arange(len(places), dtype=np.int32)
    starts, rows, values = _permuted(lower.indptr, lower.indices, lower.data, places)
    return scipy.sparse.csr_array((values, rows, starts), shape=lower.shape)


class NotDefiniteError(ArithmeticError):
    """A pivot was not positive, so the matrix is indefinite or within rounding of singular."""


class Cholesky:
    """Of A, which has `diagonal`, and the pattern's entries times `sign` beside it.

    All arrays that it takes and gives are by position. A node whose diagonal entry is infinite is
    cut off from the others.
    """

    def __init__(self, pattern: Pattern, diagonal: Floats, sign: float = 1.0) -> None:
        if diagonal.min() <= 0:
            raise NotDefiniteError
        self._order, below = pattern.order.nodes, pattern.below
        self._scales = diagonal[self._order] ** -0.5
        rows, by_rows = np.empty(pattern.starts[-1], np.uint32), below.tocsr()
        _visit_fill(by_rows.indptr, by_rows.indices, pattern.starts[:-1].copy(), rows, len(rows))
        del by_rows
        self._columns = pattern.starts, rows, np.empty(len(rows))
        self._pivots, self._rest = np.empty(len(diagonal)), np.zeros((pattern.dense,) * 2)
        matrix = below.indptr, below.indices, below.data
        if not _factor(matrix, self._scales, sign, self._columns, self._pivots, self._rest):
            raise NotDefiniteError
        if pattern.dense:  # A row of `_rest` is a column of L, as it is to LAPACK.
            _, failed = scipy.linalg.lapack.dpotrf(self._rest.T, lower=True, overwrite_a=True)
            self._pivots[pattern.order.sparse :] = self._rest.diagonal()
            if failed or not np.isfinite(self._pivots).all():
                raise NotDefiniteError

    @property
    def log_pivots(self) -> Floats:
        """Their sum is ln det B."""
        return 2 * np.log(self._pivots)

    def backward_errors(self) -> tuple[Floats, Floats]:
        """A u with -diag u <= LLᵀ - B <= diag u, and what each roundoff in B's entries adds to it.

        An entry of LLᵀ - B is at most that of |L||L|ᵀ times a roundoff for each term of its sum
        (Higham 2002, Theorem 10.3). Gershgorin's discs do the rest, with the row sums for weights.
        Without those, the disc of a hub would grow with the root of its degree.
        """
        parts = self._columns, self._pivots, self._rest
        weights, terms = absolute_row_sums(*parts, np.ones(len(self._pivots)))
        radii = EPSILON * absolute_row_sums(*parts, weights)[0] / weights
        return self._by_position((terms + 4) * radii), self._by_position(radii)

    def solve(self, vectors: Floats) -> Floats:
        """A⁻¹ · vectors, which are columns."""
        x = vectors.take(self._order, axis=0)
        x *= self._scales[:, None]
        substitute_forward(self._columns, self._pivots, x)
        if dense := len(self._rest):
            x[-dense:] = scipy.linalg.lapack.dpotrs(self._rest.T, x[-dense:], lower=True)[0]
        substitute_backward(self._columns, self._pivots, x)
        x *= self._scales[:, None]
        return self._by_position(x)

    def inverse_diagonal(self) -> Floats:
        """Of B⁻¹. It overwrites the factor."""
        if len(self._rest):
            scipy.linalg.lapack.dpotri(self._rest.T, lower=True, overwrite_c=True)
        return self._by_position(_invert(self._columns, self._pivots, self._rest))

    def _by_position(self, ordered: Floats) -> Floats:
        placed = np.empty_like(ordered)
        placed[self._order] = ordered
        return placed


@kernel
def _permuted(starts: Ints, rows: Ints, values: Floats, places: Ints) -> tuple[Ints, Ints, Floats]:
    """The entries below the diagonal in the new order, by rows."""
    ends = np.zeros(len(places) + 2, np.int32)
    for col in range(len(places)):
        for row in rows[starts[col] : starts[col + 1]]:
            ends[max(places[row], places[col]) + 2] += row != col
    for row in range(2, len(ends)):
        ends[row] += ends[row - 1]
    cols, moved = np.empty(ends[-1], np.int32), np.empty(ends[-1])
    for col in range(len(places)):
        for at in range(starts[col], starts[col + 1]):
            one, other = places[rows[at]], places[col]
            if one != other:
                row = max(one, other) + 1
                cols[ends[row]], moved[ends[row]] = min(one, other), values[at]
                ends[row] += 1
    return ends[:-1], cols, moved


@kernel
def _visit_fill(
    starts: Ints, cols: Ints, ends: NDArray[np.int64], rows: NDArray[np.uint32], most: int
) -> Ints:
    """Moves each sparse column's end on for each of its entries, and notes the row unless `rows`
    is empty. It stops after `most` entries, and returns each column's parent.

    Row i of L has the columns on the paths of the elimination tree from those of A up to i.
    """
    sparse, count = len(ends), 0
    parents, visited = np.full(sparse, -1, np.int32), np.full(sparse, -1, np.int32)
    for row in range(len(starts) - 1):
        for col in cols[starts[row] : starts[row + 1]]:
            while col < min(row, sparse) and visited[col] != row:
                if len(rows):
                    rows[ends[col]] = row
                ends[col] += 1
                count += 1
                visited[col] = row
                if parents[col] < 0:
                    parents[col] = row
                col = parents[col]
        if count > most:
            break
    return parents


@kernel
def _postorder(parents: Ints) -> Ints:
    """The sparse columns, with each subtree in one run that ends at its root."""
    sparse = len(parents)
    sizes, columns = np.ones(sparse, np.int32), np.empty(sparse, np.int32)
    for col in range(sparse):
        if 0 <= parents[col] < sparse:
            sizes[parents[col]] += sizes[col]
    ends = np.full(sparse + 1, sparse, np.int32)  # Of the room that is left below each column.
    for col in range(sparse - 1, -1, -1):
        parent = parents[col] if 0 <= parents[col] < sparse else sparse
        ends[col] = ends[parent] - 1
        columns[ends[col]] = col
        ends[parent] -= sizes[col]
    return columns


@kernel
def _factor(
    matrix: tuple[Ints, Ints, Floats],
    scales: Floats,
    sign: float,
    columns: Columns,
    pivots: Floats,
    rest: Floats,
) -> bool:
    """Left-looking. It leaves the Schur complement in `rest`, and fails at a pivot <= 0.

    Each finished column waits in the list of the next row in which it has an entry.
    """
    (given_starts, given_rows, given), (starts, rows, values) = matrix, columns
    size, sparse = len(pivots), len(starts) - 1
    waiting, following = np.full(size, -1, np.int32), np.empty(sparse, np.int32)
    reached, x = starts[:-1].copy(), np.zeros(size)
    for col in range(size):
        x[col] = 1
        for at in range(given_starts[col], given_starts[col + 1]):
            x[given_rows[at]] = sign * given[at] * scales[col] * scales[given_rows[at]]
        other = waiting[col]
        while other >= 0:
            first, last, later = reached[other], starts[other + 1], following[other]
            own_rows, own, factor = rows[first:last], values[first:last], values[first]
            for at in range(len(own)):
                x[own_rows[at]] -= factor * own[at]
            if len(own) > 1:
                reached[other] += 1
                following[other], waiting[own_rows[1]] = waiting[own_rows[1]], other
            other = later
        if col >= sparse:
            for row in range(col, size):
                rest[col - sparse, row - sparse], x[row] = x[row], 0
            continue
        if not x[col] > 0:
            return False
        pivots[col] = np.sqrt(x[col])
        for at in range(starts[col], starts[col + 1]):
            values[at], x[rows[at]] = x[rows[at]] / pivots[col], 0
        if starts[col] < starts[col + 1]:
            following[col], waiting[rows[starts[col]]] = waiting[rows[starts[col]]], col
    return True


@kernel
def absolute_row_sums(
    columns: Columns, pivots: Floats, rest: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """|L||L|ᵀ · weights, and the number of entries in each row of L."""
    starts, rows, values = columns
    sums, terms, sparse = np.zeros(len(pivots)), np.zeros(len(pivots)), len(starts) - 1
    for col in range(sparse):
        total = pivots[col] * weights[col]
        for at in range(starts[col], starts[col + 1]):
            total += abs(values[at]) * weights[rows[at]]
        sums[col] += pivots[col] * total
        for at in range(starts[col], starts[col + 1]):
            sums[rows[at]] += abs(values[at]) * total
            terms[rows[at]] += 1
    for col in range(len(rest)):
        total = 0.0
        for row in range(col, len(rest)):
            total += abs(rest[col, row]) * weights[sparse + row]
        for row in range(col, len(rest)):
            sums[sparse + row] += abs(rest[col, row]) * total
            terms[sparse + row] += rest[col, row] != 0
    return sums, terms


@kernel
def substitute_forward(columns: Columns, pivots: Floats, x: Floats) -> None:
    """x = L⁻¹x, as far as the sparse columns go."""
    starts, rows, values = columns
    for col in range(len(starts) - 1):
        if x.shape[1] == 1:  # A loop over one vector would take most of the time.
            x[col, 0] = own = x[col, 0] / pivots[col]
            for at in range(np.uint64(starts[col]), np.uint64(starts[col + 1])):
                x[rows[at], 0] -= values[at] * own
            continue
        for vector in range(x.shape[1]):
            x[col, vector] /= pivots[col]
        for at in range(starts[col], starts[col + 1]):
            row, value = rows[at], values[at]
            for vector in range(x.shape[1]):
                x[row, vector] -= value * x[col, vector]


@kernel
def substitute_backward(columns: Columns, pivots: Floats, x: Floats) -> None:
    """x = L⁻ᵀx, from the last sparse column back."""
    starts, rows, values = columns
    for col in range(len(starts) - 2, -1, -1):
        if x.shape[1] == 1:
            rest = x[col, 0]
            for at in range(np.uint64(starts[col]), np.uint64(starts[col + 1])):
                rest -= values[at] * x[rows[at], 0]
            x[col, 0] = rest / pivots[col]
            continue
        for at in range(starts[col], starts[col + 1]):
            row, value = rows[at], values[at]
            for vector in range(x.shape[1]):
                x[col, vector] -= value * x[row, vector]
        for vector in range(x.shape[1]):
            x[col, vector] /= pivots[col]


@kernel
def _invert(columns: Columns, pivots: Floats, rest: Floats) -> Floats:
    """Replaces L by the entries of Z = B⁻¹ on its pattern, and returns the diagonal.

    By Takahashi's equations, a column of Z follows from the later ones and that column of L.
    `rest` holds its part of Z already.
    """
    starts, rows, values = columns
    size, sparse = len(pivots), len(starts) - 1
    diagonal, x, z = np.empty(size), np.zeros(size), np.zeros(size)
    for col in range(sparse, size):
        diagonal[col] = rest[col - sparse, col - sparse]
    for col in range(sparse - 1, -1, -1):
        own_rows, own = rows[starts[col] : starts[col + 1]], values[starts[col] : starts[col + 1]]
        for at in range(len(own)):
            x[own_rows[at]], z[own_rows[at]] = own[at] / pivots[col], 0
        for at in range(len(own)):
            other = np.int64(own_rows[at])
            factor, total = x[other], diagonal[other] * x[other]
            if other < sparse:
                first, last = starts[other], starts[other + 1]
                later_rows, later = rows[first:last], values[first:last]
                for entry in range(len(later)):
                    total += later[entry] * x[later_rows[entry]]
                    z[later_rows[entry]] -= later[entry] * factor
            else:
                for row in own_rows[at + 1 :]:
                    value = rest[other - sparse, row - sparse]
                    total += value * x[row]
                    z[row] -= value * factor
            z[other] -= total
        diagonal[col] = 1 / pivots[col] ** 2
        for at in range(len(own)):
            row = own_rows[at]
            diagonal[col] -= x[row] * z[row]
            own[at], x[row] = z[row], 0
    return diagonal

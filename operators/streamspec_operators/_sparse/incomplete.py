"""An incomplete Cholesky factor of bounded size: A ≈ GGᵀ, with G = D^½ L in a good order.

Each entry that is dropped is made up for on the two diagonals (Ajiz and Jennings 1984). So GGᵀ - A
is positive semidefinite, and the factor of a definite matrix cannot break down.
"""

import numpy as np

from streamspec.contracts import kernel
from streamspec_operators._pieces.hashing import hash_key, uniforms
from streamspec_operators._sparse.cholesky import (
    Columns,
    NotDefiniteError,
    absolute_row_sums,
    reordered,
    substitute_backward,
    substitute_forward,
)
from streamspec_operators._sparse.entries import Triangle
from streamspec_operators._sparse.ordering import Ints, minimum_degree
from streamspec_operators._spectrum import Floats

_NEGLIGIBLE = 1e-4  # Of the geometric mean of the two diagonal entries.
_POWER_STEPS = 8


class IncompleteCholesky:
    """Of the matrix with this `diagonal`, in at most `capacity` entries. Vectors are columns."""

    def __init__(self, lower: Triangle, diagonal: Floats, capacity: int) -> None:
        if diagonal.min() <= 0:
            raise NotDefiniteError
        order = minimum_degree(lower, 2.0 * capacity)
        below, self._order = reordered(lower, order).tocsc(), order.nodes
        self._scales, self._pivots = diagonal[order.nodes] ** -0.5, np.ones(len(diagonal))
        starts = np.zeros(len(diagonal) + 1, np.int64)
        self._columns = starts, np.empty(capacity, np.uint32), np.empty(capacity)
        matrix = below.indptr, below.indices, below.data
        if not _factor(matrix, self._scales, self._columns, self._pivots):
            raise NotDefiniteError
        self.entries = int(starts[-1])

    @property
    def nbytes(self) -> int:
        return sum(
            part.nbytes for part in (*self._columns, self._order, self._scales, self._pivots)
        )

    @property
    def log_det(self) -> float:
        """Of LLᵀ."""
        return 2 * float(np.log(self._pivots).sum())

    def norm(self) -> float:
        """A bound on ‖LLᵀ‖."""
        no_rest, ones = np.zeros((0, 0)), np.ones(len(self._pivots))
        return float(absolute_row_sums(self._columns, self._pivots, no_rest, ones)[0].max())

    def inverse_norm(self) -> float:
        """‖(LLᵀ)⁻¹‖ to a small factor, by the power method."""
        x, length = uniforms(hash_key(0, "norm"), self._order.astype(np.uint64))[:, None] - 0.3, 1.0
        for _ in range(_POWER_STEPS):
            x /= np.linalg.norm(x)
            substitute_forward(self._columns, self._pivots, x)
            substitute_backward(self._columns, self._pivots, x)
            length = float(np.linalg.norm(x))
        return length

    def solve(self, vectors: Floats) -> Floats:
        """G⁻¹ · vectors. They are by position, and the result is in the factor's order."""
        x = np.ascontiguousarray(vectors[self._order])
        x *= self._scales[:, None]
        substitute_forward(self._columns, self._pivots, x)
        return x

    def solve_transposed(self, vectors: Floats) -> Floats:
        """G⁻ᵀ · vectors, from the factor's order to positions."""
        x = np.array(vectors, order="C")
        substitute_backward(self._columns, self._pivots, x)
        x *= self._scales[:, None]
        placed = np.empty_like(x)
        placed[self._order] = x
        return placed


@kernel
def _factor(
    matrix: tuple[Ints, Ints, Floats], scales: Floats, columns: Columns, pivots: Floats
) -> bool:
    """Left-looking. `pivots` start as 1, and hold the diagonal that is left until their turn.

    A column may take twice its share of the room that is left, and keeps its largest entries.
    """
    (given_starts, given_rows, given), (starts, rows, values) = matrix, columns
    size = len(pivots)
    waiting, following = np.full(size, -1, np.int32), np.empty(size, np.int32)
    reached, x = np.empty(size, np.int64), np.zeros(size)
    found, seen = np.empty(size, np.int32), np.full(size, -1, np.int32)
    for col in range(size):
        count = 0
        for at in range(given_starts[col], given_starts[col + 1]):
            row = given_rows[at]
            x[row], seen[row], found[count] = given[at] * scales[col] * scales[row], col, row
            count += 1
        other = waiting[col]
        while other >= 0:
            first, later = reached[other], following[other]
            for at in range(first + 1, starts[other + 1]):
                if seen[rows[at]] != col:
                    x[rows[at]], seen[rows[at]], found[count] = 0, col, rows[at]
                    count += 1
                x[rows[at]] -= values[first] * values[at]
            if first + 1 < starts[other + 1]:
                reached[other] += 1
                following[other], waiting[rows[first + 1]] = waiting[rows[first + 1]], other
            other = later

        own, end = pivots[col], starts[col]
        room = len(rows) - end
        kept = _keep_largest(found[:count], x, pivots, col, min(2 * room // (size - col), room))
        if not (own > 0 and pivots[col] > 0):
            return False
        pivots[col] = np.sqrt(pivots[col])
        for row in found[:kept]:
            rows[end], values[end] = row, x[row] / pivots[col]
            pivots[row] -= values[end] ** 2
            end += 1
        starts[col + 1], reached[col] = end, starts[col]
        if kept:
            following[col], waiting[found[0]] = waiting[found[0]], col
    return True


@kernel
def _keep_largest(found: Ints, x: Floats, diagonal: Floats, col: int, most: int) -> int:
    """Moves the rows that stay to the front, ascending, and makes up for the others."""
    own, least, kept = diagonal[col], _NEGLIGIBLE**2 * diagonal[col], 0
    while True:
        count = 0
        for row in found:
            count += x[row] ** 2 > least * abs(diagonal[row])
        if count <= most or not 0 < least < 1e300:
            break
        least *= 2
    for at in range(len(found)):
        row = found[at]
        if kept < most and x[row] ** 2 > least * abs(diagonal[row]):
            place, kept = kept, kept + 1
            while place and found[place - 1] > row:
                found[place] = found[place - 1]
                place -= 1
            found[place] = row
        else:
            ratio = np.sqrt(own / diagonal[row])
            diagonal[col] += abs(x[row]) * ratio
            diagonal[row] += abs(x[row]) / ratio
    return kept

"""The model behind `Cost.seconds`: passes times the time of a pass, plus dense work.

The figures are CPU seconds on one core with the spool in memory, good to a small factor. They
depend on the task alone, because the choice of a method decides the result.
"""

import math

from streamspec.contracts import Matrix

LOADING = 0.15  # For compiled kernels, from a warm cache.
_PER_PASS = 5e-4
_PER_ENTRY = 1e-8
_PER_ROW_ENTRY = 5e-8
_SORTING, _SORTING_PER_ENTRY = 1e-2, 3e-7
_PER_BYTE = 2e-9
_ENTRIES_PER_ROW = 10  # Where a stream does not show its entries.


def entries(matrix: Matrix) -> int:
    """With a diagonal, which a view may add."""
    if matrix.implicit:
        return matrix.rows + matrix.implicit
    return matrix.rows + (_ENTRIES_PER_ROW * matrix.rows if matrix.nnz is None else matrix.nnz)


def fold_passes(matrix: Matrix, passes: float, per_entry: float = 0.0) -> float:
    """Passes over updates or tiles. `per_entry` is the fold's own work."""
    return passes * (_PER_PASS + (_PER_ENTRY + per_entry) * entries(matrix))


def row_passes(matrix: Matrix, passes: float, per_entry: float = 0.0) -> float:
    """Passes over whole rows, with the sort that makes them."""
    sorting = _SORTING + _SORTING_PER_ENTRY * entries(matrix)
    return sorting + fold_passes(matrix, passes, _PER_ROW_ENTRY + per_entry)


def narrow_products(matrix: Matrix, passes: float, vectors: int) -> float:
    """Passes of the fold `Product`, with the vector work of a recurrence."""
    return passes * (_PER_PASS + vectors * 1e-9 * (entries(matrix) + matrix.rows))


def block_products(matrix: Matrix, passes: float, vectors: float, at_once: int) -> float:
    """So many passes for each vector, in blocks of at most `at_once`, with their vector work."""
    own = passes * vectors * (4e-10 * entries(matrix) + 2e-9 * matrix.rows)
    return own + fold_passes(matrix, passes * max(vectors / max(at_once, 1), 1))


def total_seconds(passes: float, state: int = 0) -> float:
    """The time of the `passes`, of loading their kernels, and of working through `state` bytes."""
    return LOADING + passes + _PER_BYTE * state


def product_seconds(matrix: Matrix, vectors: float) -> float:
    """One pass for a block of so many vectors."""
    if vectors < 8:
        return narrow_products(matrix, 1, int(vectors))
    return block_products(matrix, 1, vectors, int(vectors))


def step_seconds(matrix: Matrix, vectors: float, steps: int) -> float:
    """One step of a block after so many, with its share of the quadrature."""
    return product_seconds(matrix, vectors) + 4e-7 * vectors * steps


def projection_seconds(size: int, vectors: int, width: int) -> float:
    """Making a block orthogonal to a basis of so many vectors, with the rest of such a step."""
    return 3e-4 + 1e-9 * size * vectors * math.sqrt(width)


def analysis_seconds(matrix: Matrix) -> float:
    """Sorting and ordering a triangle, and counting its fill. Hubs slow the ordering down."""
    degree = entries(matrix) / max(matrix.rows, 1)
    hubs = min((matrix.longest_row or 0) / max(degree, 1) / 20, 8)
    return 2e-3 + 3e-7 * matrix.rows * (1 + min(degree / 2, 10) * (1 + hubs))


def cholesky_seconds(size: int, fill: float, squares: float, dense: int) -> float:
    """A factor with so many entries in its sparse columns, this sum of their squared lengths, and
    a dense rest of this order."""
    return 1e-7 * size + 2e-8 * fill + 4e-10 * squares + 2e-9 * dense**2 + 1e-11 * dense**3

"""What every method must agree on about a matrix's spectrum."""

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Answer, Matrix, Stat

Floats = NDArray[np.float64]

NEGLIGIBLE = 1e-6
"""The tolerance is relative to at least this much: for a log-det, per eigenvalue, and for a
density, times the norm. Else the identity, with log-det 0 and no width, could never meet it."""

ROUNDING_TOO_LARGE = "rounding error exceeds --tolerance"
NOT_POSITIVE_DEFINITE = Answer(
    status="undefined",
    reason="the matrix is not positive definite; a :SHIFT adds a multiple of the identity",
)
SINGULAR = Answer(
    status="undefined",
    reason="the matrix is singular, at least to working precision; try a shift, as in logdet:1",
)


def live_size(matrix: Matrix) -> int:
    """How many eigenvalues or singular values the rows and columns in use have."""
    return min(len(matrix.row_ids), len(matrix.col_ids))


def padding(matrix: Matrix) -> int:
    """How many more there are, all 0, for the empty rows and columns that were declared."""
    return min(matrix.rows, matrix.cols) - live_size(matrix)


def shift_of(stat: Stat) -> float:
    return stat.arguments[0] if stat.arguments else 0.0


def known_undefined(stat: Stat, matrix: Matrix) -> Answer | None:
    """The answer, if the statistic can be seen to have no value without a pass."""
    if stat.name == "density" and min(matrix.rows, matrix.cols) == 0:
        return Answer(status="undefined", reason="the matrix has no rows")
    if stat.name in ("logdet", "trace-inverse", "estrada"):
        if not matrix.symmetric:
            return Answer(status="undefined", reason="the matrix is not symmetric")
        if stat.name != "estrada" and matrix.singular and shift_of(stat) <= 0:
            return SINGULAR if shift_of(stat) == 0 else NOT_POSITIVE_DEFINITE
    return None

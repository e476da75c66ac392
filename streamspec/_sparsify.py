"""A job that keeps the matrix which the statistic `sparsifier` describes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from streamspec._errors import InputError, StreamspecError
from streamspec._estimate import Status
from streamspec._options import Options

if TYPE_CHECKING:
    from streamspec.contracts import Batch, Matrix

_DEFAULT_ERROR = 0.1
_TOLERANCE = 0.03  # The measured error need not be known as well as a statistic.


@dataclass(frozen=True, kw_only=True)
class Sparsifier:
    """A sparse matrix, and how far it is from the view. docs/sparsify.md explains each field."""

    array: Any
    row_ids: Any
    col_ids: Any
    matrix: str
    method: str
    seed: int
    status: Status
    reason: str | None
    rows: int
    cols: int
    nnz: int | None
    kept: int
    numerical_sparsity: float
    error: float
    error_bound: float | None
    confidence: float
    passes: int

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain values, without the arrays."""
        return {"v": 1} | {field.name: getattr(self, field.name) for field in fields(self)[3:]}


def sparsified(
    source: object,
    options: Options,
    budget: int | None,
    error: float | None,
    progress: Callable[[str], None] = lambda activity: None,
) -> Sparsifier:
    # Imported late, so that `import streamspec` and `--help` load no numerical library.
    from streamspec._job import run_job
    from streamspec.contracts import Stat

    if budget is not None and not (isinstance(budget, Integral) and 1 <= budget < 2**63):
        raise InputError(f"--budget must be a whole number of entries from 1 up, not {budget!r}.")
    if error is not None and not (isinstance(error, Real) and 0 < error < 1):
        raise InputError(f"--error must lie between 0 and 1, and {error!r} does not.")
    goal = float(error or (0 if budget else _DEFAULT_ERROR)), float(budget or math.inf)
    received: list[tuple[Matrix, Batch]] = []
    stats: list[Any] = [Stat("sparsifier", "sparsifier", goal, received.append)]
    options = replace(
        options, stats=[*stats, "numerical-sparsity"], tolerance=_TOLERANCE, until_end=True
    )
    found, sparsity = run_job(source, options, [], progress)
    if found.value is None or sparsity.value is None:
        raise StreamspecError(f"No sparsifier was made: {found.reason or sparsity.reason}.")
    [(matrix, entries)] = received
    shared = "matrix", "method", "seed", "status", "reason", "nnz", "confidence", "passes"
    return Sparsifier(
        **_numbered(matrix, entries),
        **{name: getattr(found, name) for name in shared},
        rows=matrix.rows,
        cols=matrix.cols,
        kept=len(entries),
        numerical_sparsity=sparsity.value,
        error=found.value,
        error_bound=found.high,
    )


def _numbered(matrix: "Matrix", entries: "Batch") -> dict[str, Any]:
    """Ids that fit the shape are indices. Any others are numbered in ascending order."""
    from scipy import sparse

    row_ids, col_ids, shape = matrix.row_ids, matrix.col_ids, (matrix.rows, matrix.cols)
    indices = (row_ids < shape[0]).all() and (col_ids < shape[1]).all()
    places = entries.src, entries.dst
    if indices:
        places = row_ids[entries.src].astype(int), col_ids[entries.dst].astype(int)
    array = sparse.coo_array((entries.weight, places), shape=shape)
    array.sum_duplicates()  # There are none, but this sorts the entries.
    labels = {"row_ids": row_ids, "col_ids": col_ids}
    return {"array": array, **(dict.fromkeys(labels) if indices else labels)}

"""Which floating point a run uses, and how far its rounding may move an eigenvalue."""

import math

import numpy as np

from streamspec.contracts import Matrix, Stat, Task
from streamspec_operators._lanczos.problems import condition_bound
from streamspec_operators._spectrum import live_size

Precision = type[np.float32] | type[np.float64]
LARGE = 1 << 17  # From this many nodes on, blocks leave the cache and few probes are needed.
_SINGLE, _DOUBLE = (float(np.finfo(kind).eps) for kind in (np.float32, np.float64))


def precisions(task: Task) -> list[Precision]:
    """Single precision halves the memory and the time. Where its rounding then proves too large
    for a statistic, that one is run again in double."""
    conditioned = all(
        condition_bound(stat, task.matrix) < 1e3 and stat.name != "function" for stat in task.stats
    )
    fine = _SINGLE * _drift_at_hubs(task) <= task.tolerance / 100
    if live_size(task.matrix) >= LARGE and task.tolerance >= 1e-4 and conditioned and fine:
        return [np.float32, np.float64]
    return [np.float64]


def roundoff(task: Task, operand: Matrix, precision: Precision, steps: int) -> float:
    """Relative to the norm: for the products, the steps, and the inner products in double."""
    products = 16 + 2 * operand.roundoff + _drift_at_hubs(task)
    inner = math.sqrt(max(len(operand.row_ids), len(operand.col_ids))) / 2
    return float(np.finfo(precision).eps) * (products + 2 * steps) + _DOUBLE * inner


def _drift_at_hubs(task: Task) -> float:
    """A hub's row may sum equal terms, whose errors add up and do not average out. That moves only
    the hubs' own eigenvalues, so it counts only if a few eigenvalues can carry a statistic."""
    matrix = task.matrix
    if all(_of_the_bulk(stat, matrix) for stat in task.stats):
        return 0.0
    if matrix.symmetric and matrix.longest_row is not None:
        return matrix.longest_row / 2
    return min(matrix.roundoff**2, max(len(matrix.row_ids), len(matrix.col_ids))) / 2


def _of_the_bulk(stat: Stat, matrix: Matrix) -> bool:
    low_power = stat.name == "schatten" and stat.arguments[0] <= 8
    mild = low_power or stat.name in ("entropy", "svd-entropy", "estrada")
    return stat.name in ("logdet", "density") or (mild and matrix.view == "normalized-laplacian")

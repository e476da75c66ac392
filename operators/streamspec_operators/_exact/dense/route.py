"""One pass fills the dense matrix, and a table gives each statistic its formula."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from streamspec.contracts import Answer, Batch, Cost, Fold, Layout, Passes, Stat, Task
from streamspec_operators._exact.dense.determinants import logdet, pseudo_logdet, trace_inverse
from streamspec_operators._exact.dense.ends import extreme
from streamspec_operators._exact.dense.spectrum import DenseSpectrum
from streamspec_operators._exact.triangles import asymmetry_error
from streamspec_operators._known_spectrum import KnownSpectrum
from streamspec_operators._spectrum import EPSILON, NOT_SEMIDEFINITE, Floats, masses_of
from streamspec_operators._statistics import DEFINITIONS, definition_of, definitions
from streamspec_operators._statistics.definitions import Definition
from streamspec_operators._statistics.user_function import UserFunction
from streamspec_operators._timing import LOADING


class DenseMatrix(Fold):
    layout = Layout.TILES
    concurrent = True

    def __init__(self, rows: int, cols: int) -> None:
        self._entries = np.zeros((rows, cols))

    def update(self, batch: Batch) -> None:
        flat = batch.src.astype(np.int64) * self._entries.shape[1] + batch.dst
        np.add.at(self._entries.reshape(-1), flat, batch.weight)

    def merge(self, other: Self) -> None:
        self._entries += other._entries

    def result(self) -> Floats:
        return self._entries


@np.errstate(over="ignore", invalid="ignore")  # The core reports a value that overflows.
def _triangles(dense: DenseSpectrum, definition: definitions.Triangles) -> Answer:
    edges = -dense.entries if dense.matrix.view.laplacian else dense.entries.copy()
    np.fill_diagonal(edges, 0)
    if dense.matrix.scales is not None:
        roots = np.sqrt(masses_of(dense.matrix))
        for row, root in zip(edges, roots, strict=True):
            row[:] = definition.whole_if_rounded(row * root * roots)
    paths = edges @ edges
    value = size = float(np.vdot(edges, paths)) / 6
    gradient = float(np.linalg.norm(paths))
    if edges.min(initial=0) < 0:
        np.abs(edges, out=edges)
        size = float(np.vdot(edges, np.matmul(edges, edges, out=paths))) / 6
    error = asymmetry_error(dense.matrix, dense.skew, gradient, size)
    error += 4 * EPSILON * (8 + dense.matrix.roundoff + dense.matrix.drift + len(edges)) * size
    return definition.judged(value, error, size, dense.tolerance)


_Formula = Callable[[DenseSpectrum, Any], Answer]


def _of_values(formula: Callable[[KnownSpectrum, Any], Answer]) -> _Formula:
    return lambda dense, definition: dense.of_values(formula, definition)


FORMULAS: dict[type[Definition], _Formula] = {
    definitions.AlgebraicConnectivity: extreme,
    definitions.BottomEigenvalues: extreme,
    definitions.Density: DenseSpectrum.density,
    definitions.EffectiveRank: _of_values(KnownSpectrum.entropy),
    definitions.Eigencount: DenseSpectrum.eigencount,
    definitions.Entropy: _of_values(KnownSpectrum.entropy),
    definitions.Estrada: _of_values(KnownSpectrum.exponential),
    definitions.HeatTrace: _of_values(KnownSpectrum.exponential),
    definitions.KyFan: _of_values(KnownSpectrum.ky_fan),
    definitions.LogEstrada: _of_values(KnownSpectrum.exponential),
    definitions.Logdet: logdet,
    definitions.PseudoLogdet: pseudo_logdet,
    definitions.Schatten: DenseSpectrum.schatten,
    definitions.StableRank: _of_values(KnownSpectrum.stable_rank),
    definitions.SvdEntropy: _of_values(KnownSpectrum.entropy),
    definitions.TopEigenvalues: extreme,
    definitions.TraceInverse: trace_inverse,
    definitions.Triangles: _triangles,
    UserFunction: _of_values(KnownSpectrum.user_function),
}


def dense_cost(task: Task) -> Cost:
    rows, cols = len(task.matrix.row_ids), len(task.matrix.col_ids)
    flops = rows * cols * min(rows, cols) * (1 if task.matrix.symmetric else 3)
    # An eigenvector takes a second reduction of the matrix.
    flops *= 1 + any(DEFINITIONS[stat.name].names_nodes for stat in task.stats)
    seconds = 7e-11 * (flops + 4 * rows * task.matrix.implicit)
    if any(stat.resolves_eigenvalues for stat in task.stats):
        seconds /= 4  # Random probes blur single eigenvalues, so having them all is worth a wait.
    else:
        # The other routes are charged for loading their kernels, which a warm process has done.
        seconds += min(seconds, 0.6 * LOADING)
    # The matrix, LAPACK's copy, and the scaled one for a badly scaled log-det.
    return Cost(memory=3 * 8 * rows * cols, passes=1, seconds=seconds)


def by_dense_matrix(task: Task) -> Passes[dict[Stat, Answer]]:
    dense = yield DenseMatrix(len(task.matrix.row_ids), len(task.matrix.col_ids))
    solved = DenseSpectrum(dense, task)
    return {stat: _answer(solved, definition_of(stat)) for stat in task.stats}


def _answer(dense: DenseSpectrum, definition: Definition) -> Answer:
    if undefined := definition.undefined_on(dense.matrix):
        return undefined
    if definition.needs_semidefinite and dense.known.has_negative_value:
        return NOT_SEMIDEFINITE
    return FORMULAS[type(definition)](dense, definition)

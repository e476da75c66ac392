"""The density of a Laplacian with its hubs set apart.

Each hub has an eigenvalue near its degree, and the steps that resolve the bulk grow as the root of
the largest. Taking a hub's row and column off the diagonal changes the matrix by one with the two
eigenvalues ± the length of that row. So all eigenvalues together move by at most twice that length
(Lidskii 1950), which for d edges of weight 1 is only 2√d.
"""

import math
from dataclasses import replace
from typing import Self, cast

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Answer, Batch, Fold, Layout, Matrix, OwnRows, Passes, Task
from streamspec_operators._krylov.blocks import Ids, VectorBlock
from streamspec_operators._krylov.quadrature import QuadratureRule
from streamspec_operators._lanczos.density import DensityEstimator
from streamspec_operators._lanczos.operand import Hubs, LanczosOperand
from streamspec_operators._spectrum import (
    EPSILON,
    Floats,
    by_node,
    density_scale,
    over_nodes,
    unit_of,
)
from streamspec_operators._timing import entries

_SHARE = 0.25  # Of the tolerance.
_LEAST_GAIN = 4  # In the width of the spectrum.
_LEAST_HUB = 64  # Its entries over those of the mean row.
_MOST_POINTS = 512


def may_have_hubs(task: Task) -> bool:
    """Single eigenvalues would move too far, so only a density as a whole gains."""
    matrix = task.matrix
    if not matrix.view.laplacian or matrix.view.normalized or not matrix.entries_once:
        return False
    long = (matrix.longest_row or 0) * matrix.rows >= _LEAST_HUB * entries(matrix)
    return long and not any(stat.resolves_eigenvalues for stat in task.stats)


def find_hubs(task: Task) -> Passes[Hubs | None]:
    """In one pass: the nodes of highest degree, as many as a share of the tolerance allows."""
    matrix, size = task.matrix, len(task.matrix.row_ids)
    if shards := matrix.shards:
        yield ()
        ids = by_node(matrix, getattr, shards.own_rows, "row_ids")
        sums = by_node(matrix, _sums_by_products, shards.own_rows, unit_of(matrix))
    else:
        ids, sums = cast(Floats, matrix.row_ids), (yield _DegreesAndSquares(matrix))
    # The eigenvalues spread at least as far as the diagonal does.
    levels, sizes = map(np.concatenate, zip(*over_nodes(matrix, _histogram, sums), strict=True))
    bulk = density_scale(matrix, levels, sizes, float(np.ptp(levels)))
    parts = over_nodes(matrix, _beyond, ids, sums, bulk / 2)
    nodes, degrees, squares = map(np.concatenate, zip(*parts, strict=True))
    order = np.lexsort((nodes, -degrees))[: np.count_nonzero(degrees > bulk / 2) + 1]
    moved = 2 * unit_of(matrix) * np.sqrt(squares[order[:-1]]).cumsum()
    count = int(np.searchsorted(moved, _SHARE * task.tolerance * bulk * size))
    own, next_degree = degrees[order[:count]], float(degrees[order[count]])
    if not (count and 0 < _LEAST_GAIN * next_degree <= own[0]):
        return None
    step = max(task.tolerance, math.log(own[0] / own[-1]) / _MOST_POINTS)
    _, cells, counts = np.unique(np.log(own[0] / own) // step, False, True, True)
    points = np.bincount(cells, own) / counts
    total = float(moved[count - 1] + np.abs(own - points[cells]).sum())
    positions = by_node(matrix, _positions_of, ids, nodes[order[:count]])
    return Hubs(positions, points, counts.astype(float), total, next_degree)


def _sums_by_products(rows: OwnRows, unit: float) -> Floats:
    """As `_DegreesAndSquares`. The squares are raised by what the subtraction may have lost."""
    squared, degrees = rows.squared(), rows.diagonal
    assert squared is not None
    assert degrees is not None
    whole = squared.times(np.ones((len(degrees), 1)))[:, 0]
    return np.stack([degrees, (whole * (1 + 4 * EPSILON) - degrees**2) / unit**2])


def _histogram(sums: Floats) -> tuple[Floats, Floats]:
    """The degrees to eight bits, and how many nodes have each."""
    mantissas, exponents = np.frexp(sums[0])
    levels, counts = np.unique(
        np.ldexp(np.rint(256 * mantissas), exponents - 8), False, False, True
    )
    return levels, counts.astype(float)


def _beyond(ids: Ids, sums: Floats, degree: float) -> tuple[Ids, Floats, Floats]:
    """The nodes above this degree and one of the next highest, with their sums."""
    chosen = sums[0] > degree
    if not chosen.all():
        chosen[np.where(chosen, -np.inf, sums[0]).argmax()] = True
    return ids[chosen], sums[0, chosen], sums[1, chosen]


def _positions_of(ids: Ids, hubs: Ids) -> NDArray[np.intp]:
    return np.intersect1d(ids, hubs, assume_unique=True, return_indices=True)[1]


class _DegreesAndSquares(Fold):
    """The diagonal, and the sum of the squares of the rest of each row over unit²."""

    layout = Layout.TILES
    concurrent = True

    def __init__(self, matrix: Matrix) -> None:
        self._unit, self._sums = unit_of(matrix), np.zeros((2, len(matrix.row_ids)))

    def update(self, batch: Batch) -> None:
        loops = batch.src == batch.dst
        np.add.at(self._sums[0], batch.src[loops], batch.weight[loops])
        np.add.at(self._sums[1], batch.src, np.where(loops, 0, batch.weight / self._unit) ** 2)

    def merge(self, other: Self) -> None:
        self._sums += other._sums

    def result(self) -> Floats:
        return self._sums


class WithoutHubs(LanczosOperand):
    """The Laplacian on the other nodes. Gershgorin's discs bound it by twice their degrees."""

    def __init__(self, matrix: Matrix, hubs: Hubs) -> None:
        super().__init__(replace(matrix, bounds=(0.0, 2.001 * hubs.next_degree)))
        self._positions = hubs.positions
        self.dimension -= int(hubs.counts.sum())
        self.traces = np.array([float(self.dimension)])

    def prepare(self, probes: VectorBlock) -> Floats:
        self.confine(probes)
        squares = probes.dots(probes)
        probes.scale(np.where(squares > 0, squares, 1) ** -0.5)
        return squares

    def confine(self, block: VectorBlock) -> None:
        block.clear_nodes(self._positions)


class DensityBesideHubs(DensityEstimator):
    def __init__(self, matrix: Matrix, tolerance: float, hubs: Hubs) -> None:
        super().__init__(matrix, tolerance)
        self._hubs = hubs

    def width_of(self, gauss: QuadratureRule) -> float:
        return float(self._hubs.points.max() / self.unit - gauss.nodes.min())

    def padded(self, points: Floats, masses: Floats, bound: float) -> tuple[Answer, float]:
        hubs = self._hubs
        masses = np.append(masses * (self.size - hubs.counts.sum()) / masses.sum(), hubs.counts)
        order = np.argsort(points := np.append(points, hubs.points / self.unit))
        bound += hubs.moved / self.unit / self.size
        return super().padded(points[order], masses[order], bound)

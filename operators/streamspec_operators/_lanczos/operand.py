"""The matrix that Lanczos multiplies by: the view, or a better conditioned one made from it."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Self

import numpy as np

from streamspec.contracts import Batch, Fold, Layout, LinearMap, Matrix, Passes, Task, kernel
from streamspec_operators._components import Components
from streamspec_operators._krylov.blocks import NullSpace, VectorBlock
from streamspec_operators._krylov.recurrence import Operand
from streamspec_operators._lanczos.connectivity import EdgeWeights, Positions
from streamspec_operators._lanczos.poles import LogdetOffset
from streamspec_operators._lanczos.weak_links import RegularizedGraph, regularize
from streamspec_operators._spectrum import (
    Floats,
    by_node,
    live_size,
    masses_of,
    over_nodes,
    padding,
    unit_of,
)

_MOST_ROUNDOFF = 1e4  # Beyond it updates have cancelled, and small entries may be all error.


class LanczosOperand(Operand):
    """The view M itself; or, with `scales` S, S·M·S without its diagonal and its entries between
    `clusters`, plus the projector on `null`. Either way, `matrix` describes the result."""

    def __init__(
        self,
        matrix: Matrix,
        scales: Floats | None = None,
        null: NullSpace | None = None,
        clusters: Positions | None = None,
    ) -> None:
        super().__init__(matrix)
        self._reweight = None if scales is None else OffDiagonal(scales, clusters)
        self._null = null
        self.is_view = scales is None
        self.traces: Floats | None = None
        """Of the powers 0 and 1 of operand / unit, and 2 if known. The first pass finds them."""

    def multiply(
        self, source: VectorBlock, target: VectorBlock, factor: float, layout: Layout
    ) -> Passes[None]:
        product = self._on_own_entries(target.product(source, factor, layout))
        if self.traces is None:
            traces = self._on_own_entries(LowTraces(self.matrix, layout))
            _, found = yield product, traces
            self.traces = self._known_traces(*found)
        else:
            yield product
        if self._null:
            target.add_projection(self._null, source, factor)

    def _on_own_entries(self, fold: Fold) -> Fold:
        return Reweighted(fold, self._reweight) if self._reweight else fold

    def _known_traces(self, trace: float, squares: float) -> Floats:
        matrix, unit = self.matrix, unit_of(self.matrix)
        if self._null:  # The projector moves eigenvalues from -1 to 0.
            nullity = len(self._null.starts) - 1
            trace, squares = trace + nullity / unit, squares - nullity / unit**2
        known = [live_size(matrix), trace if matrix.symmetric else 0.0, squares]
        if np.isnan(known[1]):  # An implicit matrix may not know its diagonal.
            return np.array(known[:1], float)
        return np.array(known if matrix.entries_once else known[:2])


class LowTraces(Fold):
    """tr A, and the sum of the squared entries, which is right only if each entry comes once."""

    def __init__(self, matrix: Matrix, layout: Layout) -> None:
        self._factor, self.layout, self._sums = 1 / unit_of(matrix), layout, np.zeros(2)
        self._implicit = bool(matrix.implicit)

    def update(self, batch: Batch) -> None:
        weights = batch.weight * self._factor
        self._sums += weights[batch.src == batch.dst].sum(), np.einsum("i,i", weights, weights)

    def update_by_products(self, matrix: LinearMap) -> bool:
        if (squared := matrix.squared()) is None and not self._implicit:
            return False
        diagonal = matrix.diagonal
        self._sums[0] = np.nan if diagonal is None else (diagonal * self._factor).sum()
        if squared is not None:
            self._sums[1] = squared.times(np.ones((matrix.shape[1], 1))).sum() * self._factor**2
        return True

    def merge(self, other: Self) -> None:
        self._sums += other._sums

    def result(self) -> Floats:
        return self._sums


class Diagonal(Fold):
    """Of a symmetric view. None for an implicit matrix that does not know it."""

    layout = Layout.TILES
    concurrent = True

    def __init__(self, matrix: Matrix) -> None:
        self._diagonal = np.zeros(len(matrix.row_ids))
        self._known = True

    def update_by_products(self, matrix: LinearMap) -> bool:
        self._known = matrix.diagonal is not None
        self._diagonal += 0.0 if matrix.diagonal is None else matrix.diagonal
        return True

    def update(self, batch: Batch) -> None:
        loops = batch[batch.src == batch.dst]
        np.add.at(self._diagonal, loops.src, loops.weight)

    def merge(self, other: Self) -> None:
        self._diagonal += other._diagonal
        self._known &= other._known

    def result(self) -> Floats | None:
        return self._diagonal if self._known else None


def find_diagonal(matrix: Matrix) -> Passes[Floats | None]:
    """In one pass. On shards it stays there, for `by_node` and `over_nodes`."""
    if matrix.shards is None:
        diagonal: Floats | None = yield Diagonal(matrix)
        return diagonal
    yield ()
    return by_node(matrix, getattr, matrix.shards.own_rows, "diagonal")


def least_on_diagonal(matrix: Matrix) -> Passes[Floats | None]:
    """The least size that is not 0, in each part of the diagonal."""
    if (diagonal := (yield from find_diagonal(matrix))) is None:
        return None
    return np.array(
        over_nodes(matrix, lambda own: abs(own[own != 0]).min(initial=np.inf), diagonal)
    )


def ends_of(matrix: Matrix, values: Floats) -> tuple[float, float]:
    """The least and the largest of an array by position."""
    parts = over_nodes(
        matrix, lambda own: (own.min(initial=np.inf), own.max(initial=-np.inf)), values
    )
    lows, highs = np.transpose(parts)
    return float(lows.min()), float(highs.max())


class Reweighted(Fold):
    """Another fold, fed with other weights."""

    def __init__(self, fold: Fold, reweight: "OffDiagonal") -> None:
        self._fold, self._reweight = fold, reweight
        self.layout, self.concurrent = fold.layout, fold.concurrent

    def update(self, batch: Batch) -> None:
        self._fold.update(self._reweight(batch))

    def update_by_products(self, matrix: LinearMap) -> bool:
        if matrix.diagonal is None or self._reweight.clusters is not None:
            return False
        scaled = _OffDiagonalMap(matrix, matrix.diagonal, self._reweight.scales)
        return self._fold.update_by_products(scaled)

    def spawn(self) -> Self:
        return type(self)(self._fold.spawn(), self._reweight)

    def merge(self, other: Self) -> None:
        self._fold.merge(other._fold)

    def result(self) -> object:
        return self._fold.result()


@dataclass(frozen=True)
class OffDiagonal:
    """Maps entries of M to those of S·M·S, without the diagonal and those between clusters."""

    scales: Floats
    clusters: Positions | None

    def __call__(self, batch: Batch) -> Batch:
        weights = np.empty(len(batch))
        _scale_entries(batch.src, batch.dst, batch.weight, self.scales, weights)
        if self.clusters is not None:
            weights[self.clusters[batch.src] != self.clusters[batch.dst]] = 0
        return Batch(batch.src, batch.dst, weights)


class _OffDiagonalMap(LinearMap):
    """S·M·S without its diagonal, for a symmetric M."""

    def __init__(self, matrix: LinearMap, diagonal: Floats, scales: Floats) -> None:
        self._matrix, self._own, self._scales = matrix, diagonal[:, None], scales[:, None]
        self.shape, self.diagonal = matrix.shape, np.zeros(len(scales))

    def times(self, vectors: Floats, *, transposed: bool = False) -> Floats:
        scaled = self._scales * vectors
        return self._scales * (self._matrix.times(scaled) - self._own * scaled)

    def squared(self) -> LinearMap | None:
        squared, own, scales = self._matrix.squared(), self._own[:, 0], self._scales[:, 0]
        return squared and _OffDiagonalMap(squared, own**2, scales**2)

    @property
    def _columns_at_once(self) -> int:
        return self._matrix._columns_at_once


@kernel
def _scale_entries(
    rows: Positions, cols: Positions, weights: Floats, scales: Floats, scaled: Floats
) -> None:
    for entry in range(len(rows)):
        row, col = rows[entry], cols[entry]
        scaled[entry] = weights[entry] * scales[row] * scales[col] if row != col else 0.0


class StructureNeed(IntEnum):
    """What a statistic gains by knowing before its first step. Each includes those before it."""

    NOTHING = 0
    DIAGONAL = 1
    SIGNS = 2
    COMPONENTS = 3


@dataclass(frozen=True)
class Hubs:
    """The nodes of highest degree, which the density of a Laplacian sets apart."""

    positions: Any
    """A result of `by_node`."""
    points: Floats
    """Their degrees, with close ones merged."""
    counts: Floats
    moved: float
    """A bound on how far setting them apart and merging move the eigenvalues in all."""
    next_degree: float
    """The largest of the other nodes."""


@dataclass(frozen=True)
class Structure:
    """What the passes before the first step found, from which other operands are made."""

    diagonal: Floats | None = None
    graph: RegularizedGraph | None = None
    hubs: Hubs | None = None
    weakest_link: float = float(np.finfo(float).tiny)
    """Of a Laplacian: about the eigenvalue that its lightest edge would make as a bridge."""
    passes: int = 0
    weights_are_positive: bool = False
    """Whether the graph is known to have no negative weight."""
    least_diagonal: float = np.inf

    @staticmethod
    def of(matrix: Matrix, diagonal: Floats | None, *, positive: bool = False) -> "Structure":
        least = np.inf if diagonal is None else ends_of(matrix, diagonal)[0]
        return Structure(diagonal, passes=1, weights_are_positive=positive, least_diagonal=least)


def find_structure(need: StructureNeed, task: Task, resolution: float) -> Passes[Structure]:
    """One pass, if there is a need and a pass to spare; more for weak links."""
    matrix = task.matrix
    if need is StructureNeed.NOTHING or task.max_passes <= 2:
        return Structure()
    if need is StructureNeed.DIAGONAL:
        return Structure.of(matrix, (yield from find_diagonal(matrix)))
    if need is StructureNeed.SIGNS:
        diagonal, weights = yield Diagonal(matrix), EdgeWeights(matrix)
        return Structure.of(matrix, diagonal, positive=not weights.signed)
    diagonal, null, weights = yield Diagonal(matrix), Components(matrix), EdgeWeights(matrix)
    found = Structure.of(matrix, diagonal, positive=not weights.signed)
    if null is None:
        return replace(found, weakest_link=weights.least / masses_of(matrix).sum())
    graph = yield from regularize(RegularizedGraph(diagonal, null), weights, resolution, task)
    return replace(found, graph=graph, passes=1 + graph.passes)


def jacobi_scaled(
    matrix: Matrix, diagonal: Floats, shift: float
) -> tuple[LanczosOperand, LogdetOffset] | None:
    """log det A = Σ log dᵢ + log det D^-½ A D^-½, for A = M + shift·I with a positive `diagonal`.

    The operand is that scaled matrix less the identity. None if it would gain little or be inexact.
    """
    least, largest = ends_of(matrix, diagonal)
    roundoff = matrix.roundoff * max(1, abs(shift) / least)
    if largest < 2 * least or roundoff > _MOST_ROUNDOFF:
        return None
    # If A is positive definite, the scaled entries are below 1 in size, and the norm is below n.
    low, high = (bound + shift for bound in matrix.bounds)
    plain_laplacian = matrix.view.laplacian and not matrix.view.normalized
    most = 2.0 if plain_laplacian and shift >= 0 else len(matrix.row_ids)
    floor = low / largest if low >= 0 else max(low / least, -most)
    scaled = _hollow(matrix, (floor - 1, min(high / least, most) - 1), roundoff)
    scaled = replace(scaled, asymmetry=min(matrix.asymmetry / least, matrix.relative_asymmetry))
    parts = over_nodes(matrix, lambda own: LogdetOffset.of(np.log(own)), diagonal)
    offset = sum(parts, LogdetOffset())
    if padding(matrix):
        offset += LogdetOffset.of(np.log([shift]), padding(matrix))
    return LanczosOperand(scaled, by_node(matrix, pow, diagonal, -0.5)), offset


def hollow_adjacency(matrix: Matrix) -> LanczosOperand:
    """The graph's adjacency matrix without loops. From a Laplacian it has the opposite sign."""
    roots, width = np.ones(len(matrix.row_ids)), matrix.bounds[1] - matrix.bounds[0]
    if matrix.scales is not None:
        np.divide(1, matrix.scales, roots, where=matrix.scales > 0)
    norm = width * roots.max() ** 2
    return LanczosOperand(_hollow(matrix, (-norm, norm), matrix.roundoff), roots)


def without_null_space(
    matrix: Matrix, graph: RegularizedGraph
) -> tuple[LanczosOperand, LogdetOffset]:
    """With N = D^-½ L D^-½, and u and v = D^½ u the null vectors of L and N on each component,
    pdet L = det(N + projector on the v) · Π dᵢ · Π ‖u‖² / ‖v‖². A lone node counts as 1."""
    linked, null = graph.diagonal > 0, graph.null
    diagonal = np.where(linked, graph.diagonal, 1.0)
    nodes = linked[null.nodes]
    starts = np.unique(np.append(0, nodes.cumsum())[null.starts])
    null = NullSpace(null.nodes[nodes], null.values[nodes], starts)
    if matrix.scales is not None:
        null = null.scaled(1 / np.where(linked, matrix.scales, 1.0))
    scaled = null.scaled(np.sqrt(diagonal))
    ratios = (np.log(null.squared_norms) - np.log(scaled.squared_norms)).sum()
    logs = LogdetOffset.of(np.log(diagonal))
    # The ratios take away about one log dᵢ of each component.
    offset = LogdetOffset(logs.positive + min(ratios, 0), logs.negative - max(ratios, 0))
    hollow = _hollow(matrix, (graph.floor - 1, 1.0), matrix.roundoff)
    return LanczosOperand(hollow, diagonal**-0.5, scaled, graph.clusters), offset + graph.offset


def _hollow(matrix: Matrix, bounds: tuple[float, float], roundoff: float) -> Matrix:
    """The description of a scaled operand without a diagonal, on the nodes in use."""
    size = len(matrix.row_ids)
    return replace(matrix, rows=size, cols=size, bounds=bounds, roundoff=roundoff + 2)

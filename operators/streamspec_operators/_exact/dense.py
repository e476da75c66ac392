"""The dense matrix in one pass, then LAPACK. The interval is for rounding alone."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy  # Its subpackages load on first use, which few jobs come to.

from streamspec.contracts import Answer, Batch, Cost, Fold, Layout, Passes, Stat, Task
from streamspec_operators._components import Components
from streamspec_operators._extremes import WEAK_LINK, SpectrumEdge, nodes_of_zero
from streamspec_operators._factorizations import (
    CholeskyResults,
    by_cholesky,
    kirchhoff_pseudo_logdet,
    unit_diagonal,
    unscaled_pseudo_logdet,
)
from streamspec_operators._known_spectrum import KnownSpectrum
from streamspec_operators._krylov.blocks import NullSpace
from streamspec_operators._spectrum import (
    EPSILON,
    GAP,
    HIDDEN_BY_SCALE,
    LEAST_NORMAL,
    LEAST_SUBNORMAL,
    MOST_DENSITY_POINTS,
    NEGLIGIBLE,
    NO_GAP,
    NOT_POSITIVE_DEFINITE,
    NOT_SEMIDEFINITE,
    ROUNDING_TOO_LARGE,
    SINGULAR,
    UNDERFLOW,
    Floats,
    Nodes,
    density_edges,
    density_scale,
    has_tiny_rows,
    heaviest_nodes,
    lacks_scales,
    masses_of,
    padding,
    skew_of,
)
from streamspec_operators._statistics import DEFINITIONS, definition_of, definitions
from streamspec_operators._statistics.definitions import Definition

_ROWS_AT_ONCE = 64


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


class DenseSpectrum:
    """The spectrum of a dense matrix, and the statistics that need more than its values."""

    def __init__(self, dense: Floats, task: Task) -> None:
        self._skew, self._scaled_skew = skew_of(task.matrix), 0.0
        self._dense, self._matrix, self._tolerance = dense, task.matrix, task.tolerance
        self._zeros = padding(task.matrix)
        self._spectral_skew = self._skew
        self._singular_values: Floats = np.zeros(0)
        if self._skew:
            self._measure_asymmetry([definition_of(stat) for stat in task.stats])
        if task.matrix.symmetric:  # It may be so only up to rounding.
            halves = dense.T - dense  # Halving the entries themselves could erase a subnormal one.
            halves /= 2
            dense += halves

    def _measure_asymmetry(self, wanted: list[Definition]) -> None:
        """Takes what the statistics need of A itself, before it is replaced by (A + Aᵀ) / 2."""
        dense = self._dense
        if dense.diagonal().max() > 0:
            scaled = unit_diagonal(dense, _positive_diagonal(dense))
            self._scaled_skew = float(np.linalg.norm(scaled - scaled.T)) / 2
            del scaled
        if not self._matrix.nearly_symmetric:
            return
        if any(isinstance(each, definitions.Schatten) and each.p < 2 for each in wanted):
            self._singular_values = np.linalg.svd(dense, compute_uv=False).astype(float)
        if any(isinstance(each, definitions.Eigencount) for each in wanted):
            # A, and either triangle mirrored, are this close to (A + Aᵀ) / 2 in the spectral norm.
            self._spectral_skew = float(np.linalg.norm(np.tril(dense - dense.T), 2))

    def answer(self, definition: Definition) -> Answer:
        if undefined := definition.undefined_on(self._matrix):
            return undefined
        if definition.needs_semidefinite and self._spectrum.has_negative_value:
            return NOT_SEMIDEFINITE
        return FORMULAS[type(definition)](self, definition)

    def of_values(self, formula: Callable[..., Answer], definition: Definition) -> Answer:
        """`formula` is a method of KnownSpectrum."""
        spectrum = self._spectrum
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            return formula(spectrum, definition)

    def schatten(self, definition: definitions.Schatten) -> Answer:
        if definition.p >= 2 or not len(values := self._singular_values):
            return self.of_values(KnownSpectrum.schatten, definition)
        # A root would magnify the asymmetry, so A keeps its own singular values.
        own = KnownSpectrum(values, self._rounding(values), self._matrix, self._tolerance)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            return own.schatten(definition)

    def eigencount(self, definition: definitions.Eigencount) -> Answer:
        error = self._rounding(self._values) + self._spectral_skew
        return self._spectrum.eigencount(definition, error)

    def logdet(self, definition: definitions.Logdet) -> Answer:
        answer = self._logdet_by_eigenvalues(definition.shift)
        return self._or_by_cholesky(answer, definition.shift, self._logdet_by_cholesky)

    def trace_inverse(self, definition: definitions.TraceInverse) -> Answer:
        answer = self.of_values(KnownSpectrum.trace_inverse, definition)
        return self._or_by_cholesky(answer, definition.shift, self._trace_inverse_by_cholesky)

    @cached_property
    def _spectrum(self) -> KnownSpectrum:
        rounding = self._rounding(self._values) + self._skew
        return KnownSpectrum(self._values, rounding, self._matrix, self._tolerance)

    @cached_property
    def _values(self) -> Floats:
        if self._matrix.symmetric:
            return np.linalg.eigvalsh(self._dense).astype(float)
        return np.linalg.svd(self._dense, compute_uv=False)[::-1].astype(float)

    def _rounding(self, values: Floats) -> float:
        """How far rounding may move each value: LAPACK is backward stable."""
        steps = 8 + self._matrix.roundoff + math.sqrt(max(self._dense.shape))
        return 4 * EPSILON * steps * float(np.abs(values).max(initial=0))

    def pseudo_logdet(self, definition: definitions.PseudoLogdet) -> Answer:
        """Rounding may get the nullity wrong. A graph's components give it; else a gap must."""
        answer, values = self.of_values(KnownSpectrum.pseudo_logdet, definition), self._values
        rounding = self._rounding(values) + self._skew
        zeros = int(np.count_nonzero(values <= rounding))
        if self._matrix.view.laplacian:
            if zeros and zeros > self._signs.nullity:
                answer = Answer(answer.value, status="unconverged", reason=ROUNDING_TOO_LARGE)
            return answer if answer.status == "ok" else self._by_kirchhoff() or answer
        if zeros and has_tiny_rows(self._dense.diagonal(), rounding):
            answer = Answer(answer.value, status="unconverged", reason=ROUNDING_TOO_LARGE)
        elif zeros and (rescaled := self._with_fewer_zeros(zeros)):
            answer = rescaled
        elif zeros and not _has_gap(values, rounding, max(rounding / 4, self._skew)):
            answer = Answer(answer.value, status="unconverged", reason=NO_GAP)
        return self._or_by_cholesky(answer, 0.0, self._logdet_by_cholesky)

    def _with_fewer_zeros(self, zeros: int) -> Answer | None:
        """The pseudo-log-det, if the unit-diagonal matrix shows that not all `zeros` are 0.

        It has the same nullity, and there no large row hides an eigenvalue of the small ones.
        """
        diagonal = _positive_diagonal(self._dense)
        if diagonal.max() <= 0 or diagonal.max() < 4 * diagonal.min():
            return None
        scaled = unit_diagonal(self._dense, diagonal)
        np.fill_diagonal(scaled, self._dense.diagonal() > 0)
        values = np.linalg.eigvalsh(scaled).astype(float)
        skew = 3 * self._scaled_skew  # On the scale of `Matrix.asymmetry`.
        # A negative eigenvalue shows the noise of small entries that came from a cancellation.
        rounding = max(self._rounding(values) + skew, -16 * values[0])
        positive = values[values > rounding]
        if not len(positive) or (nullity := len(values) - len(positive)) >= zeros:
            return None
        if nullity and _has_gap(values, rounding, max(rounding / 4, skew)):
            value, error = unscaled_pseudo_logdet(scaled, diagonal, positive, rounding)
            if math.isfinite(error):
                answer = Answer(value, value - error, value + error)
                return self._judged(answer, error, self._sum_of_absolute_logs(value))
        value = float(np.log(self._values[zeros:]).sum())
        reason = NO_GAP if nullity else HIDDEN_BY_SCALE
        return Answer(value, status="unconverged", reason=reason)

    def _by_kirchhoff(self) -> Answer | None:
        """For a graph without negative weights: pdet L = Π (size · trees) over its components."""
        matrix, weights = self._matrix, np.triu(-self._dense, 1)
        # Updates that cancel in the dense matrix may leave a trace, which would count as a link.
        if weights.min(initial=0) < 0 or lacks_scales(matrix) or not matrix.entries_once:
            return None
        masses, components = masses_of(matrix), self._signs.nullity
        inexact = (weights > 0) & (weights < LEAST_NORMAL) & matrix.view.normalized
        if (value := kirchhoff_pseudo_logdet(weights, masses, components)) is None:
            return None
        error = 8 * EPSILON * len(masses) * (len(masses) + 1000 + matrix.drift)
        if inexact.any():  # The value is concave in the weights, so lowering them moves it most.
            weights = np.triu(-self._dense, 1)
            weights[inexact] -= LEAST_SUBNORMAL
            if (least := kirchhoff_pseudo_logdet(weights, masses, components)) is None:
                return Answer(value, status="unconverged", reason=UNDERFLOW)
            error += abs(value - least)
        return self._judged(
            Answer(value, value - error, value + error), error, self._sum_of_absolute_logs(value)
        )

    def _or_by_cholesky(
        self,
        answer: Answer,
        shift: float,
        formula: Callable[[CholeskyResults, float], tuple[float, float, float]],
    ) -> Answer:
        """Where the eigenvalues fell short, a factorisation may yet show a definite matrix.

        `formula` gives the value, its error, and the size to which the tolerance is relative.
        """
        diagonal = self._dense.diagonal() + shift
        if answer.status == "ok" or diagonal.min() <= 0:
            return answer
        drift, skew = self._drift_at(shift), self._skew_at(shift)
        found = by_cholesky(self._dense, diagonal, drift, skew)
        # A symmetric part that is definite is not called singular for its asymmetry alone.
        unbounded = found is None and skew > 0 and answer.value is None
        if unbounded:
            found = by_cholesky(self._dense, diagonal, drift, 0.0)
        if found is None:
            return answer
        value, error, size = formula(found, shift)
        if unbounded:
            return Answer(value, status="unconverged", reason=ROUNDING_TOO_LARGE)
        return self._judged(Answer(value, value - error, value + error), error, size)

    def _logdet_by_cholesky(
        self, found: CholeskyResults, shift: float
    ) -> tuple[float, float, float]:
        value, error = found.logdet
        size = self._sum_of_absolute_logs(value, shift)
        value += self._zeros * math.log(shift) if self._zeros and shift else 0
        return value, error + 8 * EPSILON * abs(value), size

    def _trace_inverse_by_cholesky(
        self, found: CholeskyResults, shift: float
    ) -> tuple[float, float, float]:
        value, error = found.trace_inverse
        value += self._zeros / shift if self._zeros else 0
        return value, error + 8 * EPSILON * value, value

    def _drift_at(self, shift: float) -> float:
        """A shift that cancels against the diagonal leaves its rounding error behind."""
        return self._matrix.drift * max(1, abs(shift) / (self._dense.diagonal() + shift).min())

    def _skew_at(self, shift: float) -> float:
        """The asymmetry of the shifted matrix, once it is scaled to a unit diagonal."""
        own = self._dense.diagonal()
        if own.min() <= 0:
            return float(self._skew / (own + shift).min())
        return self._scaled_skew * float((own / (own + shift)).max())

    def _sum_of_absolute_logs(self, logdet: float, shift: float = 0.0) -> float:
        """A lower bound on Σ |log λ|, which is twice the sum over λ > 1 less the log-det."""
        values = self._values + shift - self._rounding(self._values)
        gains = float(np.log(values[values > 1]).sum())
        return max(abs(logdet), 2 * gains - logdet, NEGLIGIBLE * len(values))

    def extreme(self, definition: definitions.Extreme) -> Answer:
        matrix, step = self._matrix, -1 if definition.largest else 1
        values = self._values[::step][: int(definition.k)]
        rounding = self._rounding(self._values) + self._skew
        ends, no_zeros = values + np.array([[0], [-rounding], [rounding]]), ""
        # Updates that cancel in the dense matrix may leave a trace, which would count as a link.
        if matrix.view.laplacian and matrix.entries_once and step == 1 and values[0] <= rounding:
            ends[:, : self._signs.nullity], no_zeros = 0, WEAK_LINK
        places, resolved = range(len(self._values))[::step], np.ones(len(values), bool)
        edge = SpectrumEdge(ends, resolved, lambda at: self._nodes_of(places[at]), no_zeros)
        edge = edge.beside(self._dense.diagonal() if matrix.symmetric else None)
        return edge.answer(definition, matrix, self._tolerance, ROUNDING_TOO_LARGE)

    @cached_property
    def _signs(self) -> NullSpace:
        """The balanced components of a Laplacian."""
        fold = Components(replace(self._matrix, entries_once=True))
        for first in range(0, len(self._dense), _ROWS_AT_ONCE):
            rows, cols = np.nonzero(some := self._dense[first : first + _ROWS_AT_ONCE])
            fold.update(Batch(rows + first, cols, some[rows, cols]))
        signs = fold.result()
        assert signs
        return signs

    def _nodes_of(self, place: int) -> Nodes:
        """Those that carry the vector of a value; of a singular value, on the shorter side."""
        matrix, square, ids = self._matrix, self._dense, self._matrix.col_ids
        if not matrix.symmetric:
            square = square / (np.abs(square).max() or 1)
            if len(matrix.row_ids) < len(ids):
                square, ids = square.T, matrix.row_ids
            square = square.T @ square
        elif matrix.view.laplacian and place < self._signs.nullity:
            return nodes_of_zero(self._signs.scaled(np.sqrt(masses_of(matrix))), matrix)
        vectors = scipy.linalg.eigh(square, subset_by_index=(place, place))[1]
        if not vectors.size:  # LAPACK may miss one value of a tight cluster.
            vectors = np.linalg.eigh(square)[1][:, place:]
        return heaviest_nodes(ids, vectors[:, 0].astype(float))

    @np.errstate(over="ignore", invalid="ignore")  # The core reports a value that overflows.
    def triangles(self, definition: definitions.Triangles) -> Answer:
        edges = -self._dense if self._matrix.view.laplacian else self._dense.copy()
        np.fill_diagonal(edges, 0)
        if self._matrix.scales is not None:
            roots = np.sqrt(masses_of(self._matrix))
            for row, root in zip(edges, roots, strict=True):
                row[:] = definition.whole_if_rounded(row * root * roots)
        paths = edges @ edges
        value = size = float(np.vdot(edges, paths)) / 6
        # The gradient of tr A³ / 6 is A² / 2.
        error = self._skew * float(np.linalg.norm(paths))
        if edges.min(initial=0) < 0:
            np.abs(edges, out=edges)
            size = float(np.vdot(edges, np.matmul(edges, edges, out=paths))) / 6
        error += 4 * EPSILON * (8 + self._matrix.roundoff + len(edges)) * size
        return definition.judged(value, error, size, self._tolerance)

    def _logdet_by_eigenvalues(self, shift: float) -> Answer:
        values = self._values + shift
        offset = self._zeros * math.log(shift) if self._zeros else 0.0
        rounding = self._rounding(self._values) + EPSILON * abs(shift) + self._skew
        diagonal = self._dense.diagonal() + shift
        floor = self._matrix.bounds[0] + shift - self._skew
        if values.min(initial=np.inf) < 1e6 * rounding and diagonal.min() > 0:
            # log det A = Σ log dᵢ + log det D^-½ A D^-½, which may be far better conditioned.
            values = np.linalg.eigvalsh(unit_diagonal(self._dense, diagonal)).astype(float)
            offset, floor = offset + np.log(diagonal).sum(), floor / diagonal.max()
            # A shift that cancels against the diagonal leaves its rounding error behind.
            rounding = self._rounding(values) * max(1, abs(shift) / diagonal.min()) + self._skew_at(
                shift
            )
        if values.min(initial=np.inf) <= rounding and floor <= 0:
            return SINGULAR if values.min() >= -rounding else NOT_POSITIVE_DEFINITE
        logs = [np.log(np.maximum(values + moved, floor)) for moved in (0, -rounding, rounding)]
        value, low, high = (offset + terms.sum() for terms in logs)
        size = abs(offset) + np.abs(logs[0]).sum()
        slack = 8 * EPSILON * size
        answer = Answer(value, low - slack, high + slack)
        return self._judged(answer, (high - low) / 2, max(size, NEGLIGIBLE * len(values)))

    def density(self, _: definitions.Density) -> Answer:
        values, rounding = self._values, self._rounding(self._values) + self._skew
        counts = np.ones(len(values))
        if self._zeros:
            at = np.searchsorted(values, 0)
            values, counts = np.insert(values, at, 0), np.insert(counts, at, self._zeros)
        starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > rounding)
        shares = counts / counts.sum()
        if len(starts) > MOST_DENSITY_POINTS:
            ends = values[0], values[-1]
            edges = density_edges(self._matrix, values, shares, ends, MOST_DENSITY_POINTS)
            cells = np.searchsorted(edges[1:-1], values[starts])
            starts = starts[np.diff(cells, prepend=-1) > 0]
        masses = np.add.reduceat(shares, starts)
        points = np.add.reduceat(shares * values, starts) / masses
        moved = shares @ np.abs(values - np.repeat(points, np.diff(starts, append=len(values))))
        answer = Answer(points=points, masses=masses, w1_bound=rounding + moved)
        width = max(values[-1] - values[0], NEGLIGIBLE * np.abs(values).max())
        scale = density_scale(self._matrix, points, masses, width)
        return self._judged(answer, rounding + moved, scale)

    def _judged(self, answer: Answer, error: float, size: float) -> Answer:
        if error <= self._tolerance * size:
            return answer
        return replace(answer, status="unconverged", reason=ROUNDING_TOO_LARGE)


_Formula = Callable[[DenseSpectrum, Any], Answer]


def _of_values(formula: Callable[[KnownSpectrum, Any], Answer]) -> _Formula:
    return lambda dense, definition: dense.of_values(formula, definition)


FORMULAS: dict[type[Definition], _Formula] = {
    definitions.AlgebraicConnectivity: DenseSpectrum.extreme,
    definitions.BottomEigenvalues: DenseSpectrum.extreme,
    definitions.Density: DenseSpectrum.density,
    definitions.EffectiveRank: _of_values(KnownSpectrum.entropy),
    definitions.Eigencount: DenseSpectrum.eigencount,
    definitions.Entropy: _of_values(KnownSpectrum.entropy),
    definitions.Estrada: _of_values(KnownSpectrum.exponential),
    definitions.HeatTrace: _of_values(KnownSpectrum.exponential),
    definitions.KyFan: _of_values(KnownSpectrum.ky_fan),
    definitions.LogEstrada: _of_values(KnownSpectrum.exponential),
    definitions.Logdet: DenseSpectrum.logdet,
    definitions.PseudoLogdet: DenseSpectrum.pseudo_logdet,
    definitions.Schatten: DenseSpectrum.schatten,
    definitions.StableRank: _of_values(KnownSpectrum.stable_rank),
    definitions.SvdEntropy: _of_values(KnownSpectrum.entropy),
    definitions.TopEigenvalues: DenseSpectrum.extreme,
    definitions.TraceInverse: DenseSpectrum.trace_inverse,
    definitions.Triangles: DenseSpectrum.triangles,
    definitions.UserFunction: _of_values(KnownSpectrum.user_function),
}


def dense_cost(task: Task) -> Cost:
    rows, cols = len(task.matrix.row_ids), len(task.matrix.col_ids)
    flops = rows * cols * min(rows, cols) * (1 if task.matrix.symmetric else 3)
    # An eigenvector takes a second reduction of the matrix.
    flops *= 1 + any(DEFINITIONS[stat.name].names_nodes for stat in task.stats)
    seconds = 7e-11 * (flops + 4 * rows * task.matrix.implicit)
    # Random probes blur single eigenvalues, so it is worth a longer wait to have them all.
    seconds /= 4 if any(stat.resolves_eigenvalues for stat in task.stats) else 1
    # The matrix, LAPACK's copy, and the scaled one for a badly scaled log-det.
    return Cost(memory=3 * 8 * rows * cols, passes=1, seconds=seconds)


def by_dense_matrix(task: Task) -> Passes[dict[Stat, Answer]]:
    dense = yield DenseMatrix(len(task.matrix.row_ids), len(task.matrix.col_ids))
    solved = DenseSpectrum(dense, task)
    return {stat: solved.answer(definition_of(stat)) for stat in task.stats}


def _positive_diagonal(dense: Floats) -> Floats:
    """The diagonal, with its largest entry in place of those that are not positive."""
    diagonal = dense.diagonal()
    return np.where(diagonal > 0, diagonal, diagonal.max())


def _has_gap(values: Floats, rounding: float, noise: float) -> bool:
    """Whether the ascending values up to `rounding` look like rounded zeros, well below the rest.

    `rounding` is the worst that rounding can do, and `noise` the most that it does in practice.
    """
    zeros, rest = values[values <= rounding], values[values > rounding]
    # Rounding scatters many zeros to both sides.
    lifted = len(zeros) > 16 and zeros[0] > (0 if len(zeros) > len(rest) else noise / 8)
    if lifted or zeros[-1] > max(noise, -4 * zeros[0]):
        return False
    # A spectrum that falls steeply, as a smooth kernel's does, may go on falling at that pace.
    pace = min(rest[1] / rest[0], rest[2] / rest[1]) if len(rest) > 2 else 1.0
    return not len(rest) or bool(rest[0] > max(GAP * rounding, pace * noise))

"""Margins for the sampling error that come from the matrix, and so hold even for one probe.

A vector z of random signs has zᵀFz - tr F = zᵀBz, where B is F without its diagonal. For F = f(A)
and any c, ‖B‖²_F <= Σ (f(λ) - c)², and ‖B‖₂ is at most the range of f on the spectrum.

Each margin rests on events that concern the probes' exact measures. So it holds at all steps at
once, and stopping as soon as it is narrow costs no confidence.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import Chebyshev

from streamspec.contracts import Answer, Matrix, Task
from streamspec_operators._damped_series import distance_by_moments
from streamspec_operators._krylov.quadrature import Quadrature
from streamspec_operators._lanczos.density import DensityEstimator, stieltjes_band
from streamspec_operators._lanczos.estimator import Estimator, Function
from streamspec_operators._lanczos.running import ControlVariate
from streamspec_operators._spectrum import (
    Floats,
    density_cells,
    lacks_scales,
    linked_nodes,
    live_size,
)

_GRID = np.cos(np.linspace(0, np.pi, 1025))
_BETWEEN_GRID_POINTS = 1.02  # The integrands are smooth except at 0, which is added to the grid.
_BAND_RULES = 60
_BAND_AREA = 0.56  # Times the steps, the half area of the band for a spectrum that fills its range.
_SAMPLING_SHARE = 0.5  # Of a density's tolerance, at worst.


@dataclass(frozen=True)
class BoundedAnswer:
    """An answer and its errors, which are in units of the tolerance."""

    answer: Answer
    error: float
    sampling: float
    """A forecast of the error that more steps would leave. It guides only the schedule."""
    next_steps: float
    """When to look again. Infinite if more steps will not help."""


class Margin(ABC):
    """Turns one round of a few probes into an answer."""

    rounds = 1
    """How many rounds may be tried. They share the risk."""
    first_steps = 2

    def __init__(self, estimator: Estimator, matrix: Matrix, task: Task) -> None:
        self._estimator, self._matrix, self._tolerance = estimator, matrix, task.tolerance
        self._risk = (1 - task.confidence) / self.rounds

    @classmethod
    @abstractmethod
    def plan(cls, task: Task) -> tuple[int, int]:
        """The probes to start with, and the passes to allow for, before any pass is made."""

    @abstractmethod
    def bound(self, quadrature: Quadrature) -> BoundedAnswer:
        """`quadrature` must have the bounds that were known before the probes were drawn."""


class SumMargin(Margin):
    """For an estimator whose rows start with the brackets of its integrands."""

    rounds = 2
    _MOST_STEPS = 24  # A sum that needs more gains from the tighter ends that many probes give.

    @classmethod
    def plan(cls, task: Task) -> tuple[int, int]:
        return 1, 8

    def bound(self, quadrature: Quadrature) -> BoundedAnswer:
        estimator, steps = self._estimator, quadrature.steps
        estimator.calibrate(quadrature)
        if isinstance(observed := estimator.observe(quadrature), Answer):
            return BoundedAnswer(observed, math.inf, math.inf, math.inf)
        integrands, rows = estimator.integrands(), observed.rows
        slopes = np.zeros(len(integrands))
        if (centre := self._mean_eigenvalue) is not None:
            # A secant does not depend on the probes, as a fitted control variate would.
            reach = (quadrature.bounds[1] - quadrature.bounds[0]) / 4
            ends = np.mean(quadrature.bounds) + np.array([-reach, reach])
            slopes = np.array([np.diff(f(ends))[0] / (2 * reach) for f in integrands])
            coefficients = np.zeros((2, rows.shape[1]))
            coefficients[1, : 3 * len(slopes)] = np.repeat(slopes, 3)
            control = ControlVariate(coefficients, len(slopes))
            rows = control.apply(rows, quadrature, np.ones(len(rows)), np.array([1, centre]))

        draws, risk = len(rows) * estimator.size, self._risk / len(integrands)
        margins = np.zeros((2, rows.shape[1]))
        for at, (integrand, slope) in enumerate(zip(integrands, slopes, strict=True)):
            spread, *deviations = _spread(integrand, slope, quadrature)
            for margin, deviation in zip(margins, deviations, strict=True):
                margin[3 * at : 3 * at + 3] = margin_of_mean(deviation, spread, draws, risk)

        mean = rows.mean(axis=0)
        (answer, error), (_, hoped), (_, systematic) = (
            estimator.answer(mean, margin, margin) for margin in (*margins, 0 * mean)
        )
        error, hoped, systematic = (float(e) / self._tolerance for e in (error, hoped, systematic))
        if not math.isfinite(error):
            return BoundedAnswer(answer, math.inf, math.inf, math.inf)
        if steps >= self._MOST_STEPS or (steps >= 8 and (observed.stalled or systematic < 0.1)):
            sampling = error - systematic if systematic < 0.25 else math.inf
            return BoundedAnswer(answer, error, sampling, math.inf)
        return BoundedAnswer(answer, error, hoped - systematic, steps + max(steps // 4, 1))

    @cached_property
    def _mean_eigenvalue(self) -> float | None:
        """Of a normalised view, whose diagonal is known without a pass."""
        matrix = self._matrix
        if not matrix.view.normalized or lacks_scales(matrix):
            return None
        ones = linked_nodes(matrix) if matrix.view.laplacian else 0
        return ones / live_size(matrix) / self._estimator.unit


def margin_of_mean(deviation: float, spread: float, draws: int, risk: float) -> float:
    """How far the mean of f over the probes' measures may lie from its mean over the spectrum.

    `draws` is n times the probes, `spread` bounds the range of f on the spectrum, and `deviation`
    its standard deviation over the probes' measures. With v its variance over the spectrum, the
    error exceeds ε with probability at most 2 exp(-draws · ε² / (8 v + 8 ε · spread)), by
    Corollary 1 of Cortinovis and Kressner (2022).

    The same inequality, for (f - its mean)², limits how far v can exceed what the probes show. So
    an eigenvalue that they miss is allowed for. Each of the two uses takes half of the risk.
    """
    rate = 8 * math.log(4 / risk) / draws

    def tail(variance: float, norm: float) -> float:
        half = rate * norm / 2
        return half + math.sqrt(half * half + rate * variance)

    # In units of the spread, v is at most 1/4. Any bound on v gives another, which may be lower.
    shown, variance = (deviation / spread) ** 2 if spread else 0.0, 0.25
    for _ in range(12):
        variance = min(variance, shown + tail(variance, 1) ** 2 + tail(variance, 1))
    return spread * tail(variance, 1)


def _spread(function: Function, slope: float, quadrature: Quadrature) -> tuple[float, float, float]:
    """Of f(x) - slope · x: its range, and a bound on and a guess at its deviation in the probes.

    The rule integrates the square of a polynomial of degree m exactly, and the deviation of f
    exceeds that of such a polynomial by at most half the range of their difference.
    """
    centre, radius = (quadrature.high + quadrature.low) / 2, (quadrature.high - quadrature.low) / 2

    def residual(x: Floats) -> Floats:
        return function(x) - slope * x

    def deviation(values: Floats) -> float:
        weights = quadrature.middle.weights / len(values)
        return math.sqrt((weights * (values - (weights * values).sum()) ** 2).sum())

    # The grid needs 0 exactly, since a small power of a rounding error is not small.
    ends = quadrature.low, quadrature.high
    grid = np.append(centre + radius * _GRID, np.clip(0.0, *ends))
    series, values = Chebyshev.interpolate(residual, quadrature.steps, ends), residual(grid)
    nodes: Floats = np.clip(quadrature.middle.nodes, *ends)
    spread, distance = (
        _BETWEEN_GRID_POINTS * float(np.ptp(each)) for each in (values, values - series(grid))
    )
    return (
        spread,
        deviation(np.asarray(series(nodes), float)) + distance / 2,
        deviation(residual(nodes)),
    )


class DensityMargin(Margin):
    """Publishes the middle of the band that holds the probes' distribution function.

    Half the band's area bounds its error. But no measure follows an edge of the band all along, so
    where the spectrum fills its known range, a Chebyshev series proves about half of that.
    """

    first_steps = 12
    _estimator: DensityEstimator

    def __init__(self, estimator: Estimator, matrix: Matrix, task: Task) -> None:
        super().__init__(estimator, matrix, task)
        # Single eigenvalues show only after the steps that the band takes.
        self._by_series = matrix.symmetric and not any(s.resolves_eigenvalues for s in task.stats)

    @classmethod
    def plan(cls, task: Task) -> tuple[int, int]:
        worst = distance_factor(max(live_size(task.matrix), 1), 1 - task.confidence) / 2
        probes = math.ceil((worst / task.tolerance / _SAMPLING_SHARE) ** 2)
        steps = math.ceil(_BAND_AREA / (task.tolerance - worst / math.sqrt(probes)))
        return probes, steps if task.matrix.symmetric else 2 * steps

    def bound(self, quadrature: Quadrature) -> BoundedAnswer:
        estimator = self._estimator
        rules, low, high, node_error = estimator.on_axis(quadrature, _BAND_RULES)
        band, gauss = stieltjes_band(rules, low, high), rules[0]
        exhausted = (quadrature if estimator.symmetric else quadrature.squared).exhausted[:, None]
        nodes = np.sort(band.nodes, axis=None)
        places = np.array([np.searchsorted(own, nodes, "right") for own in band.nodes])
        places = np.pad(places, ((0, 0), (1, 0)))
        least, most = (
            np.take_along_axis(np.where(exhausted, band.average, side), places, 1).mean(axis=0)
            for side in (band.least, band.most)
        )
        gaps, middle = np.diff(nodes, prepend=low, append=high), (least + most) / 2
        truncation = gaps @ np.abs(most - least) / 2

        # Each step of the middle joins those in its cell, at their centre of mass.
        steps, heights = np.r_[low, nodes, high], np.diff(middle, prepend=0, append=1).clip(min=0)
        ends, count = (gauss.nodes.min(), gauss.nodes.max()), density_cells(self._tolerance / 2)
        grid = estimator.edges_for(gauss, ends, count - 1)
        cells = np.searchsorted((grid[1:] + grid[:-1]) / 2, steps)
        masses = np.bincount(cells, heights).astype(float)
        points = np.bincount(cells, heights * steps) / np.maximum(masses, 1e-300)
        used, merging = masses > 1e-14, heights @ np.abs(steps - points[cells])
        distance = truncation + merging
        if self._by_series and high > low:
            distance = min(distance, _distance_by_series(quadrature, points[used], masses[used]))

        draws = estimator.size * len(band.nodes)
        sampling, hoped = (
            margin_of_distance(shown, high - low, draws, self._risk)
            for below in (np.clip(0.5, least, most), middle)
            for shown in [gaps @ np.sqrt((below * (1 - below)).clip(0))]
        )
        total = distance + 2 * node_error + sampling
        answer, bound = estimator.padded(points[used], masses[used], total)
        scale = estimator.scale_of(answer, estimator.width_of(gauss))
        allowed = self._tolerance * scale * (total / bound if bound else 1)
        left = merging + 2 * node_error + hoped
        # What steps can remove falls as 1 / steps, or faster while the ends are being found.
        growth = (total - left) / (allowed - left) if allowed > left else math.inf
        next_steps = quadrature.steps * (growth if growth < 1.25 else min(0.95 * growth, 3))
        return BoundedAnswer(answer, total / allowed, left / allowed, next_steps)


def _distance_by_series(quadrature: Quadrature, points: Floats, masses: Floats) -> float:
    """A bound on W₁ between these masses and the mean of the probes' measures."""
    centre, half = (quadrature.high + quadrature.low) / 2, (quadrature.high - quadrature.low) / 2
    moments = quadrature.chebyshev_moments(centre, half, 2 * quadrature.steps).mean(axis=0)
    return half * distance_by_moments(moments, (points - centre) / half, masses)


def distance_factor(draws: int, risk: float) -> float:
    """W₁ exceeds this times ∫ √(F (1 - F)) + √(2 / draws) with probability at most `risk`.

    The probes' count below a point errs by zᵀBz, with ‖B‖₂ <= 1 and a variance v of at most
    2 F (1 - F) · `draws`, where F is the true share. Its p-th moment has a root of at most
    (p - 1) √v (Bonami 1970). In the fourth, only pairs of edges and 4-cycles are left, so that is
    at most 3 v² + 48 tr B⁴ <= 3 (√v + 2)⁴. Minkowski's inequality carries a moment to the integral,
    and Markov's gives the tail.
    """
    by_bonami = min((p - 1) * math.pow(risk, -1 / p) for p in range(2, 32))
    return math.sqrt(2 / draws) * min(by_bonami, math.pow(3 / risk, 1 / 4))


def margin_of_distance(shown: float, width: float, draws: int, risk: float) -> float:
    """`shown` bounds ∫ √(F (1 - F)) for the probes' own F, over an axis of this width.

    The true integral exceeds that by at most ∫ √|ΔF| <= √(width · distance), which leaves a
    quadratic inequality for the distance.
    """
    factor, extra = distance_factor(draws, risk), width * math.sqrt(2 / draws)
    half = factor * math.sqrt(width) / 2
    solved = (half + math.sqrt(half * half + factor * (shown + extra))) ** 2
    return min(solved, factor * (width / 2 + extra))

"""A distribution q fitted to moments, and a bound on its distance from the spectrum μ.

With U the series under Favard's damping, and μ̂ what the probes saw,

    W₁(q, μ) ≤ W₁(q, Uμ̂) + W₁(Uμ̂, Uμ) + W₁(Uμ, μ).

The first term is computed, the second is sampling error, and the third is at most π / (2N + 2).
So the bound holds however q was found.

The moments zᵀ Tₖ(A) z come from Lanczos steps, two for each pass. The recurrence of Tₖ needs an
interval around the spectrum beforehand, and diverges if that is wrong. But m Lanczos steps span the
same polynomials, give the interval, and their quadrature rule has the same moments through 2m.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamspec.contracts import Answer, Task
from streamspec_operators._damped_series import (
    distance_from,
    favard,
    grid_points,
    inner_edges,
    lost_by_favard,
    mass_above,
)
from streamspec_operators._krylov.quadrature import Quadrature
from streamspec_operators._sample import Sample
from streamspec_operators._spectrum import (
    NEGLIGIBLE,
    Floats,
    density_cells,
    density_edges,
    density_scale,
    live_size,
    padding,
    unit_of,
)

Fit = Callable[[Floats], Floats]
"""Moments of degree 0, 1, ... to masses on the grid."""
MOST_DEGREE = 1024
_FAR_FROM_ZERO = math.sqrt(2) - 1  # From here on, squares resolve singular values better.


@dataclass(frozen=True, kw_only=True)
class ChebyshevMoments:
    """Of the spectrum mapped into [-1, 1]. All lengths are in `unit_of(matrix)`."""

    rows: Floats
    """For each probe, the degrees 0 to N."""
    basis: bool = False
    """Whether the probes are a whole basis, so that their mean is exact."""
    contrasts: Floats | None = None
    """If products were sampled: like `rows`, with mean 0 and the variance that this added."""
    to_spectrum: Callable[[Floats], Floats]
    """From [-1, 1] back to the spectrum."""
    lipschitz: float
    """The Lipschitz constant of `to_spectrum`."""
    inner_bounds: tuple[float, float]
    """The spectrum reaches at least this far."""
    node_error: float = 0.0
    """How far rounding may have moved an eigenvalue."""


@dataclass(frozen=True)
class FittedDensity:
    """An answer, and the parts of its bound as shares of what the tolerance allows."""

    answer: Answer
    truncation: float
    sampling: float
    rounding: float

    @property
    def excess(self) -> float:
        return self.truncation + self.sampling + self.rounding

    def judged(self, task: Task, limit: str, cure: str) -> Answer:
        if self.excess <= 1:
            return self.answer
        reason = f"{limit} gave a tolerance of {self.excess * task.tolerance:.2g}; {cure}"
        return replace(self.answer, status="unconverged", reason=reason)


def of_eigenvalues(quadrature: Quadrature, degree: int, *, basis: bool) -> ChebyshevMoments:
    """`degree` is at most twice the steps, unless the measure is exhausted."""
    centre, half = (quadrature.high + quadrature.low) / 2, (quadrature.high - quadrature.low) / 2
    return ChebyshevMoments(
        rows=quadrature.chebyshev_moments(centre, half, degree),
        basis=basis,
        to_spectrum=lambda x: centre + half * x,
        lipschitz=half,
        inner_bounds=(quadrature.gauss.nodes.min(), quadrature.gauss.nodes.max()),
        node_error=quadrature.node_error,
    )


def of_singular_values(quadrature: Quadrature, degree: int, *, basis: bool) -> ChebyshevMoments:
    """The quadrature is of [[0, A], [Aᵀ, 0]], whose eigenvalues are ±σ."""
    squared, top = quadrature.squared, max(quadrature.high, -quadrature.low)
    inner_bounds = np.sqrt(np.maximum(squared.gauss.nodes, 0))
    to_spectrum: Callable[[Floats], Floats]
    if squared.low > _FAR_FROM_ZERO**2 * squared.high and squared.steps > 1:
        degree = degree if quadrature.exhausted.all() else 2 * squared.steps
        squares, slope = of_eigenvalues(squared, degree, basis=basis), 0.5 / math.sqrt(squared.low)
        rows, to_spectrum = squares.rows, lambda x: np.sqrt(squares.to_spectrum(x))
        lipschitz, node_error = slope * squares.lipschitz, slope * squares.node_error
    else:
        rows, to_spectrum = quadrature.chebyshev_moments(0, top, degree), lambda x: top * np.abs(x)
        lipschitz, node_error = top, quadrature.node_error
    ends = inner_bounds.min(), inner_bounds.max()
    return ChebyshevMoments(
        rows=rows,
        basis=basis,
        to_spectrum=to_spectrum,
        lipschitz=lipschitz,
        inner_bounds=ends,
        node_error=node_error,
    )


def fitted(moments: ChebyshevMoments, fit: Fit, task: Task) -> FittedDensity:
    mean = moments.rows.mean(axis=0)
    masses = fit(mean)
    sampling, least_second = _sampling(moments, task.confidence)
    distance = _from_series(masses, mean) + lost_by_favard(len(mean) - 1, least_second)
    points = moments.to_spectrum(grid_points(len(masses)))
    points, masses, merging = _merged(points, masses, task)

    matrix, unit, inner_bounds = task.matrix, unit_of(task.matrix), np.array(moments.inner_bounds)
    live = live_size(matrix) / (live_size(matrix) + padding(matrix))
    if live < 1:
        at = np.searchsorted(points, 0)
        points, masses = np.insert(points, at, 0), np.insert(live * masses, at, 1 - live)
        inner_bounds = np.append(inner_bounds, 0)
    width = max(np.ptp(inner_bounds), NEGLIGIBLE * np.abs(inner_bounds).max()) or NEGLIGIBLE
    scale = density_scale(matrix, points, masses, width)
    parts = live * np.array(
        [
            moments.lipschitz * distance + merging,
            moments.lipschitz * sampling,
            2 * moments.node_error,
        ]
    )
    answer = Answer(points=points * unit, masses=masses, w1_bound=float(parts.sum()) * unit)
    return FittedDensity(answer, *(parts / (task.tolerance * scale)).tolist())


def _from_series(masses: Floats, mean: Floats) -> float:
    """W₁(q, Uμ̂)."""
    return distance_from(mass_above(mean * favard(len(mean) - 1), len(masses)), masses)


def _sampling(moments: ChebyshevMoments, confidence: float) -> tuple[float, float]:
    """A margin for W₁(Uμ̂, Uμ), and the least that τ₂ may be."""
    rows, degree = moments.rows, moments.rows.shape[1] - 1
    if moments.basis:
        return 0.0, float(rows[:, 2].mean())
    cells = 1 << (2 * degree + 32).bit_length()

    def margins_of(rows: Floats) -> Floats:
        columns = np.column_stack([mass_above(rows * favard(degree), cells), rows[:, 2]])
        return np.maximum(*Sample.of(columns).margins(confidence))

    margins = margins_of(rows)
    if moments.contrasts is not None:
        # The probes share their samples, so their spread misses the error that they all make.
        # That is the trace of a sum of uncorrelated matrices of rank one. For each, the squared
        # trace is at most half the variance that it gives a normal probe.
        margins = np.hypot(margins, math.sqrt(len(rows) / 2) * margins_of(moments.contrasts))
    area = margins[:-1] @ np.sin(inner_edges(cells)) * math.pi / cells
    return float(area), float(rows[:, 2].mean() - 2 * margins[-1])


def _merged(points: Floats, masses: Floats, task: Task) -> tuple[Floats, Floats, float]:
    """The centre and the mass of each cell of a grid, and how far that moves the mass."""
    offsets, cells = points - points.min(), density_cells(task.tolerance)
    edges = density_edges(task.matrix, points, masses, (points.min(), points.max()), cells)
    cell = np.searchsorted(edges[1:-1], points, "right")
    sums = np.bincount(cell, masses, cells)
    centres = np.bincount(cell, masses * offsets, cells) / np.where(sums > 0, sums, 1)
    moved = float(masses @ np.abs(offsets - centres[cell]))
    return points.min() + centres[sums > 0], sums[sums > 0].astype(float), moved

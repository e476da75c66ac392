"""A distribution q fitted to moments, and a bound on its distance from the spectrum μ.

With U the series under Favard's damping, and μ̂ what the probes saw,

    W₁(q, μ) ≤ W₁(q, Uμ̂) + W₁(Uμ̂, Uμ) + W₁(Uμ, μ).

The first term is computed, the second is sampling error, and the third is at most π / (2N + 2).
So the bound holds however q was found.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamspec.contracts import Answer, Task
from streamspec_operators._chebyshev.series import favard, grid_points, inner_edges, mass_above
from streamspec_operators._lanczos.density import cells_for
from streamspec_operators._lanczos.recurrence import unit_of
from streamspec_operators._sample import Sample
from streamspec_operators._spectrum import NEGLIGIBLE, Floats, live_size, padding

Fit = Callable[[Floats], Floats]
"""Moments of degree 0, 1, ... to masses on the grid."""
MOST_DEGREE = 1024


@dataclass(frozen=True, kw_only=True)
class Moments:
    """Of the spectrum mapped into [-1, 1]. All lengths are in `unit_of(matrix)`."""

    rows: Floats
    """For each probe, the degrees 0 to N."""
    basis: bool = False
    """Whether the probes are a whole basis, so that their mean is exact."""
    echoes: Floats | None = None
    """If products were sampled: like `rows`, with mean 0 and the variance that this added."""
    place: Callable[[Floats], Floats]
    """From [-1, 1] back to the spectrum."""
    stretch: float
    """The Lipschitz constant of `place`."""
    inner: tuple[float, float]
    """The spectrum reaches at least this far."""
    blur: float = 0.0


@dataclass(frozen=True)
class Density:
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


def fitted(moments: Moments, fit: Fit, task: Task) -> Density:
    mean = moments.rows.mean(axis=0)
    masses = fit(mean)
    sampling, least_second = _sampling(moments, task.confidence)
    distance = _from_series(masses, mean) + _lost_by_series(len(mean) - 1, least_second)
    points = moments.place(grid_points(len(masses)))
    points, masses, merging = _merged(points, masses, cells_for(task.tolerance))

    matrix, unit, inner = task.matrix, unit_of(task.matrix), np.array(moments.inner)
    live = live_size(matrix) / (live_size(matrix) + padding(matrix))
    if live < 1:
        at = np.searchsorted(points, 0)
        points, masses = np.insert(points, at, 0), np.insert(live * masses, at, 1 - live)
        inner = np.append(inner, 0)
    width = max(np.ptp(inner), NEGLIGIBLE * np.abs(inner).max()) or NEGLIGIBLE
    parts = live * np.array(
        [moments.stretch * distance + merging, moments.stretch * sampling, 2 * moments.blur]
    )
    answer = Answer(points=points * unit, masses=masses, w1_bound=float(parts.sum()) * unit)
    return Density(answer, *(parts / (task.tolerance * width)).tolist())


def _from_series(masses: Floats, mean: Floats) -> float:
    """W₁(q, Uμ̂), by way of the series' own masses on the grid."""
    cells = len(masses)
    series = mass_above(mean * favard(len(mean) - 1), cells)
    moved = np.abs(np.diff(series, prepend=0, append=1)).sum() * math.pi / (2 * cells)
    return float(moved - np.abs(masses.cumsum()[:-1] - series) @ np.diff(grid_points(cells)))


def _sampling(moments: Moments, confidence: float) -> tuple[float, float]:
    """A margin for W₁(Uμ̂, Uμ), and the least that τ₂ may be."""
    rows, degree = moments.rows, moments.rows.shape[1] - 1
    if moments.basis:
        return 0.0, float(rows[:, 2].mean())
    cells = 1 << (2 * degree + 32).bit_length()

    def margins_of(rows: Floats) -> Floats:
        columns = np.column_stack([mass_above(rows * favard(degree), cells), rows[:, 2]])
        return np.maximum(*Sample.of(columns).margins(confidence))

    margins = margins_of(rows)
    if moments.echoes is not None:
        # The probes share their samples, so their spread misses the error that they all make.
        # That is the trace of a sum of uncorrelated matrices of rank one. For each, the squared
        # trace is at most half the variance that it gives a normal probe.
        margins = np.hypot(margins, math.sqrt(len(rows) / 2) * margins_of(moments.echoes))
    area = margins[:-1] @ np.sin(inner_edges(cells)) * math.pi / cells
    return float(area), float(rows[:, 2].mean() - 2 * margins[-1])


def _lost_by_series(degree: int, second_moment: float) -> float:
    """W₁(Uμ, μ). With R the series' error on a step, a point cos θ loses ∫|R(φ) sin(θ + φ)| dφ.

    That is far less near the ends, where a graph with hubs has most of its Laplacian's spectrum.
    """
    most, cells = math.pi / (2 * degree + 2), 1 << (32 * degree).bit_length()
    error = np.abs(1 - mass_above(favard(degree), cells)) / 2
    at_an_end = 2.1 * float(error @ np.sin(inner_edges(cells))) * math.pi / cells
    mean_sine = math.sqrt(max(1 - second_moment, 0) / 2)
    return min(most, most * mean_sine + at_an_end)


def _merged(points: Floats, masses: Floats, cells: int) -> tuple[Floats, Floats, float]:
    """The centre and the mass of each of `cells` equal cells, and how far that moves the mass."""
    offsets = points - points.min()
    cell = np.minimum(offsets / (offsets.max() or 1) * cells, cells - 1).astype(np.intp)
    sums = np.bincount(cell, masses, cells)
    centres = np.bincount(cell, masses * offsets, cells) / np.where(sums > 0, sums, 1)
    moved = float(masses @ np.abs(offsets - centres[cell]))
    return points.min() + centres[sums > 0], sums[sums > 0].astype(float), moved

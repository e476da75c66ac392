"""Damped Chebyshev series, on a grid of cells that are equally wide in θ = acos x.

With damping gₖ, the moments τₖ put the mass θ/π + (2/π) Σ gₖ τₖ sin(kθ) / k above cos θ.
Arrays over the grid run from x = 1 down to x = -1.
"""

import math

import numpy as np

from streamspec_operators._spectrum import Floats


def grid_size(degree: int) -> int:
    """So fine that the grid adds only a few per cent to the error of truncation."""
    return 1 << max(11, math.ceil(math.log2(24 * degree)))


def grid_points(cells: int) -> Floats:
    return np.cos((np.arange(cells) + 0.5) * math.pi / cells)


def inner_edges(cells: int) -> Floats:
    """The angles between the cells."""
    return np.arange(1, cells) * math.pi / cells


def mass_above(damped: Floats, cells: int) -> Floats:
    """At each inner edge, from damped moments of degree 0, 1, ... along the last axis."""
    terms = damped[..., :cells] / np.arange(min(damped.shape[-1], cells)).clip(min=1)
    sines = -np.fft.rfft(terms, 2 * cells).imag[..., 1:-1]
    masses: Floats = (inner_edges(cells) + 2 * sines) / math.pi
    return masses


def distance_from(above: Floats, masses: Floats) -> float:
    """W₁ between masses on the grid and a series, by way of the series' own masses on the grid."""
    cells = len(masses)
    moved = np.abs(np.diff(above, prepend=0, append=1)).sum() * math.pi / (2 * cells)
    return float(moved - np.abs(masses.cumsum()[:-1] - above) @ np.diff(grid_points(cells)))


def jackson(degree: int) -> Floats:
    """The damping of the narrowest kernel that is nowhere negative (Weiße et al. 2006)."""
    k, step = np.arange(degree + 1), math.pi / (degree + 2)
    damping: Floats = (degree + 2 - k) * np.cos(k * step) + np.sin(k * step) / math.tan(step)
    return damping / (degree + 2)


def favard(degree: int) -> Floats:
    """The damping that errs least on Lipschitz functions: by π / (2·degree + 2)."""
    angles = np.arange(1, degree + 1) * math.pi / (2 * degree + 2)
    return np.append(1.0, angles / np.tan(angles))


def lost_by_favard(degree: int, second_moment: float) -> float:
    """A bound on W₁ between a measure and its series under Favard's damping.

    With R the series' error on a step, a point cos θ loses ∫|R(φ) sin(θ + φ)| dφ.
    That is far less near the ends, where a graph with hubs has most of its Laplacian's spectrum.
    """
    most, cells = math.pi / (2 * degree + 2), 1 << (32 * degree).bit_length()
    error = np.abs(1 - mass_above(favard(degree), cells)) / 2
    at_an_end = 2.1 * float(error @ np.sin(inner_edges(cells))) * math.pi / cells
    mean_sine = math.sqrt(max(1 - second_moment, 0) / 2)
    return min(most, most * mean_sine + at_an_end)


def distance_by_moments(moments: Floats, points: Floats, masses: Floats) -> float:
    """A bound on W₁ between masses at points and any measure on [-1, 1] with these moments."""
    degree = len(moments) - 1
    cells = 8 * grid_size(degree)
    angles = np.arccos(points.clip(-1, 1))
    cell = np.minimum((angles * (cells / math.pi)).astype(int), cells - 1)
    to_grid = float(masses @ np.abs(points - grid_points(cells)[cell]))
    above = mass_above(moments * favard(degree), cells)
    to_series = distance_from(above, np.bincount(cell, masses, cells).astype(float))
    return to_grid + to_series + lost_by_favard(degree, moments[2])


def kernel_polynomial(moments: Floats) -> Floats:
    """Masses on the grid. Only noisy products leave negative ones, and those are cut off."""
    degree = len(moments) - 1
    above = mass_above(moments * jackson(degree), grid_size(degree))
    masses: Floats = np.maximum(np.diff(above, prepend=0, append=1), 0)
    return masses / float(masses.sum())

"""A spectrum as smoothed counts of eigenvalues, and the move from one to the next.

A community that splits moves one eigenvalue of n into a gap, which is nothing to the Wasserstein
distance. The square root of a local count does see it, and its noise is about the same in the
bulk as in a gap.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamspec._estimate import Estimate

Floats = NDArray[np.float64]

_STEPS = (32, 12, 5)
LEVEL = np.repeat(np.arange(len(_STEPS)), [steps + 1 for steps in _STEPS])
"""For each Gaussian bump, which of the widths it has."""
_CENTRES = np.concatenate([np.linspace(0, 1, steps + 1) for steps in _STEPS])
_WIDTHS = 0.7 / np.array(_STEPS)[LEVEL]
_FIXED_ENDS = {"normalized-laplacian": (0.0, 2.0), "normalized-adjacency": (-1.0, 1.0)}
_CUSHION = 0.25  # Eigenvalues added to each count, so that the root has a bounded slope.
_FEWEST_PROBES = 16


@dataclass(frozen=True)
class Axis:
    """Where the bumps lie. With a `unit` it is logarithmic beyond that, since hubs lie far out."""

    low: float
    high: float
    unit: float | None = None

    @classmethod
    def fitted(cls, density: Estimate) -> Self:
        if density.matrix in _FIXED_ENDS or not density.points:
            return cls(*_FIXED_ENDS.get(density.matrix, (-1.0, 1.0)))
        points, masses = np.array(density.points), np.array(density.masses)
        unit, sliver = float(np.abs(points) @ masses) or 1.0, 0.1 / count_of(density)
        ends = np.searchsorted(masses.cumsum(), [sliver, 1 - sliver]).clip(max=len(points) - 1)
        low, high = np.arcsinh(points[ends] / unit).tolist()
        margin = max(high - low, 1) / 10
        return cls(low - margin, high + margin, unit)

    def shares(self, density: Estimate) -> Floats:
        """The share of the eigenvalues under each bump."""
        points = np.array(density.points or [])
        with np.errstate(over="ignore"):
            places = np.arcsinh(points / self.unit) if self.unit else points
        places = np.clip((places - self.low) / (self.high - self.low), 0, 1)
        bumps = np.exp(-0.5 * np.square((places - _CENTRES[:, None]) / _WIDTHS[:, None]))
        shares: Floats = (bumps * np.array(density.masses or [])).sum(axis=1)
        return shares.clip(min=0)


@dataclass(frozen=True)
class Profile:
    axis: Axis
    shares: list[float]
    count: int
    noise: float
    """About the standard deviation that estimation gives the root of a count."""
    probes: str
    """Estimates for which this is equal share most of that noise."""

    @classmethod
    def of(cls, density: Estimate) -> Self:
        axis, probes = Axis.fitted(density), f"{density.method} {density.seed}"
        return cls(axis, axis.shares(density).tolist(), count_of(density), _noise(density), probes)

    def move_to(self, density: Estimate) -> Floats:
        """The change in the root of each count, were both spectra as large as the larger."""
        count = max(self.count, count_of(density))
        both = np.array([self.shares, self.axis.shares(density)])
        move: Floats = np.diff(np.sqrt(count * both + _CUSHION), axis=0)[0]
        return move


def count_of(density: Estimate) -> int:
    """The number of eigenvalues, or a bound on it where the stream does not show it."""
    if not density.points:
        return 0
    sizes = [size for size in (density.rows, density.cols) if size]
    return min(sizes, default=max(density.updates, 1))


def _noise(density: Estimate) -> float:
    """With m probes a count k has variance 2k / m, so its root has 1 / 2m.

    The record does not say m. But its bound holds at least twice the standard error of the
    distribution function, √(2 F (1 - F) / n m), integrated over the axis, and that limits m.
    """
    if not density.points:
        return 0.0
    below = np.cumsum(density.masses or [])[:-1].clip(0, 1)
    spread = float(np.sqrt(below * (1 - below)) @ np.diff(density.points))
    most = 1 / math.sqrt(2 * _FEWEST_PROBES)
    if density.w1_bound is None:
        return most
    return min(most, density.w1_bound * math.sqrt(count_of(density)) / (4 * spread or math.inf))

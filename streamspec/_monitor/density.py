"""Spectral densities for display: compacted, and binned on a common axis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from streamspec._monitor.records import finite_number
from streamspec._view import View

Floats = NDArray[np.float64]
BINS = 81
_MAX_POINTS = 256
_ASINH_AXIS_RATIO = 12
"""The axis is in asinh scale if the largest value exceeds the typical one by this factor."""
_DIGITS = [*range(10, 20), *range(20, 100, 5)]
_POSITIVE = np.array([float(f"{digits}e{power}") for power in range(-10, 17) for digits in _DIGITS])
_ROUND_NUMBERS = np.concatenate([-_POSITIVE[::-1], _POSITIVE])
"""No merged point spans one of these, so the share below each stays that of the record."""
_LASTING_BINS = 5


@dataclass(frozen=True, slots=True)
class CompactDensity:
    points: Floats
    masses: Floats
    bound: float | None

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> Self | None:
        """None unless the record holds a distribution. Close points are merged."""
        try:
            points, masses = np.array([record.get("points"), record.get("masses")], float)
        except (TypeError, ValueError, OverflowError):
            return None
        if points.ndim != 1 or not (len(points) and np.abs(points).max() < 1e300):
            return None
        if not (masses.min() >= 0 and 0 < masses.max() < 2):
            return None
        cells = np.arange(len(points))
        if len(points) > _MAX_POINTS:
            places = np.arcsinh(
                points / max(np.abs(points) @ masses, 1e-6 * np.ptp(points), 1e-300)
            )
            cells = ((places - places.min()) * ((_MAX_POINTS - 1) / (np.ptp(places) or 1))).astype(
                int
            )
            cells += np.searchsorted(_ROUND_NUMBERS, points)
            cells += np.searchsorted(_ROUND_NUMBERS, points, "right")
        merged, moments = np.bincount(cells, masses), np.bincount(cells, masses * points)
        used = merged > 1e-12 * merged.max()
        shares = merged[used] / merged.sum()
        return cls(moments[used] / merged[used], shares, finite_number(record.get("w1_bound")))

    @property
    def nbytes(self) -> int:
        return 350 + self.points.nbytes + self.masses.nbytes


@dataclass(frozen=True)
class DensityAxis:
    """Equal bins, of the value itself or of asinh(value / unit)."""

    low: float
    high: float
    unit: float | None = None

    @classmethod
    def fitted(cls, densities: Sequence[CompactDensity], matrix: str) -> Self:
        if matrix in list(View) and (bounds := View(matrix).spectrum_bounds):
            return cls(*bounds)
        points = np.concatenate([density.points[density.masses > 1e-9] for density in densities])
        low, high, last = float(points.min()), float(points.max()), densities[-1]
        largest = max(-low, high)
        if high - low <= 1e-9 * largest:
            return cls(low - (largest / 2 or 1), high + (largest / 2 or 1))
        unit = max(float(np.abs(last.points) @ last.masses), 1e-12 * largest)
        if largest <= _ASINH_AXIS_RATIO * unit:
            return cls(low, high)
        return cls(float(np.arcsinh(low / unit)), float(np.arcsinh(high / unit)), unit)

    @property
    def centres(self) -> Floats:
        places = np.linspace(self.low, self.high, BINS)
        return self.unit * np.sinh(places) if self.unit else places

    def bin_of(self, values: Floats) -> Floats:
        places = np.arcsinh(values / self.unit) if self.unit else values
        return (places - self.low) / (self.high - self.low) * (BINS - 1)

    def shares(self, density: CompactDensity) -> NDArray[Any]:
        """The mass in each bin. Splitting each point between its two nearest avoids aliasing."""
        places = self.bin_of(density.points).clip(0, BINS - 1)
        left = np.minimum(places.astype(int), BINS - 2)
        right_mass = density.masses * (places - left)
        return np.bincount(left, density.masses - right_mass, BINS) + np.bincount(
            left + 1, right_mass, BINS
        )

    def clearest_shift(
        self, now: CompactDensity, before: CompactDensity
    ) -> tuple[float, float, float] | None:
        """A round number that eigenvalues crossed, and the shares below it now and before.

        One eigenvalue that crosses a gap is too little to see in a curve. On the arcsine scale a
        share is as noisy at an end as in the bulk, and noise seldom lasts over several bins.
        """
        below = np.cumsum([self.shares(now), self.shares(before)], axis=1).clip(0, 1)
        moves = np.subtract(*np.arcsin(np.sqrt(below)))
        runs = np.array([moves[k : BINS - _LASTING_BINS + 1 + k] for k in range(_LASTING_BINS)])
        lasting = np.maximum(runs.min(axis=0), -runs.max(axis=0))
        if lasting.max() < 1e-6:
            return None
        middle = int(lasting.argmax()) + _LASTING_BINS // 2
        gaps = np.abs(_ROUND_NUMBERS - self.centres[middle : middle + 2].mean())
        for mark in _ROUND_NUMBERS[np.argsort(gaps, kind="stable")[:3]].tolist():
            # Rounding alone decides on which side of a number the eigenvalues at it lie.
            if all(np.abs(each.points - mark).min() > 1e-9 * abs(mark) for each in (now, before)):
                share, earlier = (float(e.masses @ (e.points < mark)) for e in (now, before))
                return mark, share, earlier
        return None

    def ticks(self) -> list[tuple[float, str]]:
        """Round values, each with its place in bins."""
        low, high = self.centres[[0, -1]]
        if self.unit:
            powers = 10.0 ** np.arange(np.floor(np.log10(self.unit)), np.log10(max(-low, high)))
            rounds = np.outer(powers, [1, 3] if len(powers) < 4 else [1]).ravel()
            rounds = rounds[rounds > self.unit / 2]
            values = np.concatenate([-rounds[::-1], [0], rounds])
        else:
            steps = 10 ** np.floor(np.log10((high - low) / 5)) * np.array([1, 2, 5, 10])
            step = steps[steps >= (high - low) / 5][0]
            values = step * np.arange(np.floor(low / step), high / step + 1) + 0.0
        pairs = zip(self.bin_of(values).tolist(), values.tolist(), strict=True)
        return [(place, f"{value:.10g}") for place, value in pairs if -0.5 < place < BINS - 0.5]

"""Moment matching: minimise Σ |⟨Tₖ, q⟩ - τₖ| / k over distributions q on the grid.

The linear program is solved by Mehrotra's interior-point method. A general solver would treat its
matrix as dense, but products with it are cosine transforms, and by 2 Tⱼ Tₖ = Tⱼ₊ₖ + Tⱼ₋ₖ so are
the normal equations. Where many q fit, the method also ends amid them, not at a spiky vertex.

The default job on a small graph comes here, and would take longer to import SciPy than to solve.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamspec.contracts import kernel
from streamspec_operators._damped_series import grid_size
from streamspec_operators._spectrum import Floats

_GAP = 1e-5  # In the units of a Wasserstein distance on [-1, 1].
_MOST_ITERATIONS = 60
_RIDGE = 1e-13
_TO_THE_BOUNDARY = 0.9


class _Constraints:
    """⟨Tₖ, q⟩ - overₖ + underₖ = τₖ, on the vector (q, over, under). Degree 0 has no slack."""

    def __init__(self, degree: int) -> None:
        self.degree, self.cells = degree, grid_size(degree)
        self._twiddles = np.exp(-0.5j * np.pi / self.cells * np.arange(2 * degree + 1))

    def times(self, x: Floats) -> Floats:
        masses, over, under = self._parts(x)
        return np.asarray(self._moments(masses)[: self.degree + 1] + np.append(0, under - over))

    def transposed_times(self, y: Floats) -> Floats:
        return np.concatenate([self._series(y), -y[1:], y[1:]])

    def normal_factor(self, weights: Floats) -> Floats:
        masses, over, under = self._parts(weights)
        moments, size = self._moments(masses), self.degree + 1
        toeplitz = sliding_window_view(np.append(moments[size - 1 : 0 : -1], moments[:size]), size)
        gram = toeplitz[::-1] + sliding_window_view(moments, size)
        gram[np.diag_indices(size)] += 2 * np.append(0, over + under) + _RIDGE * size * moments[0]
        return np.asarray(np.linalg.cholesky(gram / 2), float)

    def _parts(self, x: Floats) -> list[Floats]:
        return np.split(x, [self.cells, self.cells + self.degree])

    def _moments(self, masses: Floats) -> Floats:
        """Through twice the degree: a cosine transform, by one FFT of its length (Makhoul 1980)."""
        transform = np.fft.rfft(np.append(masses[::2], masses[::-2]))
        return np.asarray((transform[: len(self._twiddles)] * self._twiddles).real)

    def _series(self, coefficients: Floats) -> Floats:
        """Σ cₖ Tₖ on the grid, which is the transpose of `_moments`."""
        terms = coefficients * self._twiddles[: len(coefficients)].conj()
        terms[1:] /= 2
        values, half = np.fft.irfft(terms, self.cells, norm="forward"), self.cells // 2
        return np.column_stack([values[:half], values[: half - 1 : -1]]).ravel()


def match_moments(moments: Floats) -> Floats:
    """Masses on the grid, from the moments of degree 0, 1, ..."""
    system = _Constraints(len(moments) - 1)
    cells, k = system.cells, np.arange(1, len(moments))
    # A feasible start: even masses, whose moments are all 0, and slack for the rest.
    slack = [np.maximum(sign * moments[1:], 0) + k / cells for sign in (-1, 1)]
    x = np.concatenate([np.full(cells, 1 / cells), *slack])
    reduced_costs = np.concatenate([np.ones(cells), 1 / k, 1 / k])
    for _ in range(_MOST_ITERATIONS):
        if x @ reduced_costs <= _GAP:
            break
        x, reduced_costs = _step(system, moments, x, reduced_costs)
    return np.asarray(x[:cells] / x[:cells].sum())


def _step(system: _Constraints, moments: Floats, x: Floats, s: Floats) -> tuple[Floats, Floats]:
    factor, residual = system.normal_factor(x / s), moments - system.times(x)

    def towards(products: Floats) -> tuple[Floats, Floats]:
        """Newton's direction for x·s = products."""
        push = products / s - x
        ds = -system.transposed_times(_cholesky_solve(factor, residual - system.times(push)))
        return push - x / s * ds, ds

    dx, ds = towards(np.zeros_like(x))
    shrunk = float((x + _reach(x, dx) * dx) @ (s + _reach(s, ds) * ds) / (x @ s))
    dx, ds = towards(max(shrunk**3, 0.1) * (x @ s) / len(x) - dx * ds * (1 - shrunk) ** 2)
    return x + _reach(x, dx) * dx, s + _reach(s, ds) * ds


def _reach(positive: Floats, direction: Floats) -> float:
    return _TO_THE_BOUNDARY / max(float((-direction / positive).max()), _TO_THE_BOUNDARY)


@kernel
def _cholesky_solve(lower: Floats, right_side: Floats) -> Floats:
    """Solves L Lᵀ x = b. Both substitutions run along the rows of L."""
    x = right_side.copy()
    for i in range(len(x)):
        rest = x[i]
        for j in range(i):
            rest -= lower[i, j] * x[j]
        x[i] = rest / lower[i, i]
    for i in range(len(x) - 1, -1, -1):
        x[i] = found = x[i] / lower[i, i]
        for j in range(i):
            x[j] -= lower[i, j] * found
    return x

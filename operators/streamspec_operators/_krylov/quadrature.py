"""What m Lanczos steps say about each probe's spectral measure μ = Σ (uᵢᵀz)² δ(λᵢ).

They give its moments through degree 2m. Gauss and Gauss-Radau rules match those, and err with
the sign of a derivative of the integrand (Golub and Meurant 2010), so a pair of them brackets it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import kernel
from streamspec_operators._spectrum import Floats

# For any unit u, a vector z of random signs has (uᵀz)² above this with probability at least 1/2.
_LEAST_OVERLAP = 0.005
_BISECTIONS = 60
_EPSILON = float(np.finfo(float).eps)
_MOST_SWEEPS = 100


@dataclass(frozen=True)
class QuadratureRule:
    """A quadrature rule for each probe: rows of ascending nodes, and weights that sum to 1."""

    nodes: Floats
    weights: Floats

    def integrate(self, function: Callable[[Floats], Floats], perturbation: float = 0.0) -> Floats:
        integrals: Floats = (self.weights * function(self.nodes + perturbation)).sum(axis=1)
        return integrals


class Quadrature:
    """The quadrature rules of a stack of Jacobi matrices, one for each probe."""

    def __init__(
        self,
        alpha: Floats,
        beta: Floats,
        bounds: tuple[float, float],
        roundoff: float,
        dimension: int | None,
        risk: float = 1e-3,
        skew: float = 0.0,
    ) -> None:
        """`bounds` enclose the spectrum. For random probes, `dimension` lets them be tightened,
        wrongly with probability at most `risk` + 2⁻ᵏ for k probes. `skew` is the norm of
        the matrix's unsymmetric part, which disturbs each product as rounding does."""
        self.steps = alpha.shape[1]
        self._alpha, self._beta = alpha, beta
        self._roundoff, self._dimension, self._risk = roundoff, dimension, risk
        self.skew = skew
        low, high = bounds
        if dimension is not None:
            low, high = self._lower_bound(alpha, low), -self._lower_bound(-alpha, -high)
        self.bounds = low, high
        self.node_error = roundoff * max(abs(low), abs(high)) + skew
        """How far rounding may have moved a node."""
        self.low, self.high = low - self.node_error, high + self.node_error

    @property
    def exhausted(self) -> NDArray[np.bool_]:
        """For each probe, whether the Gauss rule is its whole measure."""
        return np.asarray(self._beta[:, -1] == 0)

    @property
    def moments(self) -> Floats:
        """Each probe's moments of degree 0, 1 and 2."""
        mean, deviation = self._alpha[:, 0], self._beta[:, 0]
        return np.column_stack([np.ones_like(mean), mean, mean**2 + deviation**2])

    def truncated(self, steps: int) -> "Quadrature":
        """The rules of the first steps alone, with the bounds that all the steps have given."""
        alpha, beta = self._alpha[:, :steps].copy(), self._beta[:, :steps].copy()
        return Quadrature(alpha, beta, self.bounds, self._roundoff, None, skew=self.skew)

    def christoffel(self, points: Floats) -> Floats:
        """The Christoffel function, for each probe and point.

        It bounds the mass at the point, and how far the mass below it is from that in `middle`.
        """
        return _christoffel(self._alpha, self._beta, points)

    def chebyshev_moments(self, centre: float, half: float, degree: int) -> Floats:
        """Each probe's moments of (A - centre) / half. They are exact through degree 2m."""
        rule = self.middle
        x = np.clip((rule.nodes - centre) / half, -1, 1)
        rows = np.empty((len(x), degree + 1))
        current, following = rule.weights, rule.weights * x
        for k in range(degree + 1):
            rows[:, k] = current.sum(axis=1)
            current, following = following, 2 * x * following - current
        return rows

    def radau_at(self, x: float) -> QuadratureRule:
        """The rule with a node at x; for a probe that would need another very far out, any rule."""
        return self._extended(self._corner_for(x))

    def interlacing_rules(self, count: int) -> list[QuadratureRule]:
        """Rules that are exact through degree 2m, and whose nodes fill each other's gaps evenly.

        Any αₘ₊₁ gives such a rule. Its nodes move by one gap as αₘ₊₁ runs over the real line, and
        at a nearly even pace in the angle of (αₘ₊₁ - αₘ) / βₘ.
        """
        slopes = np.tan(np.pi * ((np.arange(count) + 0.5) / count - 0.5))
        return [self._extended(self._alpha[:, -1] + slope * self._beta[:, -1]) for slope in slopes]

    def mass_below(self, x: float) -> tuple[Floats, Floats]:
        """Bounds on each probe's mass below x, by the Chebyshev-Markov-Stieltjes inequalities."""
        count = len(self._alpha)
        if not self.low < x < self.high:
            return (np.full(count, float(x >= self.high)),) * 2
        rule, mass_error = self.radau_at(x), self.christoffel(np.array([x]))[:, 0]
        usable = self._corner_for(x) != x
        nearest = np.abs(rule.nodes - x).argmin(axis=1)
        through = rule.weights.cumsum(axis=1)[np.arange(count), nearest]
        below = rule.integrate(lambda nodes: (nodes < x).astype(float))
        least = np.where(
            usable, through - rule.weights[np.arange(count), nearest], below - mass_error
        )
        return np.clip(least, 0, 1), np.clip(np.where(usable, through, below + mass_error), 0, 1)

    def mass_from(self, x: float) -> Floats:
        """A bound on each probe's mass at or above x. It is 1 unless x exceeds the Gauss nodes."""
        return self._factor(-self._alpha, -x)[1]

    def lies_above(self, x: float) -> bool:
        """Whether every Gauss node exceeds x. Much cheaper than finding the nodes."""
        return bool(self._factor(self._alpha, x)[0].min() > 0)

    @cached_property
    def gauss(self) -> QuadratureRule:
        """Exact through degree 2m - 1. The integral exceeds it by a positive multiple of f⁽²ᵐ⁾."""
        return _rule(self._alpha, self._beta)

    @cached_property
    def radau_low(self) -> QuadratureRule:
        """A node at `low`. The integral exceeds it by a positive multiple of f⁽²ᵐ⁺¹⁾."""
        return self._extended(self._radau_corners[0])

    @cached_property
    def radau_high(self) -> QuadratureRule:
        """A node at `high`. The integral falls short of it by a positive multiple of f⁽²ᵐ⁺¹⁾."""
        return self._extended(self._radau_corners[1])

    @cached_property
    def middle(self) -> QuadratureRule:
        """Between the two Radau rules, and like them exact through degree 2m."""
        return self._extended(np.mean(self._radau_corners, axis=0))

    @cached_property
    def squared(self) -> "Quadrature":
        """The measure of λ², whose moments are known through degree m. Needs m >= 2."""
        steps = self.steps if self.exhausted.all() else self.steps // 2
        noise = 16 * _EPSILON * np.abs(self.gauss.nodes).max() ** 2
        alpha, beta = _jacobi_of_square(self._alpha, self._beta, steps, noise)
        top = max(-self.low, self.high) ** 2
        roundoff, skew = 3 * self._roundoff, 2 * self.skew * top**0.5
        return Quadrature(alpha, beta, (0.0, top), roundoff, self._dimension, self._risk, skew)

    def _lower_bound(self, alpha: Floats, known: float) -> float:
        """The highest x such that an eigenvalue up to x would give the probes more mass there."""
        assert self._dimension is not None
        low, high = known, max(known, float(alpha[:, 0].min()))
        least_mean = _least_mean_overlap(len(alpha), self._risk)
        for _ in range(_BISECTIONS):
            x = (low + high) / 2
            overlaps = self._factor(alpha, x)[1] * self._dimension
            empty = overlaps.max() < _LEAST_OVERLAP or overlaps.sum() < least_mean * len(alpha)
            low, high = (x, high) if empty else (low, x)
        return low

    def _corner_for(self, x: float) -> Floats:
        pivots = np.ones(len(self._alpha))
        for j in range(self.steps):
            pivots = self._alpha[:, j] - x - (self._beta[:, j - 1] ** 2 / pivots if j else 0)
            pivots[np.abs(pivots) < 1e-100] = 1e-100
        beyond = self._beta[:, -1] ** 2 / pivots
        return x + np.where(np.abs(beyond) < 1e3 * (self.high - self.low), beyond, 0)

    def _factor(self, alpha: Floats, x: float) -> tuple[Floats, Floats]:
        pivots, masses = np.empty(len(alpha)), np.empty(len(alpha))
        _factor_below(alpha, self._beta, x, pivots, masses)
        return pivots, masses

    @cached_property
    def _radau_corners(self) -> list[Floats]:
        """The values of αₘ₊₁ that put a node at `low` and at `high`. The true one lies between."""
        corners = []
        for sign, end in ((1, self.low), (-1, self.high)):
            pivots = np.maximum(self._factor(sign * self._alpha, sign * end)[0], 1e-200)
            corner = end + sign * self._beta[:, -1] ** 2 / pivots
            corners.append(np.clip(corner, self.low, self.high))
        return corners

    def _extended(self, corner: Floats) -> QuadratureRule:
        beta = np.column_stack([self._beta, np.zeros(len(corner))])
        return _rule(np.column_stack([self._alpha, corner]), beta)


@cache
def _least_mean_overlap(probes: int, risk: float) -> float:
    """The mean of (uᵀz)² over the probes is below this with probability at most `risk`.

    A term has mean 1 and mean square at most 3. So Chernoff's bound on its lower tail is at most
    that of a term which is 3 with probability 1/3, and else 0.
    """
    share = np.linspace(0.001, 0.333, 333)
    divergence = share * np.log(3 * share) + (1 - share) * np.log(1.5 * (1 - share))
    return 3 * float(share[probes * divergence >= -np.log(risk)].max(initial=0))


def _rule(alpha: Floats, beta: Floats) -> QuadratureRule:
    nodes, first_row = alpha.copy(), np.zeros_like(alpha)
    first_row[:, 0] = 1
    _diagonalize(nodes, beta.copy(), first_row)
    order = np.argsort(nodes, axis=1)
    return QuadratureRule(
        np.take_along_axis(nodes, order, 1), np.take_along_axis(first_row, order, 1) ** 2
    )


def _jacobi_of_square(
    diagonal: Floats, couplings: Floats, steps: int, noise: float
) -> tuple[Floats, Floats]:
    """Lanczos on T² from the first basis vector, for each probe's Jacobi matrix T.

    Step j reads only the first 2j rows of T, so rounding cannot bring in what is not known. On the
    squared nodes of a rule it can, and then the Radau rules close in on that rule.
    """

    def times_jacobi(vectors: Floats) -> Floats:
        products = np.zeros_like(vectors)
        products[:, :-1] = diagonal * vectors[:, :-1] + couplings * vectors[:, 1:]
        products[:, 1:] += couplings * vectors[:, :-1]
        return products

    alpha, beta = np.zeros((2, len(diagonal), steps))
    current, behind = np.zeros((2, len(diagonal), diagonal.shape[1] + 1))
    current[:, 0] = 1
    for j in range(steps):
        following = times_jacobi(times_jacobi(current)) - behind
        alpha[:, j] = np.einsum("ij,ij->i", current, following)
        following -= alpha[:, j, None] * current
        norm = np.linalg.norm(following, axis=1, keepdims=True)
        norm[norm <= noise] = 0
        beta[:, j], behind = norm[:, 0], norm * current
        current = np.divide(following, norm, np.zeros_like(following), where=norm > 0)
    alpha[:, 1:] = np.where(beta[:, :-1] == 0, alpha[:, :1], alpha[:, 1:])
    return alpha, beta


@kernel
def _diagonalize(diagonal: Floats, off_diagonal: Floats, first_row: Floats) -> None:
    """Implicit QL with Wilkinson's shift, in place, rotating only one row of the eigenvectors.

    Golub and Welsch (1969) need no more. LAPACK would form all rows, in memory quadratic in the
    steps. `off_diagonal[:, i]` couples i and i + 1, and its last column is workspace.
    """
    size = diagonal.shape[1]
    for probe in range(len(diagonal)):
        d, e, z = diagonal[probe], off_diagonal[probe], first_row[probe]
        norm = 0.0
        for i in range(size):
            norm = max(norm, abs(d[i]) + (abs(e[i]) if i + 1 < size else 0))
        for top in range(size - 1):
            for sweep in range(_MOST_SWEEPS + 1):
                bottom = top
                while bottom < size - 1 and abs(e[bottom]) > _EPSILON * norm:
                    bottom += 1
                if bottom == top:
                    break
                if sweep == _MOST_SWEEPS:
                    raise ArithmeticError("the QL iteration did not converge")
                _chase(d, e, z, top, bottom)


@kernel
def _chase(d: Floats, e: Floats, z: Floats, top: int, bottom: int) -> None:
    """One QL sweep over an unreduced block: plane rotations chase the bulge upwards."""
    half_gap = (d[top + 1] - d[top]) / (2 * e[top])
    shift = d[top] - e[top] / (half_gap + math.copysign(math.hypot(half_gap, 1), half_gap))
    pivot, sine, cosine, carried = d[bottom] - shift, 1.0, 1.0, 0.0
    for i in range(bottom - 1, top - 1, -1):
        bulge, coupling = sine * e[i], cosine * e[i]
        e[i + 1] = length = math.sqrt(bulge * bulge + pivot * pivot)
        if length == 0:  # The block has split by underflow.
            d[i + 1] -= carried
            e[bottom] = 0
            return
        sine, cosine = bulge / length, pivot / length
        below = d[i + 1] - carried
        twist = (d[i] - below) * sine + 2 * cosine * coupling
        carried = sine * twist
        d[i + 1] = below + carried
        pivot = cosine * twist - coupling
        z[i], z[i + 1] = cosine * z[i] - sine * z[i + 1], sine * z[i] + cosine * z[i + 1]
    d[top] -= carried
    e[top], e[bottom] = pivot, 0


@kernel
def _factor_below(alpha: Floats, beta: Floats, x: float, pivots: Floats, masses: Floats) -> None:
    """Factor T - x = LDLᵀ, for an x that should lie below the spectrum of T.

    Gives each probe's last pivot, and the Christoffel number 1 / Σ pⱼ(x)², which bounds its mass
    at or below x. Where x is not below the spectrum, they are 0 and 1.
    """
    for probe in range(len(alpha)):
        taken, square, total, pivot = 0.0, 1.0, 1.0, 1.0
        for j in range(alpha.shape[1]):
            pivot = alpha[probe, j] - x - taken
            if pivot <= 0:
                pivot, total = 0.0, 1.0
                break
            taken = beta[probe, j] ** 2 / pivot
            square = min(square * pivot / taken, 1e200) if taken > 0 else 1e200
            total += square
        pivots[probe], masses[probe] = pivot, 1 / total


@kernel
def _christoffel(alpha: Floats, beta: Floats, points: Floats) -> Floats:
    """1 / Σ pⱼ(x)² for each probe and point, with pⱼ the probe's orthonormal polynomials."""
    masses = np.zeros((len(alpha), len(points)))
    for probe in range(len(alpha)):
        if beta[probe, -1] == 0:
            continue
        behind, current, total = np.zeros(len(points)), np.ones(len(points)), np.ones(len(points))
        for j in range(alpha.shape[1]):
            centre, inverse = alpha[probe, j], 1 / beta[probe, j]
            coupling = beta[probe, j - 1] if j else 0.0
            for i in range(len(points)):
                value = ((points[i] - centre) * current[i] - coupling * behind[i]) * inverse
                behind[i], current[i] = current[i], min(max(value, -1e100), 1e100)
                total[i] += current[i] * current[i]
        for i in range(len(points)):
            masses[probe, i] = 1 / total[i]
    return masses

"""The statistics that the operators estimate. λ are eigenvalues, and σ singular values.

A definition holds what is true of a statistic whatever the method. A method gets it from
this package's `definition_of`, and maps its class to an estimator of its own.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from streamspec.contracts import Answer, Matrix, Statistic
from streamspec_operators._spectrum import (
    EPSILON,
    MOST_DENSITY_POINTS,
    NEGLIGIBLE,
    NOT_POSITIVE_DEFINITE,
    ROUNDING_TOO_LARGE,
    SINGULAR,
    Floats,
    lacks_scales,
)

# The ends of `eigencount` move out by at most these shares of the norm and of their own size.
_WIDENING_OF_NORM, _WIDENING_OF_ENDS = 1e-10, 1e-3
_NO_GRAPH = Answer(status="undefined", reason="the view is no graph; use --matrix adjacency")


class Definition(Statistic):
    """The base of the built-in statistics, with the preconditions that each may have."""

    needs_rows: ClassVar[bool] = False
    needs_symmetric: ClassVar[bool] = False
    needs_nonzero: ClassVar[bool] = False
    needs_semidefinite: ClassVar[bool] = False
    """Only the spectrum shows this one, so each method checks it in its own way."""

    def undefined_on(self, matrix: Matrix) -> Answer | None:
        """The answer, if it takes no pass to see that a precondition fails."""
        if self.needs_rows and min(matrix.rows, matrix.cols) == 0:
            return Answer(status="undefined", reason="the matrix has no rows")
        if self.needs_symmetric and not matrix.symmetric:
            return Answer(status="undefined", reason="the matrix is not symmetric")
        if self.needs_nonzero and matrix.bounds == (0, 0):
            return Answer(status="undefined", reason="the matrix is zero")
        return None

    def of_zero_matrix(self, size: int) -> Answer:
        """The answer for `size` eigenvalues that are all 0, if the preconditions hold."""
        return Answer(0.0, 0.0, 0.0)

    def without_a_pass(self, matrix: Matrix) -> Answer | None:
        """The answer, if a precondition fails or the matrix is zero."""
        if (undefined := self.undefined_on(matrix)) or matrix.bounds != (0, 0):
            return undefined
        return self.of_zero_matrix(min(matrix.rows, matrix.cols))


class EigenvalueSum(Definition):
    """Σ f(λ)."""

    needs_symmetric = True

    def f(self, x: Floats) -> Floats:
        raise NotImplementedError

    def of_zero_matrix(self, size: int) -> Answer:
        return _up_to_rounding(size * float(self.f(np.zeros(1))[0]) if size else 0.0)


@dataclass(frozen=True)
class Schatten(Definition):
    """The norm (Σ σᴾ)^(1/P)."""

    p: float
    usage, example = "schatten:P with P > 0, such as schatten:4 or schatten:inf", (4,)

    def __post_init__(self) -> None:
        _require(self.p > 0)


@dataclass(frozen=True)
class KyFan(Definition):
    """The sum of the K largest σ."""

    k: float
    usage, example = "ky-fan:K with a whole K >= 1, such as ky-fan:10", (10,)

    def __post_init__(self) -> None:
        _require(self.k >= 1 and self.k.is_integer())


class StableRank(Definition):
    """Σ σ² / max σ²."""

    needs_nonzero = True


class SpectralEntropy(Definition):
    """−Σ p ln p, with p in proportion to this `power` of the spectrum."""

    power: ClassVar[int]
    needs_nonzero = True

    def from_entropy(self, entropy: Answer, error: float) -> tuple[Answer, float]:
        """The answer and its relative error, from those of the entropy."""
        return entropy, error


class EffectiveRank(SpectralEntropy):
    """exp(−Σ p ln p), with p = σ / Σ σ (Roy and Vetterli 2007)."""

    power = 1

    def from_entropy(self, entropy: Answer, error: float) -> tuple[Answer, float]:
        if entropy.value is None or entropy.low is None or entropy.high is None:
            return entropy, error
        value, low, high = np.exp(np.maximum([entropy.value, entropy.low, entropy.high], 0))
        return Answer(value, low, high), float(high - low) / 2 / value


class SvdEntropy(SpectralEntropy):
    """−Σ p ln p, with p = σ² / Σ σ²."""

    power = 2


class Entropy(SpectralEntropy):
    """Von Neumann's entropy: −Σ p ln p, with p = λ / Σ λ."""

    power = 1
    needs_symmetric = needs_semidefinite = True


@dataclass(frozen=True)
class Eigencount(Definition):
    """How many λ lie in [A, B]."""

    a: float
    b: float
    usage, example = "eigencount:A:B with A <= B, such as eigencount:0:0.5", (0, 4)

    def __post_init__(self) -> None:
        _require(self.a <= self.b)

    def of_zero_matrix(self, size: int) -> Answer:
        count = float(size if self.a <= 0 <= self.b else 0)
        return Answer(count, count, count)

    def widening(self, norm: float, rounding: float) -> float:
        """How far the ends move out, so that rounding loses no eigenvalue that lies at one.

        Where the ends are tiny beside the norm it is less than `rounding`, the error of an
        eigenvalue, and the interval shows that.
        """
        largest_end = max((abs(end) for end in (self.a, self.b) if np.isfinite(end)), default=0)
        limit = _WIDENING_OF_ENDS * largest_end or np.inf
        return min(4 * rounding, _WIDENING_OF_NORM * norm, limit)

    def counted_range(self, bounds: tuple[float, float], widening: float) -> tuple[float, float]:
        """[A, B] widened. An end beyond the `bounds` of the spectrum becomes infinite."""
        return (
            self.a - widening if self.a > bounds[0] else -np.inf,
            self.b + widening if self.b < bounds[1] else np.inf,
        )


class Extreme(Definition):
    """The `k` values at one end of the spectrum, with multiplicity: λ, or σ if not symmetric."""

    k: float
    largest: ClassVar[bool]
    leading: ClassVar[int] = 0
    """The place, from the end inwards, of the one that is the value. The nodes carry its vector."""
    needs_rows = names_nodes = True

    def from_values(self, values: Floats, lows: Floats, highs: Floats) -> Answer:
        """The values and their intervals come from the end inwards."""
        value, low, high = (float(each[self.leading]) for each in (values, lows, highs))
        points, lows, highs = np.sort([values, lows, highs], axis=1)
        return Answer(value, low, high, points=points, lows=lows, highs=highs)

    def of_zero_matrix(self, size: int) -> Answer:
        return self.from_values(*np.zeros((3, min(int(self.k), size))))


@dataclass(frozen=True)
class _ListedExtreme(Extreme):
    k: float
    example = (3,)

    def __post_init__(self) -> None:
        _require(1 <= self.k <= MOST_DENSITY_POINTS and self.k.is_integer())


class TopEigenvalues(_ListedExtreme):
    """The K largest λ, or σ if the matrix is not symmetric."""

    largest = True
    usage = "top-eigenvalues:K with a whole K from 1 to 8192, such as top-eigenvalues:10"


class BottomEigenvalues(_ListedExtreme):
    """The K smallest λ, or σ if the matrix is not symmetric."""

    largest = False
    usage = "bottom-eigenvalues:K with a whole K from 1 to 8192, such as bottom-eigenvalues:10"


class AlgebraicConnectivity(Extreme):
    """The second smallest λ of a Laplacian (Fiedler 1973)."""

    k, largest, leading = 2, False, 1

    def undefined_on(self, matrix: Matrix) -> Answer | None:
        if not matrix.view.laplacian:
            reason = "the view is no Laplacian; use --matrix laplacian, or bottom-eigenvalues:2"
            return Answer(status="undefined", reason=reason)
        if matrix.rows < 2:
            return Answer(status="undefined", reason="the graph has fewer than two nodes")
        return None

    def from_values(self, values: Floats, lows: Floats, highs: Floats) -> Answer:
        return Answer(float(values[1]), float(lows[1]), float(highs[1]))


class Components(Definition):
    """How many connected components the graph has. A node without an edge is one."""

    def undefined_on(self, matrix: Matrix) -> Answer | None:
        if matrix.view.of_rows:
            return _NO_GRAPH
        if matrix.symmetric:
            return None
        reason = "the matrix is not symmetric; --matrix adjacency ignores the directions of edges"
        return Answer(status="undefined", reason=reason)

    def of_zero_matrix(self, size: int) -> Answer:
        return Answer(float(size), float(size), float(size))


class Density(Definition):
    """The distribution of λ, or of σ if the matrix is not symmetric."""

    needs_rows = True

    def of_zero_matrix(self, size: int) -> Answer:
        return Answer(points=np.zeros(1), masses=np.ones(1), w1_bound=0.0)


@dataclass(frozen=True)
class DefiniteSum(EigenvalueSum):
    """A sum whose f has a pole at −shift, so that M + shift·I must be positive definite."""

    shift: float = 0.0

    def __post_init__(self) -> None:
        _require(math.isfinite(self.shift))

    def undefined_on(self, matrix: Matrix) -> Answer | None:
        if matrix.symmetric and matrix.singular and self.shift <= 0:
            return SINGULAR if self.shift == 0 else NOT_POSITIVE_DEFINITE
        return super().undefined_on(matrix)


class Logdet(DefiniteSum):
    """ln det(M + SHIFT·I)."""

    usage = "logdet or logdet:SHIFT, such as logdet:1"

    def f(self, x: Floats) -> Floats:
        return np.log(x + self.shift)


class TraceInverse(DefiniteSum):
    """tr (M + SHIFT·I)⁻¹."""

    usage = "trace-inverse or trace-inverse:SHIFT, such as trace-inverse:1"

    def f(self, x: Floats) -> Floats:
        return 1 / (x + self.shift)


class PseudoLogdet(Definition):
    """Σ ln λ over λ > 0."""

    needs_symmetric = needs_semidefinite = True


class ExponentialSum(EigenvalueSum):
    """tr exp(exponent·M). It overflows easily, so methods estimate its logarithm."""

    overflow_hint: ClassVar[str] = ""

    @property
    def exponent(self) -> float:
        return 1.0

    def f(self, x: Floats) -> Floats:
        return np.exp(self.exponent * x)

    def from_logarithms(self, value: float, low: float, high: float) -> tuple[Answer, float]:
        """The answer and its relative error, from an interval for ln tr exp(exponent·M)."""
        with np.errstate(over="ignore"):
            error = float(np.exp(high - value) - np.exp(low - value)) / 2
            trace, least, most = np.exp([value, low, high])
        if most == 0:  # Floating point can come no closer.
            error = 0.0
        if np.isinf(trace):
            reason = f"the value, about 10^{value / np.log(10):.3g}, is beyond floating point"
            if np.isinf(least):  # It is certain to overflow, so only its exponent is left to find.
                error = (high - low) / 2 / value
            return Answer(status="failed", reason=reason + self.overflow_hint), error
        return Answer(trace, np.nextafter(least, 0), np.nextafter(most, np.inf)), error


@dataclass(frozen=True)
class HeatTrace(ExponentialSum):
    """tr exp(−T·M)."""

    t: float
    usage, example = "heat-trace:T with T >= 0, such as heat-trace:1", (1,)

    def __post_init__(self) -> None:
        _require(0 <= self.t < math.inf)

    @property
    def exponent(self) -> float:
        return -self.t


class Estrada(ExponentialSum):
    """The Estrada index, tr exp(M)."""

    overflow_hint = "; log-estrada gives its logarithm"


class LogEstrada(ExponentialSum):
    """ln tr exp(M), which does not overflow."""

    needs_rows = True

    def of_zero_matrix(self, size: int) -> Answer:
        return _up_to_rounding(math.log(size))

    def from_logarithms(self, value: float, low: float, high: float) -> tuple[Answer, float]:
        return Answer(value, low, high), (high - low) / 2 / max(abs(value), 1)


class Triangles(Definition):
    """tr A³ / 6, with A the adjacency matrix without loops."""

    needs_symmetric = True

    def undefined_on(self, matrix: Matrix) -> Answer | None:
        if matrix.view.of_rows:
            return _NO_GRAPH
        if matrix.symmetric and lacks_scales(matrix):
            return Answer(status="undefined", reason="the view hides them; use --matrix adjacency")
        return super().undefined_on(matrix)

    @staticmethod
    def whole_if_rounded(weights: Floats) -> Floats:
        """Weights that were recovered from a normalised view, without the traces of that."""
        whole = np.rint(weights)
        return np.where(np.abs(weights - whole) <= 2e-15 * np.abs(whole), whole, weights)

    @staticmethod
    def scale(value: float, size: float) -> float:
        """What the tolerance is relative to, where terms of this total `size` may cancel."""
        return max(abs(value), NEGLIGIBLE * size)

    def judged(self, value: float, error: float, size: float, tolerance: float) -> Answer:
        """From the sum over the triangles, and that of the sizes of its terms."""
        if not math.isfinite(size):
            return Answer(status="failed", reason="the value is beyond floating point")
        low = max(value - error, 0.0) if value == size else value - error
        if error <= tolerance * self.scale(value, size) or not size:
            return Answer(value, low, value + error)
        return Answer(value, low, value + error, "unconverged", ROUNDING_TOO_LARGE)


class NumericalSparsity(Definition):
    """The largest (‖a‖₁ / ‖a‖₂)² of a row or column a."""


@dataclass(frozen=True)
class Sparsification(Definition):
    """The relative spectral error of a sparsifier."""

    error: float = 0.1
    budget: float = math.inf
    usage = "sparsifier:ERROR or sparsifier:ERROR:BUDGET, as in sparsifier:0.1"

    def __post_init__(self) -> None:
        _require(0 <= self.error < 1 and self.budget >= 1)


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError


def _up_to_rounding(value: float) -> Answer:
    slack = 16 * EPSILON * abs(value)
    return Answer(value, value - slack, value + slack)

"""How Lanczos sets up each statistic: the operand that it multiplies by, and its estimator."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from streamspec.contracts import Answer, Matrix, Task
from streamspec_operators._krylov.rounds import probes_for_a_density, probes_for_a_variance
from streamspec_operators._lanczos.density import DensityEstimator
from streamspec_operators._lanczos.eigencount import EigencountEstimator
from streamspec_operators._lanczos.estimator import Estimator
from streamspec_operators._lanczos.function import FunctionEstimator
from streamspec_operators._lanczos.hubs import DensityBesideHubs, WithoutHubs
from streamspec_operators._lanczos.margins import DensityMargin, Margin, SumMargin
from streamspec_operators._lanczos.norms import KyFanEstimator, NormEstimator, StableRankEstimator
from streamspec_operators._lanczos.nullity import ScaledNullityEstimator
from streamspec_operators._lanczos.operand import (
    LanczosOperand,
    Structure,
    StructureNeed,
    hollow_adjacency,
    jacobi_scaled,
    without_null_space,
)
from streamspec_operators._lanczos.poles import (
    LogdetEstimator,
    LogdetOffset,
    PseudoLogdetEstimator,
    TraceInverseEstimator,
)
from streamspec_operators._lanczos.sums import (
    EntropyEstimator,
    ExponentialEstimator,
    SchattenEstimator,
    TrianglesEstimator,
)
from streamspec_operators._spectrum import (
    GAP,
    HIDDEN_BY_SCALE,
    NOT_POSITIVE_DEFINITE,
    SINGULAR,
    UNDERFLOW,
    by_node,
    lacks_scales,
    live_size,
    skew_of,
)
from streamspec_operators._statistics import definitions
from streamspec_operators._statistics.definitions import Definition
from streamspec_operators._statistics.user_function import UserFunction
from streamspec_operators._timing import entries

D = TypeVar("D", bound=Definition)
_SLOW_STEPS = 30  # It errs low, since `auto` can stop an iteration that takes longer.


class Problem(ABC, Generic[D]):
    """One statistic of one task. Most take the view as it is, and need only name an estimator."""

    numbers_per_cell = 0
    """What its estimator holds for each probe, for each of the `density_cells`."""
    slow = False
    """Whether it may take hundreds of steps, and still fall short."""
    allows_single_precision = True
    rests_on_bulk = False
    """Whether no few eigenvalues can carry the statistic."""
    margin: type[Margin] | None = None
    """What bounds its sampling error from the matrix, if it needs no end of the spectrum found."""
    needs = StructureNeed.NOTHING
    bytes_per_node = 0
    """What the structure that it needs and its own operand hold."""
    sharded = True
    """Whether it can do without the positions of all nodes in one place."""

    def __init__(self, definition: D, task: Task) -> None:
        self.definition, self.matrix, self.tolerance = definition, task.matrix, task.tolerance
        self._configure()

    def _configure(self) -> None:
        """Set those of the attributes above that depend on the matrix."""

    @property
    def steps(self) -> float:
        """A forecast for a round of many probes."""
        return _SLOW_STEPS if self.slow else 4

    def probes(self, task: Task) -> float:
        """A forecast for all the rounds."""
        return probes_for_a_variance(live_size(self.matrix))

    @property
    def few_should_do(self) -> bool:
        """Whether its `margin` is likely to meet the tolerance, where it is tried."""
        return self.rests_on_bulk and self.matrix.view.normalized

    def operand(self, view: LanczosOperand, structure: Structure) -> LanczosOperand | Answer:
        """Called once. An Answer means that the structure shows it."""
        return view

    @abstractmethod
    def estimator(self, operand: Matrix, structure: Structure) -> Estimator:
        """A new one, for each precision that is tried."""

    def review(self, answer: Answer, structure: Structure) -> "Answer | Problem[D]":
        """The final answer, or a further problem that checks what this one assumed."""
        return answer

    @property
    def _on_normalized_laplacian(self) -> bool:
        """Its spectrum lies in [0, 2] with a mean near 1, so no mild function favours a few λ."""
        return self.matrix.view.normalized and self.matrix.view.laplacian


class _SchattenProblem(Problem[definitions.Schatten]):
    def _configure(self) -> None:
        self.rests_on_bulk = self.definition.p <= 8 and self._on_normalized_laplacian
        self.margin = SumMargin if self.definition.p <= 16 else None

    def operand(self, view: LanczosOperand, structure: Structure) -> LanczosOperand:
        matrix = self.matrix
        if not (self.definition.p < 2 and matrix.nearly_symmetric and skew_of(matrix)):
            return view
        # A root would magnify the asymmetry, so A keeps its own singular values.
        norm = max(map(abs, matrix.bounds)) + 2 * matrix.asymmetry
        return LanczosOperand(replace(matrix, symmetric=False, bounds=(0.0, norm)))

    def estimator(self, operand: Matrix, structure: Structure) -> Estimator:
        if math.isinf(p := self.definition.p):
            return NormEstimator(operand)
        return SchattenEstimator(operand, p, skew_of(self.matrix) - skew_of(operand))


class _KyFanProblem(Problem[definitions.KyFan]):
    numbers_per_cell, slow = 60, True

    def estimator(self, operand: Matrix, structure: Structure) -> Estimator:
        if (k := int(self.definition.k)) >= live_size(operand):
            return SchattenEstimator(operand, 1)
        return NormEstimator(operand) if k == 1 else KyFanEstimator(operand, k, self.tolerance)


class _StableRankProblem(Problem[definitions.StableRank]):
    def estimator(self, operand: Matrix, structure: Structure) -> Estimator:
        return StableRankEstimator(operand)


class _EntropyProblem(Problem[definitions.SpectralEntropy]):
    def _configure(self) -> None:
        self.rests_on_bulk = self._on_normalized_laplacian
        # The integrand has a term in y that is fitted to the probes. The margin allows that only
        # where its control variate takes the term out again.
        if self._on_normalized_laplacian and self.definition.power == 1:
            self.margin = SumMargin

    def estimator(self, operand: Matrix, structure: Structure) -> Estimator:
        return EntropyEstimator(operand, self.definition)


class _EigencountProblem(Problem[definitions.Eigencount]):
    slow = True

    def estimator(self, operand: Matrix, structure: Structure) -> Estimator:
        return EigencountEstimator(operand, self.definition, self.tolerance)


class _DensityProblem(Problem[definitions.Density]):
    numbers_per_cell, rests_on_bulk, margin = 20, True, DensityMargin

    @property
    def steps(self) -> float:
        return 1.1 / self.tolerance * (1 if self.matrix.symmetric else 2)

    def probes(self, task: Task) -> float:
        return probes_for_a_density(task, 0.35)

    @property
    def few_should_do(self) -> bool:
        """The margin allows for a few unseen eigenvalues anywhere within the bounds. Except in a
        Laplacian or a normalised view, a hub may make those √degree times too wide."""
        matrix = self.matrix
        excess = 1 if matrix.view.uses_degrees else math.sqrt(matrix.longest_row or matrix.rows)
        return 200 * excess <= self.tolerance * live_size(matrix)

    def operand(self, view: LanczosOperand, structure: Structure) -> LanczosOperand:
        return WithoutHubs(self.matrix, structure.hubs) if structure.hubs else view

    def estimator(self, operand: Matrix, structure: Structure) -> Estimator:
        if structure.hubs:
            return DensityBesideHubs(operand, self.tolerance, structure.hubs)
        return DensityEstimator(operand, self.tolerance)


class _ExponentialProblem(Problem[definitions.ExponentialSum]):
    margin = SumMargin

    def estimator(self, operand: Matrix, structure: Structure) -> Estimator:
        return ExponentialEstimator(operand, self.definition)


class _EstradaProblem(_ExponentialProblem):
    def _configure(self) -> None:
        self.rests_on_bulk = self._on_normalized_laplacian


class _FunctionProblem(Problem[UserFunction]):
    numbers_per_cell, allows_single_precision = 40, False

    def estimator(self, operand: Matrix, structure: Structure) -> Estimator:
        return FunctionEstimator(operand, self.definition)


class _TrianglesProblem(Problem[definitions.Triangles]):
    bytes_per_node, needs, sharded = 16, StructureNeed.SIGNS, False

    def probes(self, task: Task) -> float:
        """With d the mean degree, a probe has a variance of about n·d³. This is for a graph
        with n·d / 60 triangles."""
        size = max(live_size(self.matrix), 1)
        return max(super().probes(task), 6000 * entries(self.matrix) / (size * self.tolerance) ** 2)

    def operand(self, view: LanczosOperand, structure: Structure) -> LanczosOperand:
        return hollow_adjacency(self.matrix)

    def estimator(self, operand: Matrix, structure: Structure) -> Estimator:
        return TrianglesEstimator(operand, structure.weights_are_positive)


class _ProblemWithPole(Problem[D]):
    """A sum whose f has a pole at -shift. The condition number there decides how hard it is."""

    _offset: LogdetOffset | None = None
    """Set if the operand is preconditioned: what the log-det has beyond that of I + operand."""

    @property
    @abstractmethod
    def _shift(self) -> float: ...

    def _configure(self) -> None:
        low, high = (bound + self._shift for bound in self.matrix.bounds)
        self._condition = high / low if low > 0 else math.inf
        self.slow, self.allows_single_precision = math.isinf(self._condition), self._condition < 1e3
        if self._condition > 10 and not self.matrix.view.normalized:
            self.needs, self.bytes_per_node = StructureNeed.DIAGONAL, 16

    @property
    def steps(self) -> float:
        """The bracket narrows by a factor of exp(4 / √condition) in each."""
        rate = 4 / math.sqrt(self._condition)
        return min(2 - math.log(self.tolerance) / rate, _SLOW_STEPS) if rate else _SLOW_STEPS

    def _preconditioned_logdet(self, operand: Matrix, shift: float = 0.0) -> Estimator:
        estimator = LogdetEstimator(operand, 1.0 + shift, self._offset)
        estimator.may_be_definite |= math.isfinite(self._condition)
        return estimator


class _DefiniteProblem(_ProblemWithPole[definitions.DefiniteSum]):
    @property
    def _shift(self) -> float:
        return self.definition.shift

    def _configure(self) -> None:
        super()._configure()
        self.margin = SumMargin if self._condition < 1e3 else None

    def operand(self, view: LanczosOperand, structure: Structure) -> LanczosOperand | Answer:
        if self.needs and (least := structure.least_diagonal + self._shift) <= 0:
            return SINGULAR if least == 0 else NOT_POSITIVE_DEFINITE
        return view


class _TraceInverseProblem(_DefiniteProblem):
    def estimator(self, operand: Matrix, structure: Structure) -> Estimator:
        return TraceInverseEstimator(operand, self._shift, structure.least_diagonal)


class _LogdetProblem(_DefiniteProblem):
    rests_on_bulk = True

    def operand(self, view: LanczosOperand, structure: Structure) -> LanczosOperand | Answer:
        found = super().operand(view, structure)
        if isinstance(found, Answer) or not self.needs or structure.diagonal is None:
            return found
        shifted = by_node(self.matrix, np.add, structure.diagonal, self._shift)
        if scaled := jacobi_scaled(self.matrix, shifted, self._shift):
            found, self._offset = scaled
        return found

    def estimator(self, operand: Matrix, structure: Structure) -> Estimator:
        if self._offset:
            return self._preconditioned_logdet(operand)
        return LogdetEstimator(operand, self._shift, least_diagonal=structure.least_diagonal)


class _PseudoLogdetProblem(_ProblemWithPole[definitions.PseudoLogdet]):
    _shift, sharded = 0.0, False
    _unscaled: PseudoLogdetEstimator | None = None

    def _configure(self) -> None:
        super()._configure()
        if self.matrix.view.laplacian and not lacks_scales(self.matrix):
            self.needs, self.bytes_per_node = StructureNeed.COMPONENTS, 64

    def operand(self, view: LanczosOperand, structure: Structure) -> LanczosOperand:
        if not structure.graph:
            return view
        operand, self._offset = without_null_space(self.matrix, structure.graph)
        return operand

    def estimator(self, operand: Matrix, structure: Structure) -> Estimator:
        if structure.graph:
            return self._preconditioned_logdet(operand, structure.graph.shift)
        link = [structure.weakest_link] if operand.view.laplacian else []
        diagonal = np.zeros(0) if structure.diagonal is None else structure.diagonal
        self._unscaled = PseudoLogdetEstimator(operand, np.r_[diagonal, link])
        return self._unscaled

    def review(
        self, answer: Answer, structure: Structure
    ) -> Answer | Problem[definitions.PseudoLogdet]:
        if structure.graph and structure.graph.underflows:
            return Answer(answer.value, status="unconverged", reason=UNDERFLOW)
        zero, diagonal = self._unscaled and self._unscaled.largest_zero, structure.diagonal
        if answer.status != "ok" or not zero or diagonal is None or self.matrix.view.laplacian:
            return answer
        least = diagonal.min(initial=np.inf, where=diagonal > 0)
        if diagonal.max() <= GAP * least:  # Scaling would lift no zero clear of the gap.
            return answer
        # Empty rows are left out of the nullity: the operand gives them the eigenvalue 1.
        live = replace(self.matrix, rows=len(diagonal), cols=len(diagonal))
        if not (scaled := jacobi_scaled(live, np.where(diagonal > 0, diagonal, least), 0.0)):
            return Answer(answer.value, status="unconverged", reason=HIDDEN_BY_SCALE)
        offset = LogdetOffset.of(np.log(diagonal[diagonal > 0]))
        check = partial(ScaledNullityEstimator, scaled[0].matrix, offset, answer, zero / least)
        return _NullityCheck(self, scaled[0], check)


class _NullityCheck(Problem[definitions.PseudoLogdet]):
    """Follows a pseudo-log-det that counted zeros, where the diagonal varies widely."""

    allows_single_precision = False

    def __init__(
        self,
        first: _PseudoLogdetProblem,
        scaled: LanczosOperand,
        new_estimator: Callable[[], Estimator],
    ) -> None:
        self.definition, self.bytes_per_node = first.definition, first.bytes_per_node
        self._scaled, self._new_estimator = scaled, new_estimator

    def operand(self, view: LanczosOperand, structure: Structure) -> LanczosOperand:
        return self._scaled

    def estimator(self, operand: Matrix, structure: Structure) -> Estimator:
        return self._new_estimator()


PROBLEMS: dict[type[Definition], type[Problem[Any]]] = {
    definitions.Density: _DensityProblem,
    definitions.EffectiveRank: _EntropyProblem,
    definitions.Eigencount: _EigencountProblem,
    definitions.Entropy: _EntropyProblem,
    definitions.Estrada: _EstradaProblem,
    definitions.HeatTrace: _ExponentialProblem,
    definitions.KyFan: _KyFanProblem,
    definitions.LogEstrada: _ExponentialProblem,
    definitions.Logdet: _LogdetProblem,
    definitions.PseudoLogdet: _PseudoLogdetProblem,
    definitions.Schatten: _SchattenProblem,
    definitions.StableRank: _StableRankProblem,
    definitions.SvdEntropy: _EntropyProblem,
    definitions.TraceInverse: _TraceInverseProblem,
    definitions.Triangles: _TrianglesProblem,
    UserFunction: _FunctionProblem,
}

"""Log-dets and inverse traces of an ill-conditioned A = M + shift·I, through B = G⁻¹ A G⁻ᵀ.

For any invertible G, ln det A = ln det GGᵀ + ln det B, and zᵀA⁻¹z = yᵀB⁻¹y with y = G⁻¹z. So a poor
G costs steps and never biases. Here it is an incomplete Cholesky factor, which puts B below I.
"""

from dataclasses import replace

import numpy as np

from streamspec.contracts import Answer, Layout, Matrix, Passes, Task
from streamspec_operators._krylov.blocks import VectorBlock
from streamspec_operators._krylov.rounds import fewest_probes
from streamspec_operators._lanczos.estimator import Estimator
from streamspec_operators._lanczos.operand import LanczosOperand, Structure
from streamspec_operators._lanczos.poles import (
    LogdetEstimator,
    LogdetOffset,
    TraceInverseEstimator,
)
from streamspec_operators._lanczos.problems import Problem
from streamspec_operators._sparse.cholesky import BYTES_PER_FILL, NotDefiniteError, least_bytes
from streamspec_operators._sparse.entries import Triangle, triangle_entries
from streamspec_operators._sparse.incomplete import IncompleteCholesky
from streamspec_operators._spectrum import Floats, live_size, padding, skew_of
from streamspec_operators._statistics.definitions import DefiniteSum, Definition, TraceInverse
from streamspec_operators._timing import analysis_seconds

PLAIN_PASSES = 48
"""How many are tried first without a preconditioner. Scaling the diagonal often suffices."""
_FILL_PER_ENTRY = 5
_BLOCKS = 5  # The recurrence has two, and a product takes three more.
_ILL_CONDITIONED = 1e3
_MOST_CONDITION = 1e11  # Of the factor's product. Beyond it, rounding would swamp B.


def may_precondition(definition: Definition, task: Task) -> bool:
    """Whether the matrix may be ill-conditioned, is too large to be dense, and a factor fits."""
    matrix = task.matrix
    if not isinstance(definition, DefiniteSum) or definition.without_a_pass(matrix):
        return False
    low, high = (bound + definition.shift for bound in matrix.bounds)
    size, entries = live_size(matrix), triangle_entries(matrix)
    return (
        low * _ILL_CONDITIONED < high
        and 24 * size**2 > task.memory
        and task.max_passes >= 2 * PLAIN_PASSES
        and not matrix.implicit
        and (matrix.shards is None or matrix.shards.can_gather)
        and least_bytes(size, entries) * (2 - matrix.entries_once) <= task.memory
        and _capacity(task) >= min(entries, 2 * size)
    )


def _capacity(task: Task) -> int:
    """The entries of the factor. It must fit beside the triangle, and later beside the probes."""
    size, entries = live_size(task.matrix), triangle_entries(task.matrix)
    probes = fewest_probes(task) * _BLOCKS * (8 * size + (1 << 14))
    room = task.memory - max(probes + 48 * size, 24 * entries + 96 * size)
    return min(room // BYTES_PER_FILL, _FILL_PER_ENTRY * entries)


class _PreconditionedOperand(LanczosOperand):
    def __init__(self, matrix: Matrix, factor: IncompleteCholesky, shift: float) -> None:
        super().__init__(matrix)
        self._factor, self._shift, self.is_view = factor, shift, False
        self.traces = np.array([float(live_size(matrix))])

    def multiply(
        self, source: VectorBlock, target: VectorBlock, factor: float, layout: Layout
    ) -> Passes[None]:
        solved = source.zeros()
        solved.add_mapped(self._factor.solve_transposed, source, 1.0)
        product = source.zeros()
        yield product.product(solved, 1.0, layout)
        product.axpby(self._shift, solved, 1.0)
        del solved
        target.add_mapped(self._factor.solve, product, factor)


class _SolvedProbesOperand(_PreconditionedOperand):
    """Its probes are √norm · G⁻¹z, where `norm` bounds ‖GGᵀ‖. Their mean length is not known."""

    def __init__(
        self, matrix: Matrix, factor: IncompleteCholesky, shift: float, norm: float
    ) -> None:
        super().__init__(matrix, factor, shift)
        self._norm, self.traces = norm, np.zeros(0)
        self.dominant_map = lambda x: norm * factor.solve_transposed(factor.solve(x))

    def prepare(self, probes: VectorBlock) -> Floats:
        solved = probes.zeros()
        solved.add_mapped(self._factor.solve, probes, self._norm**0.5)
        squares = solved.dots(solved)
        probes.copy_from(solved)
        probes.scale(np.divide(1, np.sqrt(squares), np.zeros(len(squares)), where=squares > 0))
        # The map shortens no vector, so only this scaling lessens the overlap with an eigenvector.
        self.dilution = max(self.dilution, float(squares.max()))
        return squares


class _SolvedProbesEstimator(TraceInverseEstimator):
    def __init__(self, matrix: Matrix, norm: float, of_zeros: float) -> None:
        super().__init__(matrix, 0.0)
        self._norm, self._of_zeros = norm, of_zeros

    def answer(self, mean: Floats, below: Floats, above: Floats) -> tuple[Answer, float]:
        found, error = super().answer(mean, below, above)
        ends = found.value, found.low, found.high
        value, low, high = (end and end / self._norm for end in ends)
        if not self._of_zeros or value is None or low is None:
            return Answer(value, low, high), error
        error *= value / (value + self._of_zeros)
        return Answer(
            value + self._of_zeros, low + self._of_zeros, high and high + self._of_zeros
        ), error


class PreconditionedProblem(Problem[DefiniteSum]):
    allows_single_precision = False

    def __init__(self, definition: DefiniteSum, task: Task, lower: Triangle) -> None:
        """Raises NotDefiniteError if the factor breaks down, or is all but singular."""
        super().__init__(definition, task)
        matrix, shift, size = task.matrix, definition.shift, live_size(task.matrix)
        diagonal = lower.diagonal() + shift
        self._factor = factor = IncompleteCholesky(lower, diagonal, _capacity(task))
        norm, inverse_norm = factor.norm(), 10 * factor.inverse_norm()
        if not inverse_norm < _MOST_CONDITION:
            raise NotDefiniteError
        self._norm = norm * float(diagonal.max())
        self._offset = replace(LogdetOffset.of(np.log(diagonal)), rest=factor.log_det)
        if padding(matrix):
            self._offset += LogdetOffset.of(np.log([shift]), padding(matrix))
        # The two solves magnify the errors of a product, and the asymmetry, by the inverse's norm.
        cancellation = max(1.0, abs(shift) / float(diagonal.min()))
        skew = min(skew_of(matrix) / diagonal.min(), cancellation * matrix.relative_asymmetry)
        self._operand = replace(
            matrix,
            rows=size,
            cols=size,
            bounds=(max(matrix.bounds[0] + shift, 0) / self._norm / 2 or -1.5, 1.5),
            roundoff=(matrix.roundoff * cancellation + norm) * inverse_norm,
            asymmetry=float(skew) * inverse_norm,
        )
        self.memory = (task.memory - factor.nbytes - 16 * size) * 2 // _BLOCKS
        """What is left for the probes, counted as if each took two vectors."""
        self.seconds = analysis_seconds(matrix) + 1e-7 * factor.entries
        self.note = f"with an incomplete Cholesky factor of {factor.entries:,} entries"

    def operand(self, view: LanczosOperand, structure: Structure) -> LanczosOperand:
        shift = self.definition.shift
        if isinstance(self.definition, TraceInverse):
            return _SolvedProbesOperand(self._operand, self._factor, shift, self._norm)
        return _PreconditionedOperand(self._operand, self._factor, shift)

    def estimator(self, operand: Matrix, structure: Structure) -> Estimator:
        if isinstance(self.definition, TraceInverse):
            zeros = padding(self.matrix)
            return _SolvedProbesEstimator(
                operand, self._norm, zeros and zeros / self.definition.shift
            )
        return LogdetEstimator(operand, 0.0, self._offset)

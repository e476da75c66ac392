"""The eigenvalues or singular values at an end of the spectrum, by restarted Lanczos."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from streamspec.contracts import Answer, Cost, Layout, Matrix, Passes, Stat, Task
from streamspec_operators._components import BYTES_PER_NODE, Components
from streamspec_operators._extremes import Extremes, SpectrumEdge, by_end, count_of, find_edge
from streamspec_operators._krylov.allocation import block_allocator
from streamspec_operators._krylov.blocks import NullSpace, VectorBlock
from streamspec_operators._krylov.budget import PassBudget
from streamspec_operators._krylov.eigenpairs import (
    Eigenpairs,
    EigenpairSearch,
    EndOperand,
    bytes_per_vector,
    least_vectors,
)
from streamspec_operators._krylov.filtered import EXTRA_BLOCKS, filter_for
from streamspec_operators._krylov.recurrence import Operand
from streamspec_operators._lanczos.operand import least_on_diagonal
from streamspec_operators._spectrum import EPSILON, LARGE, Floats, live_size, skew_of, unit_of
from streamspec_operators._timing import product_seconds, projection_seconds


class _SignedView(EndOperand):
    """±M / unit off a null space, or ±MᵀM / unit² if M is not symmetric."""

    def __init__(self, matrix: Matrix, *, largest: bool, null: NullSpace | None = None) -> None:
        self._view, self._null = Operand(matrix), null
        self._sign, self._unit = 1 if largest else -1, unit_of(matrix)
        ends = np.array(matrix.bounds) / self._unit
        low, high = sorted(self._sign * (ends if matrix.symmetric else ends**2))
        ids = self._view.probed_ids
        super().__init__(
            replace(matrix, symmetric=True, row_ids=ids, col_ids=ids, bounds=(low, high))
        )
        self.dimension -= null.nullity if null else 0
        if not matrix.symmetric:
            self.passes_per_product = 2
            self.blocks += len(self._view.other_ids) / max(len(ids), 1)

    def multiply(
        self, source: VectorBlock, target: VectorBlock, factor: float, layout: Layout
    ) -> Passes[None]:
        view = self._view
        if not view.matrix.symmetric:
            between = source.zeros(view.other_ids)
            yield from view.multiply(source, between, 1 / self._unit, view.forward)
            source, layout = between, view.backward
        yield from view.multiply(source, target, self._sign * factor / self._unit, layout)

    def confine(self, block: VectorBlock) -> None:
        if self._null:
            block.add_projection(self._null, block, -1.0)

    def to_spectrum(self, values: Floats) -> Floats:
        values = self._sign * values
        return self._unit * (values if self._view.matrix.symmetric else np.sqrt(values.clip(0)))

    def allowance(self, values: Floats, tolerance: float) -> Floats:
        return np.abs(values) * (tolerance / (1 + tolerance))

    def rounding(self, values: Floats, steps: int) -> Floats:
        view = self._view.matrix
        nodes = max(len(view.row_ids), len(view.col_ids))
        # The errors along a hub's row may add up.
        terms = min(view.longest_row or nodes if view.symmetric else nodes, nodes) / 2
        roundoffs = 16 + 2 * view.roundoff + terms + math.sqrt(nodes) + 2 * steps
        error = EPSILON * roundoffs * self.passes_per_product * max(map(abs, self.matrix.bounds))
        return np.full(len(values), error + skew_of(view) / self._unit)

    def seconds(self, width: int) -> float:
        return self.passes_per_product * product_seconds(self._view.matrix, width)


def cost_of_ends(extremes: Extremes, task: Task) -> Cost:
    """The seconds are those of the passes alone, if the values lie well apart."""
    matrix, memory, seconds = task.matrix, 0, 0.0
    for largest, group in by_end(extremes).items():
        count, operand = count_of(group, matrix), _SignedView(matrix, largest=largest)
        vectors = least_vectors(count, operand.blocks) * bytes_per_vector(live_size(matrix), count)
        memory = max(memory, math.ceil(vectors) + _null_bytes(matrix, largest))
        # Small eigenvalues of a semidefinite matrix crowd, and the tolerance is relative to them.
        crowded = not largest and matrix.bounds[0] >= 0
        step = operand.seconds(1) + projection_seconds(live_size(matrix), count + 5, 1)
        seconds += (20 + 5 * count) * (3 if crowded else 1) * step
    return Cost(memory=memory, passes=2 * len(by_end(extremes)), seconds=seconds)


def solve_ends(extremes: Extremes, task: Task, passes: PassBudget) -> Passes[dict[Stat, Answer]]:
    matrix = task.matrix
    answers = {s: known for s, each in extremes.items() if (known := each.without_a_pass(matrix))}
    groups = by_end({stat: each for stat, each in extremes.items() if stat not in answers})
    reason = (
        f"{task.max_passes} passes did not part these values from the rest of the spectrum; "
        "raise --max-passes or --tolerance, or --memory until --method exact can factor the matrix"
    )
    for done, (largest, group) in enumerate(groups.items()):
        with passes.even_share(len(groups) - done):
            signs = None
            if _null_bytes(matrix, largest) and passes.left:
                signs = yield Components(matrix)
                passes.spend(1, product_seconds(matrix, 16))
            own = replace(task, memory=task.memory - _null_bytes(matrix, largest))
            search = partial(_search, own, largest, passes)
            edge = yield from find_edge(count_of(group, matrix), matrix, signs, search)
            assert isinstance(edge, SpectrumEdge)
            if matrix.symmetric and edge.doubt and passes.left:
                edge = edge.beside((yield from least_on_diagonal(matrix)))
                passes.spend(1, product_seconds(matrix, 1))
        answers |= {
            s: edge.answer(each, matrix, task.tolerance, reason) for s, each in group.items()
        }
    return answers


def _search(
    task: Task, largest: bool, passes: PassBudget, null: NullSpace | None, count: int
) -> Passes[tuple[EndOperand, Eigenpairs]]:
    plain, filtered = _SignedView(task.matrix, largest=largest, null=null), None
    with block_allocator(task) as allocate:
        if _worth_filtering(plain, count, task.memory):
            filtered = yield from filter_for(plain, count, allocate, passes, task.seed)
        search = EigenpairSearch(
            filtered or plain, count, allocate, memory=task.memory, passes=passes, seed=task.seed
        )
        pairs = yield from search.run(task.tolerance, (1 - task.confidence) / 10)
    return plain, filtered.plain_pairs(pairs) if filtered else pairs


def _worth_filtering(plain: EndOperand, count: int, memory: int) -> bool:
    """Whether the basis takes most of a step, and there is memory for the filter beside it."""
    nodes = len(plain.probed_ids)
    vectors = least_vectors(count, plain.blocks + EXTRA_BLOCKS)
    fits = vectors * bytes_per_vector(nodes, count) <= memory
    basis = projection_seconds(nodes, 2 * count + 10, 1)
    return nodes >= LARGE and fits and basis > 2 * plain.seconds(1)


def _null_bytes(matrix: Matrix, largest: bool) -> int:
    """Only the bottom of a Laplacian has a null space that one pass can find."""
    return BYTES_PER_NODE * len(matrix.row_ids) if matrix.view.laplacian and not largest else 0

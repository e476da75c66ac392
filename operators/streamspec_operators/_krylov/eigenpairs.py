"""The largest eigenvalues of a symmetric operand, each between two bounds.

Ritz values bound them from below. A small residual shows only that some eigenvalue is near, and not
that none was missed, as the second copy of one always is at first. So a check follows: new random
vectors, kept clear of the Ritz vectors, bound the rest of the spectrum from above. If they find an
eigenvalue there instead, the search goes on with more vectors.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count as numbers

import numpy as np

from streamspec.contracts import Layout, Passes
from streamspec_operators._krylov.blocks import LANES, Allocate, Basis, VectorBlock
from streamspec_operators._krylov.budget import PassBudget
from streamspec_operators._krylov.quadrature import Quadrature
from streamspec_operators._krylov.recurrence import Operand, Recurrence
from streamspec_operators._krylov.restarted import RestartedLanczos, RitzPairs
from streamspec_operators._pieces.hashing import hash_key
from streamspec_operators._spectrum import LARGE, Floats, Nodes, unit_of
from streamspec_operators._timing import projection_seconds

_WIDEST = 64
_BISECTIONS = 50
_NAMED_VECTORS = 2


class EndOperand(Operand, ABC):
    """A symmetric operand whose largest eigenvalues stand for one end of the view's spectrum."""

    passes_per_product = 1
    blocks = 2.0
    """How many it takes to multiply one, temporaries included."""
    perturbation = 0.0
    """How far the view's eigenvalues may lie from those that `to_spectrum` maps its own to."""

    @abstractmethod
    def to_spectrum(self, values: Floats) -> Floats:
        """The view's eigenvalues or singular values. The map is monotonic."""

    @abstractmethod
    def allowance(self, values: Floats, tolerance: float) -> Floats:
        """How far each value may rise, if the view's is to move by at most this share."""

    @abstractmethod
    def rounding(self, values: Floats, steps: int) -> Floats:
        """How far rounding may have moved each of these Ritz values, which start at the largest."""

    @abstractmethod
    def seconds(self, width: int) -> float:
        """The predicted time of a product."""


@dataclass(frozen=True)
class Eigenpairs:
    """The largest first. Each eigenvalue lies within `rounding` of [value, high]."""

    values: Floats
    highs: Floats
    rounding: Floats
    nodes: list[Nodes]
    """Those that carry each of the first vectors."""


def least_vectors(count: int, blocks: float) -> float:
    """That a search holds. Repeated eigenvalues take one more for each copy."""
    return count + 4 + blocks


def bytes_per_vector(nodes: int, count: int) -> int:
    """With its part of the projected matrix and of LAPACK's copies."""
    return 8 * nodes + 40 * _most_useful(count, nodes)


def _most_useful(count: int, dimension: int) -> int:
    return min(3 * count + 40 + 6 * min(count, _WIDEST), dimension)


class EigenpairSearch:
    def __init__(
        self,
        operand: EndOperand,
        count: int,
        allocate: Allocate,
        *,
        memory: int,
        passes: PassBudget,
        seed: int,
    ) -> None:
        """`count` is at least 1, and at most the operand's dimension."""
        self._operand, self._count, self._allocate, self._passes = operand, count, allocate, passes
        self._keys = (hash_key(seed, "eigenvectors", number) for number in numbers())
        self._nodes = len(operand.probed_ids)
        vectors = max(
            memory // bytes_per_vector(self._nodes, count), least_vectors(count, operand.blocks)
        )
        spare = (vectors - count - 1) / (3 + operand.blocks)
        self._widest = _whole_width(min(count, spare / 1.5))
        self._capacity = int(vectors - operand.blocks * self._widest)
        self._most_frontier = min(count, self._capacity - count - 1 - 2 * self._widest)
        allocated = min(self._capacity, _most_useful(count, operand.dimension))
        self._lanczos = RestartedLanczos(
            operand, self._block(1).basis(allocated), allocated, self._draw
        )
        self._steps = 0
        self._highs = np.full(count, operand.matrix.bounds[1])

    def run(self, tolerance: float, risk: float) -> Passes[Eigenpairs]:
        """A bound is wrong with probability at most `risk`."""
        count, lanczos = self._count, self._lanczos
        # One vector a pass takes the fewest products, but too many passes for many eigenvalues.
        frontier, least_steps = 1 if count <= 2 * LANES else min(count // 4, self._widest), 0
        for attempt in numbers(1):
            # If the search does not converge, the check still narrows the bounds with the rest.
            with self._passes.at_most(self._passes.left - self._passes.left // 8):
                pairs = yield from self._converge(frontier, least_steps, tolerance / 2**attempt)
                last = not self._can_multiply
            lanczos.restart(pairs, kept := self._kept(len(pairs.values)))
            if kept < count:
                break
            goals = self._goals(pairs, tolerance)
            if not lanczos.frontier:  # The basis spanned the whole space.
                self._highs = pairs.values[:count]
            if (self._highs <= goals).all():
                self._highs = np.minimum(self._highs, self._bounds(pairs, kept, self._highs[0]))
                break
            steps = yield from self._check(pairs, kept, goals, risk / 2**attempt, last=last)
            if (self._highs <= goals).all() or not self._can_multiply:
                break
            before, frontier = frontier, max(min(4 * frontier, self._most_frontier), frontier)
            if frontier == before < count and attempt >= 6:  # No memory is left for more copies.
                break
            least_steps = math.ceil(1.5 * steps * frontier / self._width(frontier))
        values = np.full(count, self._operand.matrix.bounds[0])
        values[: len(pairs.values)] = pairs.values[:count]
        rounding = self._operand.rounding(values, self._steps)
        return Eigenpairs(values, np.maximum(self._highs, values), rounding, self._leading_nodes())

    def _converge(self, frontier: int, least_steps: int, tolerance: float) -> Passes[RitzPairs]:
        """Steps until the Ritz values would meet the tolerance, if none were missing."""
        count, lanczos, width = self._count, self._lanczos, self._width(frontier)
        source, product = self._block(width), self._block(width)
        if lanczos.multiplied:
            most = self._capacity - frontier - width
            lanczos.restart(lanczos.ritz_pairs(), min(lanczos.multiplied, most))
        lanczos.widen(frontier, source, product)
        due, limit = self._steps + least_steps, self._size_limit(frontier)
        while lanczos.frontier and self._can_multiply:
            if min(lanczos.basis.size + width, self._operand.dimension) > limit:
                pairs = lanczos.ritz_pairs()
                lanczos.restart(pairs, self._kept(len(pairs.values)))
            yield from lanczos.step(source, product)
            seconds = self._spend(width, lanczos.basis.size)
            if self._steps >= due and lanczos.multiplied >= count:
                pairs = lanczos.ritz_pairs()
                if self._seems_converged(pairs, tolerance):
                    return pairs
                # Finding the Ritz values should take less time than the steps.
                due = self._steps + math.ceil(3e-7 * lanczos.multiplied**2 / seconds)
        return lanczos.ritz_pairs()

    def _seems_converged(self, pairs: RitzPairs, tolerance: float) -> bool:
        count, goals = self._count, self._goals(pairs, tolerance, share=0.5)
        rest = max(_likely_rest(pairs, count, goals), pairs.values[count - 1])
        return bool((self._bounds(pairs, count, rest) <= goals).all())

    def _check(
        self, pairs: RitzPairs, kept: int, goals: Floats, risk: float, *, last: bool
    ) -> Passes[int]:
        """Lowers the upper bounds, and returns how many steps that or its failure took.

        The `last` one goes on after it has failed, to lower them as far as the passes allow.
        """
        count = self._count

        def most_for_the_rest(deflated: int) -> float:
            return _boundary(
                lambda rest: bool((self._bounds(pairs, deflated, rest) <= goals).all()),
                goals[-1] - 4 * (pairs.values[0] - pairs.values[-1] + goals[0] - pairs.values[0]),
                goals[-1],
                precision=0.05,
            )

        # A vector that has not converged lowers the rest, but widens the bounds by its residual.
        choices = {
            int(each): most_for_the_rest(int(each))
            for each in np.unique(np.linspace(count, kept, 5).round())
        }
        deflated = max(choices, key=lambda each: choices[each] - _likely_rest(pairs, each, goals))
        # Nothing in the rest should exceed the first goal, which so gives the recurrence its scale.
        scale = max(abs(goals[0]), -self._operand.matrix.bounds[0])
        operand = _Deflated(self._operand, self._lanczos.basis, deflated, scale)
        probes = self._block(self._width(self._lanczos.frontier))
        self._draw(probes)
        for _ in range(2):
            operand.confine(probes)
            probes.scale(probes.dots(probes) ** -0.5)
        # A random unit vector has (uᵀz)² below t with probability at most √(2nt / π).
        least_mass = math.pi / (2 * self._nodes) * risk ** (2 / probes.width)
        recurrence, unit, masses = Recurrence(operand, probes), unit_of(operand.matrix), None
        while self._can_multiply:
            yield from recurrence.step()
            self._spend(probes.width, deflated)
            masses = Quadrature(recurrence.alpha, recurrence.beta, (-2, 2), 0, None).mass_from
            mass = masses(choices[deflated] / unit).max()
            if mass < least_mass or (mass >= 1 and not last):
                break
        if masses:
            shown = masses(choices[deflated] / unit).max() < least_mass
            rest = _boundary(
                lambda x: bool(masses(x / unit).max() < least_mass),
                choices[deflated] if shown else self._highs[0],
                self._operand.matrix.bounds[0],
            )
            self._highs = np.minimum(self._highs, pairs.upper_bounds(count, deflated, rest))
        return int(recurrence.alpha.shape[1])

    def _bounds(self, pairs: RitzPairs, deflated: int, rest: float) -> Floats:
        return pairs.upper_bounds(self._count, deflated, rest).clip(max=self._highs)

    def _goals(self, pairs: RitzPairs, tolerance: float, share: float = 1.0) -> Floats:
        """What the upper bounds should come down to. Rounding sets a limit to that."""
        values, operand = pairs.values[: self._count], self._operand
        floor = 2 * share * operand.rounding(values, self._steps)
        return values + np.maximum(operand.allowance(values, tolerance), floor)

    def _size_limit(self, frontier: int) -> int:
        """Beyond it, orthogonalising a long vector costs more than the larger basis saves."""
        wanted = 2 * self._count + (10 if self._nodes >= LARGE else 34) + 6 * frontier
        return min(wanted, self._capacity, _most_useful(self._count, self._operand.dimension))

    def _kept(self, found: int) -> int:
        frontier = self._lanczos.frontier
        room = self._size_limit(frontier) - frontier - self._width(frontier) - self._count
        return min(self._count + max(room, 0) // 2, found)

    def _leading_nodes(self) -> list[Nodes]:
        block, nodes = self._block(1), []
        for number in range(min(_NAMED_VECTORS, self._lanczos.multiplied)):
            self._lanczos.basis.read(number, block)
            nodes.append(block.heaviest_nodes())
        return nodes

    @property
    def _can_multiply(self) -> bool:
        return self._passes.left >= self._operand.passes_per_product

    def _spend(self, width: int, against: int) -> float:
        """For a product, and for making it orthogonal to so many vectors."""
        seconds = self._operand.seconds(width) + projection_seconds(self._nodes, against, width)
        self._passes.spend(self._operand.passes_per_product, seconds)
        self._steps += 1
        return float(seconds)

    def _width(self, frontier: int) -> int:
        return _whole_width(min(frontier, self._widest))

    def _block(self, width: int) -> VectorBlock:
        return self._allocate(self._operand.probed_ids, width, np.float64)

    def _draw(self, block: VectorBlock) -> None:
        block.fill_normal(next(self._keys))


class _Deflated(Operand):
    """An operand, on the complement of the first vectors of a basis."""

    def __init__(self, whole: Operand, basis: Basis, count: int, scale: float) -> None:
        super().__init__(replace(whole.matrix, bounds=(-scale, scale)))
        self._whole, self._basis, self._count = whole, basis, count
        self.dimension = whole.dimension - count

    def multiply(
        self, source: VectorBlock, target: VectorBlock, factor: float, layout: Layout
    ) -> Passes[None]:
        return self._whole.multiply(source, target, factor, layout)

    def confine(self, block: VectorBlock) -> None:
        self._basis.project_out(block, 0, self._count)
        self._whole.confine(block)


def _likely_rest(pairs: RitzPairs, deflated: int, goals: Floats) -> float:
    """A guess at the largest eigenvalue off the first Ritz vectors.

    A vector whose residual is not small beside the gap to the next value mixes the eigenvectors
    around it. Deflating it leaves eigenvalues there.
    """
    values = np.append(pairs.values, pairs.values[-1])
    allowed, gaps = goals[-1] - values[len(goals) - 1], -np.diff(values)
    mixed = np.linalg.norm(pairs.residuals, axis=0) > np.maximum(gaps, allowed) / 4
    return float(values[:-1][mixed].max(initial=values[deflated]))


def _whole_width(most: float) -> int:
    """The widest block of at most so many vectors, but at least one."""
    return max(int(most), 1) if most < LANES else min(int(most) // LANES * LANES, _WIDEST)


def _boundary(
    holds: Callable[[float], bool], start: float, end: float, precision: float = 0.0
) -> float:
    """By bisection, the point nearest to `end` at which the condition holds, or else `start`.

    `precision` is relative to the distance of that point from `end`.
    """
    failed = end
    for _ in range(_BISECTIONS):
        middle = (start + failed) / 2
        start, failed = (middle, failed) if holds(middle) else (start, middle)
        if abs(failed - start) <= precision * abs(end - start):
            break
    return start

"""A first look at the top of a spectrum, from a few steps on one random vector.

It shows about where the spectrum ends and how crowded that end is. No bound rests on it: it only
places the pole or the filter of the search that follows.
"""

import numpy as np

from streamspec.contracts import Passes
from streamspec_operators._krylov.blocks import Allocate
from streamspec_operators._krylov.quadrature import Quadrature
from streamspec_operators._krylov.recurrence import Operand, Recurrence
from streamspec_operators._pieces.hashing import hash_key
from streamspec_operators._spectrum import unit_of

# Once a node has converged, rounding makes copies of it, which have no weight until they arrive.
_SAME_NODE = 1e-6  # Of the largest in size.
_LEAST_COUNT = 1e-9


class RoughSpectrum:
    def __init__(self, operand: Operand, allocate: Allocate, seed: int) -> None:
        """`operand` is symmetric."""
        probe = allocate(operand.probed_ids, 1, np.float64)
        probe.fill_normal(hash_key(seed, "rough spectrum"))
        operand.confine(probe)
        probe.scale(probe.dots(probe) ** -0.5)
        self._operand, self._recurrence = operand, Recurrence(operand, probe)
        self.values = np.zeros(0)
        """The distinct nodes of the Gauss rule, descending. None exceeds the largest eigenvalue."""
        self.counts = np.zeros(0)
        """About how many eigenvalues each node stands for."""

    def step(self) -> Passes[None]:
        recurrence = self._recurrence
        yield from recurrence.step()
        rule = Quadrature(recurrence.alpha, recurrence.beta, (-2, 2), 0, None).gauss
        nodes, counts = rule.nodes[0, ::-1], rule.weights[0, ::-1] * self._operand.dimension
        nodes, counts = nodes[counts > _LEAST_COUNT], counts[counts > _LEAST_COUNT]
        firsts = np.flatnonzero(-np.diff(nodes, prepend=np.inf) > _SAME_NODE * np.abs(nodes).max())
        self.values = nodes[firsts] * unit_of(self._operand.matrix)
        self.counts = np.add.reduceat(counts, firsts)


def crowd(count: int) -> int:
    """`count` eigenvalues seem to be this many less than once in 10⁵: their weight is χ²."""
    return 3 * count + 20

"""The interface of a block of vectors. The Krylov methods touch vectors only through it.

Every method works in place, and only scalars and matrices of the block's width come back. So an
implementation is free in how it lays the vectors out and where it keeps them.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Fold, Layout
from streamspec_operators._spectrum import Floats, Nodes

Ids = NDArray[np.uint64]
Precision = type[np.float32] | type[np.float64]
LANES = 8
"""How many numbers the kernels take at once. A block's width is a multiple of it, or less."""


def whole_lanes(vectors: float) -> int:
    return math.ceil(vectors / LANES) * LANES


@dataclass(frozen=True)
class NullSpace:
    """Vectors with disjoint supports. Vector c has `values` at `nodes`, from `starts[c]` on."""

    nodes: NDArray[np.int64]
    values: Floats
    starts: NDArray[np.int64]

    @property
    def nullity(self) -> int:
        return len(self.starts) - 1

    @property
    def squared_norms(self) -> Floats:
        return np.add.reduceat(self.values**2, self.starts[:-1])

    def scaled(self, factors: Floats) -> "NullSpace":
        return NullSpace(self.nodes, self.values * factors[self.nodes], self.starts)


class VectorBlock(ABC):
    """`width` vectors, each with one number for each node id. In formulas it is Y."""

    width: int
    epsilon: float
    """The machine epsilon of its numbers. Inner products are summed in double precision."""

    @abstractmethod
    def zeros(self, ids: Ids | None = None) -> Self:
        """A new block of this width and precision, on the same nodes unless `ids` are given."""

    @abstractmethod
    def clear(self) -> None:
        """Y = 0."""

    @abstractmethod
    def clear_nodes(self, positions: Any) -> None:
        """Set these nodes' numbers to 0. The positions are a result of `by_node`."""

    @abstractmethod
    def copy_from(self, source: Self) -> None:
        """Y = source."""

    @abstractmethod
    def fill_signs(self, seed: int, first: int) -> None:
        """Unit vectors of random signs, for the probes numbered from `first`.

        A sign is a hash of (seed, probe, node id). So it does not depend on batching or arrival
        order, and consecutive epochs share their probes, which takes most of the noise out of a
        difference.
        """

    @abstractmethod
    def fill_basis(self, first: int) -> None:
        """In a zero block, the standard basis vectors from `first` on, as far as there are any."""

    @abstractmethod
    def product(self, source: Self, factor: float, layout: Layout) -> Fold:
        """The fold for Y += factor · A · source.

        From LANES vectors on, its result is how many entries it was given.
        """

    @abstractmethod
    def dots(self, other: Self) -> Floats:
        """The inner product of each vector with its counterpart."""

    @abstractmethod
    def gram(self, other: Self) -> Floats:
        """Yᵀ · other."""

    @abstractmethod
    def scale(self, factors: Floats) -> None:
        """Multiply each vector by its own factor."""

    @abstractmethod
    def axpy(self, factors: Floats, source: Self) -> Floats:
        """Y += factors · source, with a factor for each vector. Returns the new squared norms."""

    @abstractmethod
    def axpby(self, a: float, source: Self, b: float) -> None:
        """Y = a · source + b · Y."""

    @abstractmethod
    def transform(self, coefficients: Floats) -> None:
        """Y = Y · coefficients."""

    @abstractmethod
    def add_combinations(self, source: Self, coefficients: Floats) -> None:
        """Y += source · coefficients. The two blocks may differ in width."""

    @abstractmethod
    def add_projection(self, null: NullSpace, source: Self, factor: float) -> None:
        """Y += factor · P · source, where P is the orthogonal projector on `null`."""

    @abstractmethod
    def add_mapped(self, function: Callable[[Floats], Floats], source: Self, factor: float) -> None:
        """Y += factor · function(source), for a linear map that this process holds.

        It takes an array with one row for each node, and must leave that as it is.
        """

    @abstractmethod
    def heaviest_nodes(self) -> Nodes:
        """Those that carry the first vector."""

    @abstractmethod
    def basis(self, capacity: int) -> "Basis":
        """An empty basis on these nodes, in double precision."""

    @abstractmethod
    def fill_normal(self, key: np.uint64) -> None:
        """Normal vectors of unit length, by a hash of the node id."""

    @abstractmethod
    def fill_normal_twice(self, key: np.uint64) -> None:
        """Normal vectors of unit length, by a hash of the node id, and the same in both halves."""

    @abstractmethod
    def chebyshev_step(
        self,
        current: Self,
        product: Self,
        *,
        gains: Floats,
        diagonal: Floats,
        shift: float,
        factor: int,
    ) -> tuple[Floats, Floats]:
        """Y = factor · (Â - shift) · current - Y, for two chains, one in each half of the block.

        `product` is A · current, and is cleared. Â has the `diagonal` of A, and the rest of each
        row times its gain. `gains` has a column for each chain.

        With (y, y′) the halves of Y and (t, t′) those of `current`, it returns for each probe
        [y·t′ + y′·t, y·t - y′·t′] and [2 y·y′, y·y - y′·y′].
        """


class Basis(ABC):
    """Orthonormal vectors, which come from blocks. In formulas it is V."""

    size: int

    @abstractmethod
    def append(self, block: VectorBlock, count: int) -> None:
        """Add the block's first vectors."""

    @abstractmethod
    def read(self, first: int, block: VectorBlock) -> None:
        """Fill the block with the vectors from `first` on, and with zeros beyond the last."""

    @abstractmethod
    def project_out(self, block: VectorBlock, first: int, last: int) -> Floats:
        """Y -= V Vᵀ Y for this range of the vectors. Returns Vᵀ Y from before."""

    @abstractmethod
    def combine(self, coefficients: Floats) -> None:
        """Replace the first vectors, one for each row, by V · coefficients, which may be fewer."""


Allocate = Callable[[Ids, int, Precision], VectorBlock]
"""Makes a zero block on these nodes, of this width and precision."""

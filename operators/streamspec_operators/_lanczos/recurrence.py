"""The Lanczos recurrence βⱼ qⱼ₊₁ = A qⱼ - αⱼ qⱼ - βⱼ₋₁ qⱼ₋₁, for a block of probes at once.

It keeps two blocks and never reorthogonalises. Quadrature does not need that: in floating point
the coefficients are those of a spectrum blurred by rounding (Greenbaum 1989).

An unsymmetric A is run as [[0, A], [Aᵀ, 0]] from a vector in one half. That is Golub-Kahan
bidiagonalisation: α is 0, and the steps alternate between A and Aᵀ.
"""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streamspec.contracts import Layout, Matrix, Passes, kernel
from streamspec_operators._lanczos.blocks import Block, BlockProduct, zero_block
from streamspec_operators._spectrum import Floats

T = TypeVar("T")
Multiply = Callable[[Block, Block, float, Layout], Passes[None]]
_NUMBERS_PER_TASK = 1 << 20  # Fixed, so that sums do not depend on the number of threads.


def unit_of(matrix: Matrix) -> float:
    """A power of 2 near the norm. The recurrence runs on A / unit, where no square overflows."""
    return math.ldexp(1, max(math.frexp(max(map(abs, matrix.bounds)))[1] - 1, -1000))


def probed_ids(matrix: Matrix) -> NDArray[np.uint64]:
    """Probes live on the shorter side, which has one dimension for each singular value."""
    return min(matrix.col_ids, matrix.row_ids, key=len)


def multiply_by_view(source: Block, target: Block, factor: float, layout: Layout) -> Passes[None]:
    yield BlockProduct(source, target, factor, layout)


class Recurrence:
    """Fill `block` with unit vectors, then step."""

    def __init__(
        self,
        matrix: Matrix,
        width: int,
        dtype: DTypeLike,
        pool: Executor,
        multiply: Multiply | None = None,
    ) -> None:
        """`multiply` stands in for the product with the view, and `matrix` then describes it."""
        self._multiply = multiply or multiply_by_view
        shorter, longer = sorted((len(matrix.row_ids), len(matrix.col_ids)))
        self.block = zero_block(shorter, width, dtype)
        self._other = zero_block(longer, width, dtype)  # Between steps, -βⱼ₋₁ qⱼ₋₁.
        self._symmetric, self._factor, self._pool = matrix.symmetric, 1 / unit_of(matrix), pool
        self._transposed = probed_ids(matrix) is not matrix.col_ids
        self.epsilon = float(np.finfo(self.block.dtype).eps)
        self.alpha, self.beta = np.zeros((width, 0)), np.zeros((width, 0))
        self._norm = np.zeros(width)

    def step(self) -> Passes[None]:
        layout = Layout.TRANSPOSED_TILES if self._transposed else Layout.TILES
        current, following = self.block, self._other
        yield from self._multiply(current, following, self._factor, layout)

        alpha = np.zeros(current.shape[1])
        if self._symmetric:
            alpha = np.sum(self._sweep(_dots, current, following), axis=0)
            squares = self._sweep(lambda q, y: _subtract(y, alpha, q), current, following)
        else:
            squares = self._sweep(_dots, following, following)
            self._transposed = not self._transposed
        beta = np.sqrt(np.sum(squares, axis=0))

        # A probe whose Krylov space is exhausted has its exact measure. It goes on as zeros, which
        # adds nodes without weight; repeating its first α keeps those inside the spectrum.
        self._norm = np.maximum(self._norm, np.abs(alpha) + beta)
        beta[beta <= 16 * self.epsilon * self._norm] = 0
        if self.beta.size:
            alpha = np.where(self.beta[:, -1] == 0, self.alpha[:, 0], alpha)
        inverse = np.divide(1, beta, np.zeros_like(beta), where=beta > 0)
        self._sweep(lambda y: _scale(y, inverse.astype(y.dtype)), following)
        self._sweep(lambda q: _scale(q, -beta.astype(q.dtype)), current)
        self.block, self._other = following, current
        self.alpha = np.column_stack([self.alpha, alpha])
        self.beta = np.column_stack([self.beta, beta])

    def _sweep(self, work: Callable[..., T], *blocks: Block) -> list[T]:
        rows, width = blocks[0].shape
        height = _NUMBERS_PER_TASK // width
        parts = [[block[at : at + height] for at in range(0, rows, height)] for block in blocks]
        return list((self._pool.map if rows > height else map)(work, *parts))


@kernel
def _dots(left: Block, right: Block) -> Floats:
    """In runs of √rows terms, so that rounding grows as √rows even if the terms are equal."""
    sums, run = np.zeros(left.shape[1]), int(math.sqrt(len(left))) + 1
    for first in range(0, len(left), run):
        part, one, other = np.zeros(len(sums)), left[first : first + run], right[first:]
        for row in range(len(one)):
            for column in range(len(part)):
                part[column] += np.float64(one[row, column]) * other[row, column]
        sums += part
    return sums


@kernel
def _subtract(target: Block, factors: Floats, source: Block) -> Floats:
    """target -= factors · source. Returns the squared norms of the new columns, as `_dots` does."""
    sums, run = np.zeros(target.shape[1]), int(math.sqrt(len(target))) + 1
    for first in range(0, len(target), run):
        part, into, out_of = np.zeros(len(sums)), target[first : first + run], source[first:]
        for row in range(len(into)):
            for column in range(len(part)):
                value = into[row, column] - factors[column] * out_of[row, column]
                into[row, column] = value
                part[column] += value * value
        sums += part
    return sums


@kernel
def _scale(block: Block, factors: Block) -> None:
    for row in range(len(block)):
        for column in range(len(factors)):
            block[row, column] *= factors[column]

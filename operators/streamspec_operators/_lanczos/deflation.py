"""Deflation, as in Hutch++ (Meyer, Musco, Musco and Woodruff 2021).

For any Q with orthonormal columns, tr f(A) = Σ qᵀ f(A) q + E[yᵀ f(A) y], with y = z - QQᵀz. So a
poor Q costs time and never biases. A good one spans the eigenvectors at the heavy end, and comes
from Chebyshev-filtered subspace iteration (Zhou, Saad, Tiago and Chelikowsky 2006).
"""

import math
from collections.abc import Iterator

import numpy as np

from streamspec.contracts import Layout, Passes
from streamspec_operators._lanczos.blocks import Block, zero_block
from streamspec_operators._lanczos.operand import Operand
from streamspec_operators._lanczos.recurrence import probed_ids, unit_of
from streamspec_operators._lanczos.statistic import End
from streamspec_operators._spectrum import Floats

_NUMBERS_AT_ONCE = 1 << 14


def turn_to_heavy_end(
    block: Block, operand: Operand, end: End, bounds: tuple[float, float], products: int
) -> Passes[Block | None]:
    """An orthonormal block, from a random one that it overwrites. None if that loses its rank.

    Each product takes a pass; for an unsymmetric A it is with AᵀA, and takes two.
    """
    if not operand.matrix.symmetric:
        end, bounds = End.TOP, (0.0, bounds[1] ** 2)
    # No stage may amplify one direction so far beyond the others that they are lost in rounding.
    most_gain = float(np.finfo(block.dtype).eps) ** -0.35
    other, degree = zero_block(len(block), block.shape[1], block.dtype), 1
    while (independent := _orthonormalize(block)) and products >= 2:
        other[:] = 0
        yield from _multiply(operand, block, other, 1)
        centre, radius = _damped(block, other, end, bounds, math.sqrt(most_gain / 2))
        reach = max(bounds[1] - centre, centre - bounds[0], 1.0001 * radius) / radius
        degree = min(2 * degree, products, int(math.acosh(most_gain) / math.acosh(reach)))
        degree = max(degree - degree % 2, 2)  # An odd one would wipe out the centre.
        _combine(other, 1 / radius, block, -centre / radius)
        for _ in range(degree - 1):  # Tⱼ₊₁ = 2x Tⱼ - Tⱼ₋₁
            _combine(block, -1, other, -2 * centre / radius)
            yield from _multiply(operand, other, block, 2 / radius)
            block, other = other, block
        block, other, products = other, block, products - degree
    return block if independent else None


def project_out(basis: Block, probes: Block) -> Floats:
    """Make the probes unit vectors orthogonal to the basis. Returns their squared norms before."""
    overlaps = _inner(basis, probes)
    squares: Floats = 1 - (overlaps**2).sum(axis=0)
    for part, beside in _parts(probes, basis):
        part[:] = (part - beside @ overlaps) / np.sqrt(squares)
    return squares


def _damped(
    block: Block, product: Block, end: End, bounds: tuple[float, float], most_reach: float
) -> tuple[float, float]:
    """The centre and radius of the interval to damp: all that is lighter than the block."""
    low, high = bounds
    if end is End.BOTH:
        least = math.sqrt(max(np.linalg.eigvalsh(_inner(product, product))[0], 0))
        return 0.0, max(least, max(-low, high) / most_reach)
    ritz = np.linalg.eigvalsh(_inner(block, product))
    radius = (ritz[0] - low if end is End.TOP else high - ritz[-1]) / 2
    radius = max(radius, (high - low) / most_reach)
    return low + radius if end is End.TOP else high - radius, radius


def _multiply(operand: Operand, source: Block, target: Block, factor: float) -> Passes[None]:
    matrix, unit = operand.matrix, unit_of(operand.matrix)
    there, back = Layout.TILES, Layout.TRANSPOSED_TILES
    if not matrix.symmetric:
        there, back = (there, back) if probed_ids(matrix) is matrix.col_ids else (back, there)
        longer = max(len(matrix.row_ids), len(matrix.col_ids))
        between = zero_block(longer, source.shape[1], source.dtype)
        yield from operand.multiply(source, between, 1 / unit, there)
        source, there = between, back
    yield from operand.multiply(source, target, factor / unit, there)


def _orthonormalize(block: Block) -> bool:
    """Cholesky QR, twice. Unlike eigenvectors, it varies smoothly with rounding."""
    for _ in range(2):
        try:
            inverse = np.linalg.inv(np.linalg.cholesky(gram := _inner(block, block))).T
        except np.linalg.LinAlgError:
            return False
        for (part,) in _parts(block):
            part[:] = part @ inverse
    return bool(np.abs(gram - np.eye(len(gram))).max() < 0.1)


def _combine(target: Block, kept: float, source: Block, added: float) -> None:
    for part, beside in _parts(target, source):
        part *= kept
        part += added * beside


def _inner(left: Block, right: Block) -> Floats:
    products = np.zeros((left.shape[1], right.shape[1]))
    for one, other in _parts(left, right):
        products += one.T.astype(float, copy=False) @ other.astype(float, copy=False)
    return products


def _parts(*blocks: Block) -> Iterator[list[Block]]:
    """A few rows at a time, so that no temporary is as large as a block."""
    height = max(_NUMBERS_AT_ONCE // blocks[0].shape[1], 128)
    return (
        [block[at : at + height] for block in blocks] for at in range(0, len(blocks[0]), height)
    )

"""The recurrence tₖ₊₁ = 2 Â tₖ - tₖ₋₁, where each Â is a fresh sample of the rows of A.

The samples are independent and unbiased, so E tₖ = Tₖ(A) z. Two chains t and t′ start from the
same probes and sample apart. Then a pass gives two unbiased moments:

    τ₂ₖ = 2 tₖ·t′ₖ - 1        τ₂ₖ₊₁ = tₖ₊₁·t′ₖ + tₖ·t′ₖ₊₁ - τ₁

With t = T z + e, those err by T z·(e + e′) and e·e′. Their echoes, tₖ·tₖ - t′ₖ·t′ₖ and the like,
have mean 0 and hold e - e′ in its place. So they show what the sampling of rows alone adds.
"""

import math
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Batch, Layout, Matrix, Passes, kernel
from streamspec_operators._lanczos.blocks import Block, BlockProduct, zero_block
from streamspec_operators._lanczos.recurrence import unit_of
from streamspec_operators._pieces.hashing import hash_id, hash_ids, hash_key, mix, unit_interval
from streamspec_operators._spectrum import Floats


class CountedProduct(BlockProduct):
    """Its result is how many entries it was handed, which is how many were read."""

    def __init__(self, source: Block, target: Block, factor: float, layout: Layout) -> None:
        super().__init__(source, target, factor, layout)
        self._counts: list[int] = []  # Threads may append at once, but not add.

    def update(self, batch: Batch) -> None:
        self._counts.append(len(batch))
        super().update(batch)

    def merge(self, other: Self) -> None:
        self._counts += other._counts
        super().merge(other)

    def result(self) -> int:  # type: ignore[override]
        super().result()
        return sum(self._counts)


class Chains:
    """For (A / unit - centre) / half. The diagonal is known, and is applied exactly."""

    def __init__(
        self, matrix: Matrix, diagonal: Floats, centre: float, half: float, probes: int, seed: int
    ) -> None:
        self._ids, self._seed, self._factor = matrix.row_ids, seed, 1 / (unit_of(matrix) * half)
        self._diagonal, self._shift = diagonal / half, centre / half
        self._current, self._previous, self._product = (
            zero_block(len(self._ids), 2 * probes, np.float64) for _ in range(3)
        )
        start = self._current[:, :probes]
        _fill_normal(self._current, self._ids, hash_key(seed, "chains"))
        start /= np.sqrt(np.einsum("ij,ij->j", start, start))
        self._current[:, probes:] = start
        self._moments = [np.outer([1, 0], np.ones(probes))]
        self.steps = self.entries_read = 0

    @property
    def rows(self) -> Floats:
        """For each probe, its moments through degree 2 · steps."""
        return np.column_stack([pair[0] for pair in self._moments])

    @property
    def echoes(self) -> Floats:
        return np.column_stack([pair[1] for pair in self._moments])

    def step(self, chances: Floats) -> Passes[None]:
        gains = np.zeros((len(chances), 2))
        for chain in range(2):
            draws = hash_ids(hash_key(self._seed, "rows", self.steps, chain), self._ids) / 2.0**64
            np.divide(1, chances, gains[:, chain], where=draws < chances)
        product = CountedProduct(self._current, self._product, self._factor, Layout.TILES)
        product.only_rows = np.count_nonzero(gains, axis=1) > 0
        self.entries_read += yield product

        blocks = self._previous, self._current, self._product
        odd, even = _advance(blocks, gains, self._diagonal, self._shift, 2 if self.steps else 1)
        self._moments.append(odd - self._moments[1] if self.steps else odd / 2)
        self._moments.append(even - self._moments[0])
        self._previous, self._current = self._current, self._previous
        self.steps += 1


@kernel
def _advance(
    blocks: tuple[Block, Block, Block], gains: Floats, diagonal: Floats, shift: float, twice: int
) -> tuple[Floats, Floats]:
    """Overwrites tₖ₋₁ with tₖ₊₁ and clears the product. Returns the inner products for τ, and
    below them those for its echo."""
    new, current, product = blocks
    probes = current.shape[1] // 2
    odd, even = np.zeros((2, probes)), np.zeros((2, probes))
    for row in range(len(current)):
        for chain in range(2):
            gain = gains[row, chain]
            own = diagonal[row] * (1 - gain) - shift
            for at in range(chain * probes, (chain + 1) * probes):
                sampled = gain * product[row, at] + own * current[row, at]
                new[row, at], product[row, at] = twice * sampled - new[row, at], 0
        for at in range(probes):
            one, other = new[row, at], new[row, at + probes]
            odd[0, at] += one * current[row, at + probes] + other * current[row, at]
            odd[1, at] += one * current[row, at] - other * current[row, at + probes]
            even[0, at] += 2 * one * other
            even[1, at] += one * one - other * other
    return odd, even


@kernel
def _fill_normal(block: Block, ids: NDArray[np.uint64], key: np.uint64) -> None:
    """The left half of the block, by the Box-Muller transform."""
    for row in range(len(ids)):
        node = hash_id(key, ids[row])
        for probe in range(block.shape[1] // 2):
            bits = mix(node + np.uint64(probe))
            radius = math.sqrt(-2 * math.log(unit_interval(bits)))
            block[row, probe] = radius * math.cos(2 * math.pi * unit_interval(mix(bits)))

"""The vectors that the recurrence starts from."""

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import kernel
from streamspec_operators._lanczos.blocks import Block


def fill_random(block: Block, ids: NDArray[np.uint64], seed: int, first: int) -> None:
    """Unit vectors of random signs, for the probes numbered from `first`.

    A sign is a hash of (seed, probe, node id). So it does not depend on batching or arrival order,
    and consecutive epochs share their probes, which takes most of the noise out of a difference.
    """
    _fill_signs(block, ids, np.uint64(seed), first, len(ids) ** -0.5)


def fill_basis(block: Block, first: int) -> None:
    """The standard basis vectors from `first` on. Columns beyond the last one stay zero."""
    np.fill_diagonal(block[first:], 1)


@kernel
def _mix(word: np.uint64) -> np.uint64:
    """One step of SplitMix64."""
    word += np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel
def _fill_signs(
    block: Block, ids: NDArray[np.uint64], seed: np.uint64, first: int, size: float
) -> None:
    key = _mix(seed)
    for row in range(len(ids)):
        node, bits = _mix(_mix(ids[row]) ^ key), np.uint64(0)
        for column in range(block.shape[1]):
            probe = first + column
            if column == 0 or probe % 64 == 0:
                bits = _mix(node + np.uint64(probe // 64))
            block[row, column] = size - 2 * size * ((bits >> np.uint64(probe % 64)) & np.uint64(1))

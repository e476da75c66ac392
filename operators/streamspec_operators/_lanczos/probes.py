"""The vectors that the recurrence starts from."""

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import kernel
from streamspec_operators._lanczos.blocks import Block
from streamspec_operators._pieces.hashing import hash_id, mix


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
def _fill_signs(
    block: Block, ids: NDArray[np.uint64], seed: np.uint64, first: int, size: float
) -> None:
    key = mix(seed)
    for row in range(len(ids)):
        node, bits = hash_id(key, ids[row]), np.uint64(0)
        for column in range(block.shape[1]):
            probe = first + column
            if column == 0 or probe % 64 == 0:
                bits = mix(node + np.uint64(probe // 64))
            block[row, column] = size - 2 * size * ((bits >> np.uint64(probe % 64)) & np.uint64(1))

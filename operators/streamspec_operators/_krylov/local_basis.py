"""A basis in this process's memory, for the blocks of `local`."""

from typing import Any, cast

import numpy as np

from streamspec_operators._krylov.blocks import Basis, VectorBlock
from streamspec_operators._spectrum import Floats

_NUMBERS_PER_TEMPORARY = 1 << 15


class LocalBasis(Basis):
    """An array with one row for each vector, so that BLAS takes any run of them at once."""

    def __init__(self, nodes: int, capacity: int) -> None:
        self._vectors, self.size = np.empty((capacity, nodes)), 0

    def append(self, block: VectorBlock, count: int) -> None:
        self._vectors[self.size : self.size + count] = _numbers(block).T[:count]
        self.size += count

    def read(self, first: int, block: VectorBlock) -> None:
        count = min(block.width, self.size - first)
        _numbers(block)[:, :count] = self._vectors[first : first + count].T
        _numbers(block)[:, count:] = 0

    def project_out(self, block: VectorBlock, first: int, last: int) -> Floats:
        self.subtract(block, first, overlaps := self.overlaps(block, first, last))
        return overlaps

    def overlaps(self, block: VectorBlock, first: int, last: int) -> Floats:
        return self._vectors[first:last] @ _numbers(block)

    def subtract(self, block: VectorBlock, first: int, overlaps: Floats) -> None:
        vectors, numbers = self._vectors[first : first + len(overlaps)], _numbers(block)
        for part in self._parts(block.width):
            numbers[part] -= vectors[:, part].T @ overlaps

    def combine(self, coefficients: Floats) -> None:
        before, after = coefficients.shape
        for part in self._parts(after):
            self._vectors[:after, part] = coefficients.T @ self._vectors[:before, part]
        for at in range(before, self.size):
            self._vectors[at - before + after] = self._vectors[at]
        self.size += after - before

    def _parts(self, width: int) -> list[slice]:
        """Runs of nodes, so short that no temporary is as large as a block."""
        length = max(_NUMBERS_PER_TEMPORARY // max(width, 1), 128)
        return [slice(at, at + length) for at in range(0, self._vectors.shape[1], length)]


def _numbers(block: VectorBlock) -> Floats:
    return cast(Floats, cast(Any, block).array)

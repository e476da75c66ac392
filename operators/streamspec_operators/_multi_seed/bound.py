"""A bound on the largest singular value, from a pass over rows and no table of columns."""

import math
from typing import Self

import numpy as np

from streamspec.contracts import Batch, Fold, Layout
from streamspec_operators._pieces.hashing import hash_ids
from streamspec_operators._pieces.linear import require_alike
from streamspec_operators._pieces.rows import Rows


class Gershgorin(Fold):
    """‖A‖² ≤ max over columns j of Σᵢ |Aᵢⱼ|·‖aᵢ‖₁. Columns that share a bucket only raise that."""

    layout = Layout.ROWS

    def __init__(self, buckets: int, known: float) -> None:
        """`known` is a bound that may be loose."""
        self.buckets, self.known = buckets, known or 1.0
        self._sums = np.zeros(buckets)

    def update(self, batch: Batch) -> None:
        if len(batch):
            rows = Rows.of(batch)
            sizes = np.abs(rows.values / self.known)
            sizes *= np.repeat(np.add.reduceat(sizes, rows.starts[:-1]), rows.lengths)
            np.add.at(self._sums, hash_ids(np.uint64(0), rows.cols) % self.buckets, sizes)

    def merge(self, other: Self) -> None:
        require_alike(self, other, "buckets", "known")
        self._sums += other._sums

    def result(self) -> float:
        return self.known * min(math.sqrt(self._sums.max() + 1e-300), 1)

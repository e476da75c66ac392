"""The AMS sketch of the Frobenius norm."""

import math
from typing import Self

import numpy as np

from streamspec.contracts import Batch, Fold, kernel
from streamspec_operators._pieces.hashing import hash_id, hash_key
from streamspec_operators._pieces.linear import ROUNDING, SmallestWeight, require_alike, safe_norm
from streamspec_operators._pieces.rows import Ids
from streamspec_operators._spectrum import Floats


class AmsSketch(Fold):
    """Estimates ‖A‖_F. Each update is added with a random sign to one of `width` counters.

    Guarantee: the square of the result is unbiased, with a relative variance of at most 2 / width.

    Sizing: 1 / (2ε²) counters of 8 bytes for a relative deviation of ε in the norm.

    Alon, Matias and Szegedy 1999, with one counter for each update as in Thorup and Zhang 2004.

    >>> import numpy as np
    >>> from streamspec.contracts import Batch, node_ids
    >>> sketch = AmsSketch(AmsSketch.width_for(error=0.1, confidence=0.95))
    >>> sketch.update(Batch(node_ids([1, 2]), node_ids([2, 3]), np.array([3.0, 4.0])))
    >>> sketch.result()[0]
    5.0
    """

    def __init__(self, width: int, *, seed: int = 0, purpose: str = "") -> None:
        if not 1 <= width < 1 << 32:
            raise ValueError(f"a sketch needs a width from 1 to 2³² - 1, not {width}")
        self.width, self.seed, self.purpose = width, seed, purpose
        self._key = hash_key(seed, "ams", purpose)
        self._counters, self._mass, self._smallest = np.zeros(width), 0.0, SmallestWeight()

    def update(self, batch: Batch) -> None:
        self._mass += float(np.abs(batch.weight).sum())
        self._smallest.add(batch.weight)
        _add(self._counters, self._key, *map(np.array, (batch.src, batch.dst, batch.weight)))

    def merge(self, other: Self) -> None:
        require_alike(self, other, "width", "seed", "purpose")
        self._counters += other._counters
        self._mass += other._mass
        self._smallest.merge(other._smallest)

    def result(self) -> tuple[float, float]:
        """The estimated norm and a bound on its rounding error, both 0 if all weights cancel."""
        norm, noise = safe_norm(self._counters), ROUNDING * self._mass
        if norm <= noise and not self._smallest.hidden_by(noise):
            return 0.0, 0.0
        return norm, noise

    @staticmethod
    def width_for(error: float, confidence: float) -> int:
        """The width that gives this relative error in ‖A‖_F², by Chebyshev's inequality."""
        return math.ceil(2 / (error**2 * (1 - confidence)))


@kernel
def _add(counters: Floats, key: np.uint64, src: Ids, dst: Ids, weight: Floats) -> None:
    for at in range(len(src)):
        bits = hash_id(hash_id(key, src[at]), dst[at])
        counter = ((bits >> np.uint64(32)) * np.uint64(len(counters))) >> np.uint64(32)
        counters[counter] += weight[at] if bits & np.uint64(1) else -weight[at]

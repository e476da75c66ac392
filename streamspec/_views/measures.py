"""Facts about a stream of entries that take no table of nodes."""

import math

import numpy as np
from numpy.typing import NDArray

from streamspec._spool.fingerprint import Fingerprint, hash_pair
from streamspec.contracts import Batch, kernel

# Q·D·Qᵀ or an inverse is symmetric only up to rounding, and should count as symmetric.
_ASYMMETRY_ALLOWED = 1e-12


class Symmetry:
    """Σ (Aᵢⱼ - Aⱼᵢ)·gᵢⱼ over i < j, with hashed g in [-1, 1], is about ‖A - Aᵀ‖_F in size.

    The same sum of logarithms gives the skew of each entry against itself.
    """

    def __init__(self) -> None:
        self.norm = 0.0
        """The Euclidean norm of the weights so far."""
        self._skew, self._bits = np.zeros((2, 2)), Fingerprint()
        self._exponents, self._least_diagonal = 0, math.inf

    def add(self, batch: Batch) -> None:
        batch = batch if batch.weight.all() else batch[batch.weight != 0]
        if len(batch):
            sizes = np.abs(batch.weight)
            squares = np.square(sizes / sizes.max()).sum()
            self.norm = math.hypot(self.norm, sizes.max() * math.sqrt(squares))
            self._exponents += int(np.frexp(sizes)[1].sum())
            diagonal = sizes[batch.src == batch.dst]
            self._least_diagonal = diagonal.min(initial=self._least_diagonal)
            self._bits.add(batch)
            _add_skew(self._skew, batch.src, batch.dst, batch.weight, sizes.view(np.int64))

    def merge(self, other: "Symmetry") -> None:
        self.norm, self._exponents = (
            math.hypot(self.norm, other.norm),
            self._exponents + other._exponents,
        )
        self._least_diagonal = min(self._least_diagonal, other._least_diagonal)
        for own, theirs in zip(self._skew, other._skew, strict=True):
            terms = *own, *theirs
            own[:] = (total := math.fsum(terms)), math.fsum([*terms, -total])
        self._bits.merge(other._bits)

    @property
    def holds(self) -> bool:
        if self._bits.forward == self._bits.backward:
            return True
        skew, relative = np.abs(self._skew.sum(axis=1)) / _ASYMMETRY_ALLOWED
        if relative <= math.sqrt(self._bits.count):
            return bool(skew <= self.norm)  # Such as D·A·D, where no size is typical.
        # Against typical entries, so that a few huge ones cannot hide the skew of the rest.
        typical = 2.0 ** (self._exponents / self._bits.count - 1)
        typical = max(typical, 0 if math.isinf(self._least_diagonal) else self._least_diagonal)
        size = min(self.norm, typical * math.sqrt(self._bits.count))
        return bool(skew <= size)


class Distinct:
    """Counts ids by their k smallest hashes: exactly up to k, and to 1 / √k beyond."""

    def __init__(self, memory: int) -> None:
        self.repeated = False
        """Whether an id came twice. Beyond k ids, only a sample of them is watched."""
        self._most = int(np.clip(memory // 256, 1 << 9, 1 << 16))
        self._hashes = np.empty(0, np.uint64)

    def add(self, ids: NDArray[np.uint64]) -> None:
        threshold = np.uint64(2**64 - 1) if self.exact else self._hashes[-1]
        self._take(_hashes_up_to(ids, threshold))

    def merge(self, other: "Distinct") -> None:
        self._take(other._hashes)

    def _take(self, new: NDArray[np.uint64]) -> None:
        if len(new):
            self._hashes, repeated = _union(self._hashes, np.sort(new), self._most)
            self.repeated = self.repeated or repeated

    @property
    def exact(self) -> bool:
        return len(self._hashes) < self._most

    @property
    def count(self) -> int:
        """Where it is an estimate, it errs upwards by three standard deviations."""
        if self.exact:
            return len(self._hashes)
        return int((self._most + 3 * math.sqrt(self._most)) * 2.0**64 / float(self._hashes[-1]))


@kernel
def _hashes_up_to(ids: NDArray[np.uint64], threshold: np.uint64) -> NDArray[np.uint64]:
    hashes, count = np.empty(len(ids), np.uint64), 0
    for node in ids:
        hashes[count] = hash_pair(node, np.uint64(0))
        count += hashes[count] <= threshold
    return hashes[:count]


@kernel
def _union(
    known: NDArray[np.uint64], new: NDArray[np.uint64], most: int
) -> tuple[NDArray[np.uint64], bool]:
    """The `most` smallest of two sorted arrays, and whether a value came twice."""
    merged, count, taken, repeated = np.empty(len(known) + len(new), np.uint64), 0, 0, False
    for value in new:
        while taken < len(known) and known[taken] <= value:
            merged[count] = known[taken]
            count, taken = count + 1, taken + 1
        if count and merged[count - 1] == value:
            repeated = True
        else:
            merged[count] = value
            count += 1
    for value in known[taken:]:
        merged[count] = value
        count += 1
    return merged[: min(count, most)].copy(), repeated


@kernel
def _add_skew(
    totals: NDArray[np.float64],
    src: NDArray[np.uint64],
    dst: NDArray[np.uint64],
    weight: NDArray[np.float64],
    bits: NDArray[np.int64],
) -> None:
    """The second column of `totals` collects the rounding errors of the first."""
    for i in range(len(src)):
        if src[i] != dst[i]:
            factor = hash_pair(min(src[i], dst[i]), max(src[i], dst[i])) / 2.0**63 - 1
            factor = factor if src[i] < dst[i] else -factor
            logarithm = math.copysign(bits[i] / 2.0**52, weight[i])  # About 1023 + log₂ of the size
            for row, term in enumerate((weight[i] * factor, logarithm * factor)):
                after = totals[row, 0] + term
                taken = after - totals[row, 0]
                totals[row, 1] += (totals[row, 0] - (after - taken)) + (term - taken)
                totals[row, 0] = after

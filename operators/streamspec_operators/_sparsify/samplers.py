"""The two sampling schemes, as priority samples (Duffield, Lund and Thorup 2007).

An entry of importance q has the priority q / u, with u a uniform hash of its place. The highest
priorities are kept. With τ the highest one left out, a kept entry is divided by min(1, q / τ). That
is unbiased as independent draws are, but never exceeds the budget or draws an entry twice.
"""

import copy
from abc import abstractmethod
from bisect import bisect_right
from typing import Self

import numpy as np

from streamspec.contracts import Batch, Fold, Layout
from streamspec_operators._pieces.hashing import hash_ids, hash_key
from streamspec_operators._sparsify.norms import Norms, rates
from streamspec_operators._spectrum import Floats

BYTES_PER_ENTRY = 112
"""At the peak, with the sample that it may replace."""


class Sampler(Fold):
    """Its result is Ã by position, with at most `budget` entries."""

    layout = Layout.ROWS

    def __init__(self, norms: Norms, budget: int, seed: int, *, symmetric: bool) -> None:
        self._norms, self._budget, self._symmetric = norms, budget, symmetric
        self._keys = hash_key(seed, "sparsifier", 0), hash_key(seed, "sparsifier", 1)
        self._parts: list[Batch] = []

    def spawn(self) -> Self:
        twin = copy.copy(self)
        twin._parts = []
        return twin

    def merge(self, other: Self) -> None:
        self._parts += other._parts

    @property
    @abstractmethod
    def whole(self) -> bool:
        """After the pass: whether it left nothing out."""

    @abstractmethod
    def _importance(self, entries: Batch) -> Floats: ...

    def _ranked(self, batch: Batch) -> tuple[Batch, Floats]:
        """The entries by position, and their priorities."""
        bits = hash_ids(self._keys[1], hash_ids(self._keys[0], batch.src) ^ batch.dst)
        entries = self._norms.by_position(batch)
        return entries, self._importance(entries) * (2.0**64 / (bits + 1.0))

    def _unbiased(self, kept: Batch, thresholds: Floats | float) -> Batch:
        importance = self._importance(kept)
        gains = np.divide(thresholds, importance, np.ones(len(kept)), where=importance < thresholds)
        return Batch(kept.src, kept.dst, kept.weight * gains)


class EntrySampler(Sampler):
    """Theorem 3.1.2: one sample of all entries. A symmetric matrix is sampled in mirrored pairs."""

    def __init__(self, norms: Norms, budget: int, seed: int, *, symmetric: bool) -> None:
        super().__init__(norms, budget, seed, symmetric=symmetric)
        self._rates = rates(norms.rows[0], norms.cols[0])
        self._priorities: list[Floats] = []
        self._held, self._threshold = 0, 0.0

    def spawn(self) -> Self:
        twin = super().spawn()
        twin._priorities = []
        return twin

    def update(self, batch: Batch) -> None:
        self._offer(*self._ranked(batch[batch.src >= batch.dst] if self._symmetric else batch))

    def merge(self, other: Self) -> None:
        self._threshold = max(self._threshold, other._threshold)
        for part, priorities in zip(other._parts, other._priorities, strict=True):
            self._offer(part, priorities)

    def result(self) -> Batch:
        self._trim()
        kept = self._unbiased(self._parts.pop(), self._threshold)
        self._priorities.clear()
        if not self._symmetric:
            return kept
        below = kept[kept.src != kept.dst]
        return Batch.concatenate([kept, Batch(below.dst, below.src, below.weight)])

    @property
    def whole(self) -> bool:
        return not self._threshold

    def _importance(self, entries: Batch) -> Floats:
        rate = np.maximum(self._rates[0][entries.src], self._rates[1][entries.dst])
        return np.asarray(np.abs(entries.weight) / self._norms.unit * rate)

    def _offer(self, entries: Batch, priorities: Floats) -> None:
        high = priorities >= self._threshold
        self._parts.append(entries[high])
        self._priorities.append(priorities[high])
        self._held += len(self._parts[-1])
        if self._held > 1.25 * self._budget:
            self._trim()

    def _trim(self) -> None:
        held, priorities = Batch.concatenate(self._parts), np.concatenate(self._priorities)
        self._parts, self._priorities = [], []
        order = np.argsort(-priorities, kind="stable")
        costs = 1 + (self._symmetric & (held.src != held.dst))
        count = int(np.searchsorted(costs[order].cumsum(), self._budget, side="right"))
        if count < len(order):
            self._threshold = max(self._threshold, priorities[order[count]])
        # After a merge, some may rank below an entry that the other part has already dropped.
        order = order[:count][(priorities[order[:count]] > self._threshold) | (not self._threshold)]
        self._parts, self._priorities, self._held = [held[order]], [priorities[order]], len(order)


class RowSampler(Sampler):
    """Theorem 3.2.2: equally many entries of each row, in proportion to their sizes."""

    def __init__(self, norms: Norms, budget: int, seed: int, *, symmetric: bool) -> None:
        super().__init__(norms, budget, seed, symmetric=symmetric)
        lengths = norms.rows[2]  # What a short row cannot use goes to the others.
        self._each = bisect_right(
            range(1, int(lengths.max()) + 1), budget, key=lambda s: np.minimum(lengths, s).sum()
        )

    def update(self, batch: Batch) -> None:
        entries, priorities = self._ranked(batch)
        order = np.lexsort((-priorities, entries.src))
        rows = entries.src[order]
        ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
        kept = np.flatnonzero(ranks < self._each)
        next_best = np.minimum(kept - ranks[kept] + self._each, len(rows) - 1)
        cut_short = (rows[next_best] == rows[kept]) & (ranks[next_best] == self._each)
        thresholds = priorities[order[next_best]] * cut_short
        self._parts.append(self._unbiased(entries[order[kept]], thresholds))

    def result(self) -> Batch:
        parts, self._parts = self._parts, []
        return Batch.concatenate(parts)

    @property
    def whole(self) -> bool:
        return bool(self._each >= self._norms.rows[2].max())

    def _importance(self, entries: Batch) -> Floats:
        return np.asarray(np.abs(entries.weight) / self._norms.unit)

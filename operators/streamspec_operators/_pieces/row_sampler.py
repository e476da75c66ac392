"""Priority sampling of whole rows."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamspec.contracts import Batch, Fold, Layout
from streamspec_operators._pieces.hashing import hash_key, uniforms
from streamspec_operators._pieces.linear import require_alike
from streamspec_operators._pieces.rows import Rows
from streamspec_operators._spectrum import Floats


@dataclass(frozen=True)
class RowSample:
    """Distinct rows, by ascending id, with the probability that each had of being sampled.

    For a function z of a row, Σ z / probability over the sample estimates Σ z over all rows.
    """

    rows: Rows
    probabilities: Floats
    log_threshold: float
    """A row's probability is min(1, weight / threshold). This is -inf if every row was taken."""


def log_norm_weights(rows: Rows, power: float) -> Floats:
    """The logarithm of ‖row‖₂ ** `power`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(rows.norms > 0, power * np.log(rows.norms), -np.inf)


class RowSampler(Fold):
    """Samples `size` rows without replacement, by the weight ‖row‖₂ ** `power`.

    A row's priority is its weight over a uniform hash of its id, and the highest are kept: `size`
    of them, or fewer if they would have over `max_entries` entries. So heavy rows are taken for
    certain, and neither order nor batching matters. Samplers that differ in `seed` or `purpose` are
    independent.

    Guarantee: for any z that is 0 on rows of weight 0, Σ z / probability is unbiased and its terms
    are uncorrelated, provided that any two rows fit in `max_entries`. If z is the weight, the
    relative deviation is at most 1 / √(size - 1).

    Sizing: 1 / ε² rows for a deviation of ε. State is 32 bytes a row and 16 an entry, and up to
    half as much again between prunings.

    Duffield, Lund and Thorup 2007; in place of the reservoirs of Braverman, Krauthgamer, Krishnan
    and Sinoff 2020, Algorithm 1.

    >>> import numpy as np
    >>> from streamspec.contracts import Batch, node_ids
    >>> sampler, ids = RowSampler(400), node_ids(np.arange(10_000))
    >>> sampler.update(Batch(ids, ids, np.ones(10_000)))
    >>> sample = sampler.result()
    >>> len(sample.rows), bool(8000 < (1 / sample.probabilities).sum() < 12_000)
    (400, True)
    """

    layout = Layout.ROWS

    def __init__(
        self,
        size: int,
        *,
        power: float = 2,
        seed: int = 0,
        purpose: str = "",
        max_entries: int | None = None,
    ) -> None:
        if size < 1:
            raise ValueError(f"a sample needs a size of at least 1, not {size}")
        self.size, self.power, self.seed, self.purpose = size, power, seed, purpose
        self.max_entries = max_entries
        self._key = hash_key(seed, "row sampler", purpose)
        self._threshold = -math.inf  # Like the weights and priorities, a logarithm.
        self._parts: list[Rows] = []
        self._weights: list[Floats] = []
        self._rows = self._entries = 0

    def update(self, batch: Batch) -> None:
        self.add(Rows.of(batch))

    def add(self, rows: Rows, log_weights: Floats | None = None) -> None:
        """As `update`, for `Rows`. `log_weights` replaces the logarithms of ‖row‖₂ ** `power`."""
        if log_weights is None:
            log_weights = log_norm_weights(rows, self.power)
        high = np.flatnonzero(self._priorities(rows, log_weights) > self._threshold)
        if len(high):
            self._parts.append(part := rows.take(high))
            self._weights.append(log_weights[high])
            self._rows += len(part)
            self._entries += len(part.cols)
            full = max(self._rows / self.size, self._entries / (self.max_entries or math.inf))
            # A part has about 1 kB of overhead.
            if full + len(self._parts) / (32 + self.size / 16) > 1.5:
                self._prune()

    def merge(self, other: Self) -> None:
        require_alike(self, other, "size", "power", "seed", "purpose", "max_entries")
        self._threshold = max(self._threshold, other._threshold)
        self._parts += other._parts
        self._weights += other._weights
        self._prune()

    def result(self) -> RowSample:
        self._prune()
        probabilities = np.exp(np.minimum(self._weights[0] - self._threshold, 0))
        return RowSample(self._parts[0], probabilities, self._threshold)

    def _priorities(self, rows: Rows, log_weights: Floats) -> Floats:
        priorities: Floats = log_weights - np.log(uniforms(self._key, rows.ids))
        return priorities

    def _prune(self) -> None:
        rows, weights = Rows.concatenate(self._parts), np.concatenate([[], *self._weights])
        priorities = self._priorities(rows, weights)
        order = np.argsort(-priorities)[: np.count_nonzero(priorities > self._threshold)]
        fitting = np.cumsum(rows.lengths[order]) <= (self.max_entries or math.inf)
        count = min(self.size, int(fitting.sum()))
        if count < len(order):
            self._threshold = float(priorities[order[count]])
        kept = order[:count][np.argsort(rows.ids[order[:count]])]
        self._parts, self._weights = [rows.take(kept)], [weights[kept]]
        self._rows, self._entries = count, len(self._parts[0].cols)

"""Sampling rows by ‖row‖₂ᵖ from a turnstile stream, in two passes."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Batch, Fold, kernel
from streamspec_operators._pieces.count_sketch import CountSketch
from streamspec_operators._pieces.hashing import (
    hash_id,
    hash_ids,
    hash_key,
    uniforms,
    unit_interval,
)
from streamspec_operators._pieces.linear import (
    RECOVERY_ERROR,
    ROUNDING,
    SmallestWeight,
    require_alike,
    safe_norm,
)
from streamspec_operators._pieces.row_sampler import RowSample
from streamspec_operators._pieces.rows import Ids, Ints, Rows
from streamspec_operators._spectrum import Floats

_TABLES = 2
_SIGNS = 16  # The columns of the paper's G. A row's length through them deviates by 18%.
BUCKET_BYTES = 8 * _TABLES * _SIGNS


class CascadedSampler(Fold):
    """Samples rows by ‖row‖₂ ** `power`, with their exact probabilities. It takes two passes:

        priorities = yield CascadedSampler(buckets, power=p)
        sample = yield priorities.draw(size, rows=n, capacity=entries)

    Each row is projected on 16 random signs, scaled by u^(-1/p) for a uniform hash u of its id,
    and added to a bucket in each of two tables. The second pass recovers each row whose two buckets
    are both among the largest, and a uniform sample of rows besides. Subtracting a recovered row
    from its buckets shows for which values of u it would have been taken, and so its probability.

    Guarantee: for any function z of a row, Σ z / probability over the sample is unbiased for Σ z
    over all rows. More buckets lower the variance, as lighter rows are then taken for certain.

    Sizing: `buckets_for` gives O(n^(1 - 2/p)) buckets of 256 bytes.

    Braverman, Krauthgamer, Krishnan and Sinoff 2020, Algorithm 2, with the precision sampling of
    Andoni, Krauthgamer and Onak 2011.

    >>> import numpy as np
    >>> from streamspec.contracts import Batch, node_ids
    >>> ids = node_ids(np.arange(1000))
    >>> batch = Batch(ids, ids, np.where(ids == 7, 100.0, 1.0))
    >>> first = CascadedSampler(CascadedSampler.buckets_for(1000, 4, 0.1), power=4)
    >>> first.update(batch)
    >>> second = first.result().draw(20, rows=1000, capacity=200)
    >>> second.update(batch)
    >>> sample = second.result()
    >>> sample.probabilities[sample.rows.ids == 7].tolist()  # The heavy row is taken for certain.
    [1.0]
    """

    def __init__(self, buckets: int, *, power: float, seed: int = 0, purpose: str = "") -> None:
        if buckets < 2 or not power >= 2:
            raise ValueError(f"buckets and power must be at least 2, not {buckets} and {power}")
        self.buckets, self.power, self.seed, self.purpose = buckets, power, seed, purpose
        self._keys = np.array([hash_key(seed, "cascaded", purpose, part) for part in range(3)])
        self._tables = np.zeros((_TABLES, buckets, _SIGNS))
        self._mass, self._updates, self._smallest = 0.0, 0, SmallestWeight()

    @staticmethod
    def buckets_for(rows: int, power: float, share: float) -> int:
        """The buckets that usually suffice to find a row that holds this share of Σ ‖row‖ᵖ."""
        rows = max(rows, 2)
        spread = min(power / max(power - 2, 1e-9), math.log(rows) + 1)  # The mean of u^(-2/p).
        return math.ceil(2.5 * spread * rows * math.pow(max(rows * share, 1), -2 / power)) + 2

    def update(self, batch: Batch) -> None:
        self._updates += len(batch)
        self._smallest.add(batch.weight)
        src, dst, weight = map(np.array, (batch.src, batch.dst, batch.weight))
        no_places = np.empty(0, np.int64)
        self._mass += _add(self._tables, self._keys, 1 / self.power, src, dst, weight, no_places)

    def merge(self, other: Self) -> None:
        require_alike(self, other, "buckets", "power", "seed", "purpose")
        self._tables += other._tables
        self._mass, self._updates = self._mass + other._mass, self._updates + other._updates
        self._smallest.merge(other._smallest)

    def result(self) -> "Priorities":
        noise = ROUNDING * self._mass
        exact = not self._smallest.hidden_by(noise)
        return Priorities(
            updates=self._updates,
            power=self.power,
            _tables=self._tables,
            _keys=self._keys,
            _noise=noise,
            _noise_is_empty=exact,
        )


@dataclass(frozen=True, kw_only=True)
class Priorities:
    """The result of a CascadedSampler's first pass. Its method `draw` gives the second pass."""

    updates: int
    """How many updates the pass read."""
    power: float
    _tables: Floats
    _keys: Ids
    """The hash keys for the rows' uniform numbers, their buckets, and the entries' signs."""
    _noise: float
    _noise_is_empty: bool
    """Whether a bucket no larger than `_noise`, the rounding error, must be empty."""

    def draw(self, size: int, *, rows: int, capacity: int) -> Fold:
        """The fold that recovers about `size` rows uniformly, and up to `size` / 2 heavy ones.

        `rows` is about how many rows the matrix has. The fold's result is a RowSample, whose
        threshold is the weight from which a row is likely to be taken. It is None if the sampled
        rows have over `capacity` entries, or rounding errors keep them from being recovered.
        """
        if size < 1:
            raise ValueError(f"a sample needs a size of at least 1, not {size}")
        return _RecoveryPass(self, size, min(size / max(rows, 1), 1.0), capacity)


class _RecoveryPass(Fold):
    def __init__(self, first: Priorities, size: int, rate: float, capacity: int) -> None:
        self._first, self.rate, buckets = first, rate, first._tables.shape[1]
        # Both buckets of a light row are among the top with probability (top / buckets)².
        self.top = min(max(int(min(size / 4, buckets * math.sqrt(rate) / 2)), 1), buckets - 1)
        self._unit = float(max(first._tables.max(), -first._tables.min())) or 1.0
        norms = np.array([np.linalg.norm(table / self._unit, axis=1) for table in first._tables])
        # The cutoff is the largest norm below the top, so it does not depend on a top bucket.
        self._cutoffs = np.maximum(np.sort(norms)[:, -self.top - 1], first._noise / self._unit)
        self._is_top = norms > self._cutoffs[:, None]
        self._sketch = CountSketch(capacity, seed=int(first._keys[0]))

    def update(self, batch: Batch) -> None:
        uniform, places = self._hashes(batch.src)
        is_top = self._is_top[0, places[0]] & self._is_top[1, places[1]]
        self._sketch.update(batch[is_top | (uniform <= self.rate)])

    def merge(self, other: Self) -> None:
        require_alike(self, other, "rate", "top")
        self._sketch.merge(other._sketch)

    def result(self) -> RowSample | None:
        found, first = self._sketch.drain(), self._first
        del self._sketch
        if not found.is_within(RECOVERY_ERROR):
            return None
        rows = Rows.of(found.entries)
        if self.rate == 1:
            return RowSample(rows, np.ones(len(rows)), -math.inf)
        uniform, places = self._hashes(rows.ids)
        probabilities = np.maximum(self._probabilities(rows, uniform, places), self.rate)
        kept = np.flatnonzero(uniform <= probabilities)
        cutoff = float(self._cutoffs.max())
        took_all = cutoff == 0 or (first._noise_is_empty and cutoff <= first._noise / self._unit)
        threshold = (
            -math.inf if took_all else first.power * (math.log(cutoff) + math.log(self._unit))
        )
        return RowSample(rows.take(kept), probabilities[kept], threshold)

    def _hashes(self, ids: Ids) -> tuple[Floats, NDArray[np.uint64]]:
        keys, buckets = self._first._keys, np.uint64(self._first._tables.shape[1])
        uniform = uniforms(keys[0], ids)
        bits = hash_ids(keys[1], ids)
        halves = np.array([bits & np.uint64(0xFFFFFFFF), bits >> np.uint64(32)])
        return uniform, (halves * buckets) >> np.uint64(32)

    def _probabilities(self, rows: Rows, uniform: Floats, places: NDArray[np.uint64]) -> Floats:
        """t⁻ᵖ, for the scale t beyond which ‖others + t·own‖ exceeds the cutoff in both tables."""
        first, owners = self._first, np.repeat(np.arange(len(rows)), rows.lengths)
        projected, least = np.zeros((_TABLES, len(rows), _SIGNS)), np.ones(len(rows))
        entries = rows.ids[owners], rows.cols, rows.values / self._unit
        _add(projected, first._keys, 0.0, *entries, owners)
        sides = zip(first._tables, places, projected, self._cutoffs, strict=True)
        for table, place, own, cutoff in sides:
            others = table[place] / self._unit - own * uniform[:, None] ** (-1 / first.power)
            square, cross = (own * own).sum(1), (own * others).sum(1)
            lengths = np.sqrt(np.maximum(square, 1e-200))
            along = cross / lengths
            across = np.square(others - own * (along / lengths)[:, None]).sum(1)
            root = (np.sqrt(np.maximum(cutoff**2 - across, 0)) - along) / lengths
            least = np.maximum(least, np.where(across <= cutoff**2, root, 1))
        probabilities: Floats = least**-first.power
        return probabilities


def cascaded_norm(sample: RowSample, power: float) -> tuple[float, float]:
    """The L_{p,2} norm (Σ ‖row‖₂ᵖ)^(1/p) from a sample of rows, and its standard error.

    Its p-th power is unbiased. A sample of s rows by the same power gives a relative error of
    about 1 / (p·√s). It serves in place of the estimator of Jayram and Woodruff 2009.

    >>> import numpy as np
    >>> from streamspec.contracts import Batch, node_ids
    >>> from streamspec_operators.pieces import RowSampler
    >>> sampler = RowSampler(10, power=2)
    >>> sampler.update(Batch(node_ids([1, 2]), node_ids([2, 3]), np.array([3.0, 4.0])))
    >>> cascaded_norm(sampler.result(), 2)
    (5.0, 0.0)
    """
    unit = float(sample.rows.norms.max(initial=0))
    if unit == 0:
        return 0.0, 0.0
    terms = (sample.rows.norms / unit) ** power / sample.probabilities
    total, error = float(terms.sum()), safe_norm(terms * np.sqrt(1 - sample.probabilities))
    norm = unit * total ** (1 / power)
    return norm, norm * (error / total / power)


@kernel
def _add(
    tables: Floats, keys: Ids, exponent: float, src: Ids, dst: Ids, weight: Floats, places: Ints
) -> float:
    """Adds to the rows' buckets, or to `places` if there are any. Returns the mass added."""
    mass, scale, buckets = 0.0, 1.0, np.uint64(tables.shape[1])
    for at in range(len(src)):
        if at == 0 or src[at] != src[at - 1]:
            scale = unit_interval(hash_id(keys[0], src[at])) ** -exponent / math.sqrt(_SIGNS)
        bits, signs = hash_id(keys[1], src[at]), hash_id(hash_id(keys[2], src[at]), dst[at])
        value = scale * weight[at]
        mass += abs(value)
        for table in range(_TABLES):
            half = (bits >> np.uint64(32 * table)) & np.uint64(0xFFFFFFFF)
            place = places[at] if len(places) else np.int64((half * buckets) >> np.uint64(32))
            word = np.int64(signs >> np.uint64(_SIGNS * table))
            for column in range(_SIGNS):
                tables[table, place, column] += value * (1 - 2 * ((word >> column) & 1))
    return mass

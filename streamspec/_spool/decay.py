"""Entries whose weights decay: an update of time t counts as weight · 2^(−(now − t) / H).

An entry holds its weight as of its own latest update. So no factor ever exceeds 1, nothing has to
be scaled again as time goes on, and a rounding error decays with the weight that it belongs to.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec._schedule import HALF_LIVES_ALIVE
from streamspec._spool.entries import ENTRY, Drift, Entries, WeightRule, stable_order
from streamspec.contracts import Batch, kernel

# `time` is that of the latest update. `traffic` is the plain sum of those of the epoch `stamp`.
DECAYING_ENTRY = np.dtype([*ENTRY.descr, ("time", "f8"), ("traffic", "f8"), ("stamp", "f8")])
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True, kw_only=True)
class DecayingRule(WeightRule):
    """The rule `sum` or `last` under --half-life. Times are in seconds."""

    half_life: float
    now: float = -np.inf
    stamp: float = 0.0
    """Marks the updates of the current epoch. It rises from one to the next."""
    traffic_since: float = -np.inf
    """An earlier update is late, and no part of the current epoch's traffic."""

    @property
    def dtype(self) -> np.dtype[Any]:
        return super().dtype if self.weights == "last" else DECAYING_ENTRY

    def entries(self, batch: Batch) -> Entries:
        entries = super().entries(batch)
        if self.weights == "sum":
            assert batch.time is not None
            entries["time"], entries["stamp"] = batch.time, self.stamp
            entries["traffic"] = np.where(batch.time >= self.traffic_since, batch.weight, 0)
        return entries

    def compact(self, entries: Entries, *, whole: bool) -> Entries:
        """An entry whose updates cancel stays, since its time counts for those in other runs."""
        if self.weights == "last":
            return super().compact(entries, whole=whole)
        combined = entries.take(stable_order(entries))
        return combined[: _combine(combined, self.half_life)]

    def batch(self, entries: Entries, drift: Drift | None = None, *, sums: bool = False) -> Batch:
        """With `sums`, nothing decays: `sum` gives the epoch's traffic, and `last` the values."""
        entries = entries.compress(self.times(entries) >= self.before(self.now, HALF_LIVES_ALIVE))
        if not sums:
            entries = self._decayed(entries, drift)
        elif self.weights == "sum":
            entries["weight"] = np.where(entries["stamp"] == self.stamp, entries["traffic"], 0)
        left = entries["weight"] != 0
        return Batch(*(entries[name][left] for name in ("src", "dst", "weight")))

    def times(self, entries: Entries) -> NDArray[np.float64]:
        return entries["note" if self.weights == "last" else "time"]

    def before(self, seconds: float, half_lives: int) -> float:
        """Half a microsecond is added, so that rounding cannot tip an age of exactly that many."""
        return seconds - (half_lives * self.half_life + 5e-7)

    def _decayed(self, entries: Entries, drift: Drift | None) -> Entries:
        """Changes the entries to their weights of now, and leaves out those that have cancelled."""
        ages = np.maximum(self.now - self.times(entries), 0) / self.half_life
        factors = np.exp2(-ages)
        errors = entries["note"] * factors if self.weights == "sum" else 0.0
        entries["weight"] *= factors
        sizes = np.abs(entries["weight"])
        entries["note"] = errors + _EPSILON * (2 + ages) * sizes
        # A sum that has overflowed is NaN. It stays, so that the epoch fails.
        entries = entries[~cancelled] if (cancelled := sizes <= errors).any() else entries
        if drift and len(entries):
            drift.add(entries)
        return entries


@kernel
def _combine(entries: Entries, half_life: float) -> int:
    """Combines sorted entries in place, and returns how many are left."""
    kept = first = 0
    while first < len(entries):
        src, dst = entries[first].src, entries[first].dst
        end, time, stamp = first, -np.inf, -np.inf
        while end < len(entries) and entries[end].src == src and entries[end].dst == dst:
            time, stamp = max(time, entries[end].time), max(stamp, entries[end].stamp)
            end += 1
        weight = lost = note = traffic = 0.0
        for i in range(first, end):
            term, error = entries[i].weight, entries[i].note
            age = (time - entries[i].time) / half_life
            if age > 0:
                # The rounding error of the exponent grows with it.
                factor = np.exp2(-age)
                term, error = term * factor, (error + _EPSILON * (2 + age) * abs(term)) * factor
            # Knuth's two-sum gives the error of the addition exactly.
            total = weight + term
            taken = total - weight
            lost += (weight - (total - taken)) + (term - taken)
            weight, note = total, note + error
            traffic += entries[i].traffic if entries[i].stamp == stamp else 0.0
        entry, total = entries[kept], weight + lost
        entry.src, entry.dst, entry.time, entry.stamp = src, dst, time, stamp
        entry.weight, entry.note = total, note + abs(lost - (total - weight))
        entry.traffic = traffic
        kept, first = kept + 1, end
    return kept

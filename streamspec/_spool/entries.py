"""Compaction in memory: updates become one entry for each position, sorted by (src, dst)."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec._log.order import (
    NO_ORDER,
    NO_RIVAL,
    RIVAL_FIELDS,
    VOID_TIME,
    Clearing,
    combine_in_log_order,
)
from streamspec.contracts import Batch, kernel, prefetch

Entries = NDArray[Any]
# Under the rule `last`, `note` is the event time. Else it bounds the rounding error of the weight.
ENTRY = np.dtype([("src", "u8"), ("dst", "u8"), ("weight", "f8"), ("note", "f8")])
ORDERED_ENTRY = np.dtype([*ENTRY.descr, ("order", "i8"), *RIVAL_FIELDS])
_EPSILON = float(np.finfo(float).eps)
_ENTRIES_AHEAD = 32


@dataclass(frozen=True)
class WeightRule:
    """How updates combine: by a weight rule, and with (u, v) and (v, u) as one edge or as two."""

    weights: str
    undirected: bool
    ordered: bool = False
    """Under `last`: within a partition, log order decides and not event time."""

    @property
    def dtype(self) -> np.dtype[Any]:
        return ORDERED_ENTRY if self.ordered else ENTRY

    def capacity(self, memory: int) -> int:
        """How many entries can be compacted at once. Each takes two copies and a sort's keys."""
        return memory // (3 * self.dtype.itemsize + 32)

    def entries(self, batch: Batch) -> Entries:
        entries = np.empty(len(batch), self.dtype)
        _fill(entries, batch.src, batch.dst, batch.weight, self.undirected)
        if self.weights == "last":
            entries["note"] = np.nan if batch.time is None else batch.time
        if self.ordered:
            entries["order"] = NO_ORDER if batch._order is None else batch._order
            entries["rival_weight"], entries["rival_note"], entries["rival_order"] = 0, 0, NO_RIVAL
        return entries

    def compact(self, entries: Entries, *, whole: bool) -> Entries:
        """Combine entries, given in log order. `whole` says that no older ones exist elsewhere."""
        combined = np.empty(len(entries), self.dtype)
        order = stable_order(entries)
        if self.ordered:
            return combined[: combine_in_log_order(entries, order, combined, whole)]
        return combined[: _combine(entries, order, combined, self.weights == "last", whole)]

    def without_void(self, entries: Entries, clearing: Clearing) -> Entries:
        """In an ordered log a void upsert stays as a deletion, to hold off those before it."""
        if not self.ordered:
            kept: Entries = entries[~clearing.voids(entries["note"], None)]
            return kept
        entries = entries.copy()
        for prefix in "", "rival_":
            void = clearing.voids(entries[prefix + "note"], entries[prefix + "order"])
            entries[prefix + "weight"][void], entries[prefix + "note"][void] = 0, VOID_TIME
        return self.compact(entries, whole=False)

    def batch(self, entries: Entries, drift: "Drift | None" = None, *, sums: bool = False) -> Batch:
        """Compacted entries as the matrix has them."""
        if self.weights == "last" and not entries["weight"].all():
            entries = entries[entries["weight"] != 0]
        if drift and self.weights == "sum" and len(entries):
            drift.add(entries)
        ones = self.weights == "unit" and not sums
        weight = np.ones(len(entries)) if ones else entries["weight"].copy()
        return Batch(entries["src"].copy(), entries["dst"].copy(), weight)


@dataclass
class Drift:
    """How far summing may have moved the entries read so far, in units of roundoff."""

    of_each: float = 1.0
    """Relative to the entry itself."""
    _largest_error: float = 0.0
    _largest_weight: float = 0.0

    def add(self, entries: Entries) -> None:
        if entries["note"].any():
            sizes, errors = np.abs(entries["weight"]), entries["note"]
            self.of_each = max(self.of_each, float((errors / sizes).max()) / _EPSILON)
            self._largest_error = max(self._largest_error, float(errors.max()))
        self._largest_weight = max(self._largest_weight, float(np.abs(entries["weight"]).max()))

    def merged(self, other: "Drift") -> "Drift":
        return Drift(*map(max, astuple(self), astuple(other)))

    @property
    def of_largest(self) -> float:
        """Relative to the largest entry."""
        return max(self._largest_error / (self._largest_weight or 1) / _EPSILON, 1.0)


PLAIN_SUM = WeightRule("sum", undirected=False)


def join(parts: Sequence[Entries]) -> Entries:
    """np.concatenate, which is slow on records, done on their bytes."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)


def count_through(entries: Entries, src: int, dst: int) -> int:
    """How many of the sorted entries lie at or before (src, dst)."""
    return int(_count_through(entries, np.uint64(src), np.uint64(dst)))


def at_positions_of(entries: Entries, others: Entries) -> Entries:
    """Those of the sorted entries whose position one of the sorted others has."""
    first = count_through(others, *entries[0].item()[:2])
    return entries.take(places_shared(entries, others[max(first - 1, 0) :]))


def stable_order(entries: Entries) -> NDArray[np.int64]:
    """Like np.lexsort((dst, src)), but several times as fast.

    Each round packs a digit of the key above the position in one word, least significant digit
    first. Small ids need one round.
    """
    place_bits = max((len(entries) - 1).bit_length(), 1)
    digit_bits, words = 64 - place_bits, np.empty(len(entries), np.uint64)
    src_bits, dst_bits = (int(bits).bit_length() for bits in _bits_in_use(entries))
    if src_bits + dst_bits <= digit_bits:
        _pack_keys(entries, np.uint64(dst_bits), np.uint64(place_bits), words)
        return _sorted_places(words, place_bits)

    order = None
    for ids, bits in (entries["dst"], dst_bits), (entries["src"], src_bits):
        for shift in range(0, bits, digit_bits):
            words = (ids if order is None else ids[order]) >> np.uint64(shift)
            words <<= np.uint64(place_bits)
            words |= np.arange(len(words), dtype=np.uint64)
            places = _sorted_places(words, place_bits)
            order = places if order is None else order[places]
    assert order is not None
    return order


def _sorted_places(words: NDArray[np.uint64], place_bits: int) -> NDArray[np.int64]:
    words.sort()
    words &= np.uint64((1 << place_bits) - 1)
    return words.view(np.int64)


@kernel
def _bits_in_use(entries: Entries) -> tuple[np.uint64, np.uint64]:
    of_src = of_dst = np.uint64(0)
    for i in range(len(entries)):
        prefetch(entries, i + _ENTRIES_AHEAD)
        of_src, of_dst = of_src | entries[i].src, of_dst | entries[i].dst
    return of_src, of_dst


@kernel
def _pack_keys(
    entries: Entries, dst_bits: np.uint64, place_bits: np.uint64, words: NDArray[np.uint64]
) -> None:
    for i in range(len(words)):
        prefetch(entries, i + _ENTRIES_AHEAD)
        words[i] = (entries[i].src << dst_bits | entries[i].dst) << place_bits | np.uint64(i)


@kernel
def _fill(
    entries: Entries,
    src: NDArray[np.uint64],
    dst: NDArray[np.uint64],
    weight: NDArray[np.float64],
    undirected: bool,
) -> None:
    for i in range(len(entries)):
        entry, u, v, w = entries[i], src[i], dst[i], weight[i]
        entry.src, entry.dst = (min(u, v), max(u, v)) if undirected else (u, v)
        entry.weight = w
        # Whole numbers and short binary fractions are exact, so 10¹⁵ + 1 - 10¹⁵ keeps its 1.
        exact = 256 * w == np.floor(256 * w) and abs(w) < 2.0**53
        entry.note = 0.0 if exact else _EPSILON * abs(w)


@kernel
def _combine(
    entries: Entries, order: NDArray[np.int64], combined: Entries, upsert: bool, whole: bool
) -> int:
    kept = i = 0
    while i < len(order):
        prefetch(entries, order[min(i + _ENTRIES_AHEAD, len(order) - 1)])
        first = entries[np.uint64(order[i])]
        src, dst, weight, note = first.src, first.dst, first.weight, first.note
        i, lost = i + 1, 0.0
        while i < len(order):
            later = entries[np.uint64(order[i])]
            if later.src != src or later.dst != dst:
                break
            prefetch(entries, order[min(i + _ENTRIES_AHEAD, len(order) - 1)])
            if not upsert:
                # Knuth's two-sum gives the error of the addition exactly.
                total = weight + later.weight
                taken = total - weight
                lost += (weight - (total - taken)) + (later.weight - taken)
                weight, note = total, note + later.note
            elif not later.note < note:
                weight, note = later.weight, later.note
            i += 1
        if lost:
            total = weight + lost
            weight, note = total, note + abs(lost - (total - weight))
        # A deletion by upsert must live on while an older value may lie in another run.
        if not ((weight == 0 and whole) if upsert else abs(weight) <= note):
            entry = combined[np.uint64(kept)]
            entry.src, entry.dst, entry.weight, entry.note = src, dst, weight, note
            kept += 1
    return kept


@kernel
def places_shared(entries: Entries, others: Entries) -> NDArray[np.int64]:
    """The places of the sorted entries whose position one of the sorted others has."""
    places, count, i, j = np.empty(len(entries), np.int64), 0, 0, 0
    while i < len(entries) and j < len(others):
        entry, other = entries[i], others[j]
        if entry.src < other.src or (entry.src == other.src and entry.dst < other.dst):
            i += 1
        else:
            places[count] = i
            count += entry.src == other.src and entry.dst == other.dst
            j += 1
    return places[:count]


@kernel
def _count_through(entries: Entries, src: np.uint64, dst: np.uint64) -> int:
    low, high = 0, len(entries)
    while low < high:
        middle = (low + high) // 2
        entry = entries[middle]
        if entry.src < src or (entry.src == src and entry.dst <= dst):
            low = middle + 1
        else:
            high = middle
    return low

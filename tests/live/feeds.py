"""A log whose records hold several updates or none, and what each window of it should give."""

import math
from dataclasses import replace

import numpy as np
import pytest

from streamspec.contracts import (
    Answer,
    Batch,
    Chunk,
    DerivedStatistic,
    Rejected,
    Source,
    StreamspecError,
)
from tests.reference import dense_view, spectrum

COSTS = ("passes", "state_bytes", "seconds", "published", "final", "lag")


class RecordLog(Source):
    """`partitions` lists the records of each: a list of updates, or the bytes of a bad one."""

    name = "feed"
    growing = True

    def __init__(self, *partitions, chunk=3):
        self.partitions, self.oldest, self._chunk = [list(p) for p in partitions], 0, chunk
        self.cleared = {}

    def read(self, start, end=None):
        for number, stop in (end or dict(enumerate(map(len, self.partitions)))).items():
            first = start.get(number, self.oldest)
            if first < min(self.oldest, stop):
                raise StreamspecError(f"Offsets {first} to {self.oldest - 1} are missing.")
            if first == stop and number not in start:
                yield Chunk(Batch.concatenate([]), first, first, number)
            for at in range(first, stop, self._chunk):
                yield self._decoded(number, at, min(at + self._chunk, stop))

    def _decoded(self, number, start, end):
        records = list(enumerate(self.partitions[number][start:end], start))
        bad = [Rejected(at, "It is no update.", r) for at, r in records if isinstance(r, bytes)]
        rows = [(*u, at) for at, r in records if not isinstance(r, bytes) for u in r]
        src, dst, weight, time, offsets = np.array(rows, float).reshape(-1, 5).T
        batch = Batch(src.astype(np.uint64), dst.astype(np.uint64), weight, time)
        cleared = max((self.cleared[at] for at, _ in records if at in self.cleared), default=None)
        return Chunk(batch, start, end, number, offsets.astype(np.int64), bad, cleared)


def singly(updates):
    return [[update] for update in updates]


def timed_windows(updates, every, window):
    """(end in ms, the updates covered) for each epoch. All times are whole seconds."""
    times = [update[3] for update in updates]
    ends = range((min(times) // every + 1) * every, (max(times) // every + 2) * every, every)
    in_order = sorted(updates, key=lambda update: update[3])
    width = window or math.inf
    return [(end * 1000, [u for u in in_order if end - width <= u[3] < end]) for end in ends]


def counted_windows(updates, every, window):
    ends = range(every, len(updates) + every, every)
    return [(None, updates[max(end - (window or end), 0) : end]) for end in ends]


def assert_windows(records, expected, weights="sum", view="laplacian"):
    """`records` are of schatten:3."""
    assert [(r["epoch"], r["window_end"], r["updates"]) for r in records] == [
        (number, end, len(updates)) for number, (end, updates) in enumerate(expected)
    ]
    for record, (_, updates) in zip(records, expected, strict=True):
        matrix = dense_view(updates, view, weights)
        truth = np.sum(np.abs(spectrum(matrix)) ** 3) ** (1 / 3)
        assert (record["rows"], record["value"]) == (len(matrix), pytest.approx(truth))


def without_costs(records):
    return [{key: value for key, value in r.items() if key not in COSTS} for r in records]


def bare(estimate):
    return replace(estimate, **dict.fromkeys(COSTS))


class Traffic(DerivedStatistic):
    """The sum of the epoch's entries, from two readings side by side."""

    needs = ("schatten:2",)

    def derive(self, given):
        pairs = zip(given.entries.batches(), given.entries.batches(), strict=True)
        total = sum(one.weight.sum() + other.weight.sum() for one, other in pairs) / 2
        return Answer(total, total, total)

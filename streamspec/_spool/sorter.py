"""Compaction on disk: sorted runs, merged within a memory budget."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from streamspec._log.order import Clearing, Waiting
from streamspec._spool.entries import (
    ENTRY,
    Drift,
    Entries,
    WeightRule,
    count_through,
    join,
)
from streamspec._spool.runs import FencePointers, HeldRun, NarrowRun
from streamspec._spool.scratch import DiskArray, Files
from streamspec.contracts import Batch

Sift = Callable[[Entries], Entries]
_FAN_IN = 32
_SETTLED = -1
# Beyond these sizes a sort leaves the cache and gets slower.
_LARGEST_RUN, _LARGEST_MERGE = 1 << 19, 1 << 17
_BASE_TO_RECENT = 8
_LARGEST_HELD = 1 << 13
"""A base of so few entries takes less time to make than a file."""
_SHARE_FOR_FENCES = 32
_DELETIONS_ALWAYS_REMEMBERED = 1 << 16


def block_length(memory: int) -> int:
    """Entries to hand on at a time. Applying a view takes a few copies of them."""
    return min(1 << 16, max(memory // 512, 1))


@dataclass(frozen=True)
class ChangedEntries:
    """The live entries at the positions that were updated since the base: then, and now."""

    before: Batch
    after: Batch


@dataclass(frozen=True)
class BaseRun:
    """The live entries at one time."""

    run: DiskArray
    rule: WeightRule
    block: int

    def entries(self, drift: Drift | None = None) -> Iterator[Batch]:
        return (self.rule.batch(entries, drift) for entries in self.run.blocks(self.block))


class Sorter:
    """Takes updates in log order, and gives back the live entries in sorted order.

    The oldest run is the base. While few updates follow it, they are merged in as it is read.
    """

    def __init__(self, rule: WeightRule, memory: int, files: Files | None = None) -> None:
        self._rule, self._memory, self._files = rule, memory, files or Files()
        self._capacity = min(_LARGEST_RUN, rule.capacity(memory))
        self._buffer: list[Entries] = []
        self._buffered = 0
        self._runs: list[tuple[int, DiskArray]] = []
        """The runs, oldest first, each with its merge level, or _SETTLED for the base."""
        self._cleared: Clearing | None = None
        self._waiting: Callable[[], Iterable[Batch]] = tuple
        self._base_has_void = False
        self._fences: FencePointers | None = None
        """Of the base. A restored one gets them when it is first looked up in."""

    def add(self, batch: Batch) -> None:
        while len(batch):
            room = self._capacity - self._buffered
            self._buffer.append(self._rule.entries(batch[:room]))
            self._buffered += len(self._buffer[-1])
            # Many tiny arrays would take more memory than their entries.
            if self._buffered == self._capacity or len(self._buffer) * 8 > self._capacity:
                self._spill()
            batch = batch[room:]

    def merge_early(self) -> None:
        """Merge the levels that are nearly full, ahead of time."""
        if self._has_level_of(fewest := _FAN_IN * 3 // 4):
            self._spill()  # The merge needs the buffer's memory.
            self._merge_levels(fewest)

    def expect(self, waiting: Callable[[], Iterable[Batch]]) -> None:
        """`waiting` gives the updates that have been read and are yet to be added."""
        self._waiting = waiting

    def clear(self, before: Clearing | None) -> None:
        """Void the upserts before a truncation. Each truncation is later than the one before."""
        if self._rule.weights == "last" and before != self._cleared:
            self._cleared, self._base_has_void = before, True

    def begin(self, seconds: tuple[float, float] | None) -> None:
        """An epoch begins to add its updates. It has the `Epoch.seconds` given here."""

    def settle(self) -> None:
        """The epoch has added all its updates."""

    def faded_by(self, seconds: float) -> bool:
        """Whether all entries have decayed and are gone at this time."""
        return False

    def merge_into_base(self, keep: Sift | None = None) -> BaseRun | None:
        """Merge all runs into a base, in which deletions have cancelled. `keep` may drop more."""
        few = 0 < self._buffered <= min(_LARGEST_HELD, self._capacity // _BASE_TO_RECENT)
        if few and not self._runs and self._files.temporary:
            entries = self._without_void(self._rule.compact(join(self._buffer), whole=False))
            self._runs, self._buffer, self._buffered = [(_SETTLED, HeldRun(entries))], [], 0
            self._base_has_void = False
        self._spill()
        if self._runs and (self._runs[-1][0] != _SETTLED or self._base_has_void or keep):
            self._merge_newest(len(self._runs), _SETTLED, keep)
        self._base_has_void = False
        return (
            BaseRun(self._runs[0][1], self._rule, block_length(self._memory))
            if self._runs
            else None
        )

    def entries(self, drift: Drift | None = None, *, sums: bool = False) -> Iterator[Batch]:
        """With `sums`, the rule `unit` gives the stored sums in place of ones."""
        if (recent := self._recent()) is None:
            self.merge_into_base()
            recent = np.empty(0, self._rule.dtype)
        size = block_length(self._memory)
        for entries in self._runs[0][1].blocks(size) if self._runs else ():
            if count := count_through(recent, *entries[-1].item()[:2]):
                entries = self._rule.compact(join([entries, recent[:count]]), whole=True)
                recent = recent[count:]
            yield self._live(entries, drift, sums=sums)
        if len(recent):
            yield self._live(recent, drift, sums=sums)

    def changes(self, base: BaseRun, drift: Drift) -> ChangedEntries | None:
        """The changes since `base`. None if there is a newer base, or if they are too many."""
        recent = self._recent()
        if recent is None or self._runs[0][1] is not base.run:
            return None
        if self._fences is None:
            fences = FencePointers(base.run.length, self._memory // _SHARE_FOR_FENCES)
            for entries in base.run.blocks(base.block):
                fences.extend(entries)
            self._fences = fences
        before = self._fences.find(base.run, recent, base.block)
        after = self._rule.compact(join([before, recent]), whole=True)
        return ChangedEntries(self._live(before, None), self._live(after, drift))

    def stored(self) -> Iterator[Entries]:
        """All that it holds, in no order and with entries that a merge would cancel."""
        yield from self._buffer
        for _, run in self._runs:
            yield from run.blocks(block_length(self._memory))

    def release(self) -> None:
        self._spill()
        self._fences = None

    def snapshot(self) -> Any:
        self._spill()
        return [[level, self._files.save(run)] for level, run in self._runs]

    def restore(self, saved: Any, *, ordered: bool = False) -> None:
        """`ordered` says whether the entries were stored with their order."""
        dtype = replace(self._rule, ordered=ordered).dtype
        self._runs = [(level, self._converted(self._files.load(r, dtype))) for level, r in saved]

    def _new_run(self) -> DiskArray:
        narrow = self._files.temporary and self._rule.weights != "last"
        narrow = narrow and self._rule.dtype == ENTRY
        return NarrowRun() if narrow else self._files.new(self._rule.dtype)

    def _converted(self, run: DiskArray) -> DiskArray:
        if run.dtype == self._rule.dtype:
            return run
        converted = self._new_run()
        for entries in run.blocks(block_length(self._memory)):
            columns = (entries[name] for name in ("src", "dst", "weight", "note"))
            converted.append(self._rule.entries(Batch(*columns)))
        return converted

    def _recent(self) -> Entries | None:
        """The updates after the base, compacted. None if they are too many to hold."""
        self._spill()
        if not self._runs or self._runs[0][0] != _SETTLED or self._base_has_void:
            return None
        base, *runs = (run for _, run in self._runs)
        if sum(run.length for run in runs) > min(
            base.length // _BASE_TO_RECENT, self._capacity // 2
        ):
            return None
        parts = [np.empty(0, self._rule.dtype), *(run.whole() for run in runs)]
        return self._rule.compact(join(parts), whole=False)

    def _live(self, entries: Entries, drift: Drift | None, *, sums: bool = False) -> Batch:
        return self._rule.batch(self._without_void(entries), drift, sums=sums)

    def _without_void(self, entries: Entries) -> Entries:
        return self._rule.without_void(entries, self._cleared) if self._cleared else entries

    def _forgotten_through(self) -> float:
        """A deletion by upsert outlives its entry, to hold off an earlier value that comes later.

        Once the base holds more of them than entries, those up to this time are let go.
        """
        (level, base), deletions, latest = self._runs[0], 0, -np.inf
        for entries in base.blocks(block_length(self._memory)) if level == _SETTLED else ():
            times = entries["note"][entries["weight"] == 0]
            deletions, latest = deletions + len(times), times.max(initial=latest)
        crowded = deletions > max(base.length - deletions, _DELETIONS_ALWAYS_REMEMBERED)
        return latest if crowded else -np.inf

    def _spill(self) -> None:
        if not self._buffer:
            return
        self._buffer = [entries := join(self._buffer)]  # It stays until it is safely in a run.
        run = self._new_run()
        run.append(self._rule.compact(entries, whole=False))
        del entries
        self._buffer, self._buffered = [], 0
        self._runs.append((0, run))
        self._merge_levels(_FAN_IN)

    def _has_level_of(self, fewest: int) -> bool:
        return len(self._runs) >= fewest and self._runs[-fewest][0] == self._runs[-1][0]

    def _merge_levels(self, fewest: int) -> None:
        while self._has_level_of(fewest):
            level = self._runs[-1][0]
            self._merge_newest(sum(each == level for each, _ in self._runs), level + 1)

    def _merge_newest(self, count: int, level: int, keep: Sift | None = None) -> None:
        merged = self._new_run()
        block = max(min(_LARGEST_MERGE, self._capacity) // count, 1)
        sifts = level == _SETTLED and self._rule.weights == "last"
        forgotten = self._forgotten_through() if sifts else -np.inf
        waiting = Waiting()
        for batch in self._waiting() if self._rule.ordered and forgotten > -np.inf else ():
            assert batch._order is not None
            waiting.add(batch._order)
        runs = [run for _, run in self._runs[-count:]]
        fences = FencePointers(sum(run.length for run in runs), self._memory // _SHARE_FOR_FENCES)
        pieces = _interleave(runs, block)
        for entries in ahead(self._rule.compact(piece, whole=False) for piece in pieces):
            if sifts:
                kept = (entries["weight"] != 0) | (entries["note"] > forgotten)
                if self._rule.ordered:
                    kept |= waiting.precedes(entries["order"])
                    kept |= waiting.precedes(entries["rival_order"])
                entries = self._without_void(entries[kept])
            merged.append(entries := keep(entries) if keep else entries)
            if level == _SETTLED:
                fences.extend(entries)
        self._runs[-count:] = [(level, merged)]
        self._fences = fences if level == _SETTLED else self._fences


def _interleave(runs: Sequence[DiskArray], block: int) -> Iterator[Entries]:
    """The runs, cut at common positions. Each piece has the runs' entries in the runs' order."""
    taken = [0] * len(runs)
    heads = [np.empty(0, run.dtype) for run in runs]
    while live := [i for i, run in enumerate(runs) if taken[i] < run.length]:
        for i in live:
            if len(heads[i]) <= block // 2:
                heads[i] = runs[i].read(taken[i], min(block, runs[i].length - taken[i]))
        # Up to the smallest last position, every run's entries are in memory.
        limit = min(heads[i][-1].item()[:2] for i in live)
        parts = []
        for i in live:
            count = count_through(heads[i], *limit)
            parts.append(heads[i][:count])
            heads[i], taken[i] = heads[i][count:], taken[i] + count
        yield join(parts)


T = TypeVar("T")
_ITEMS_NOT_WORTH_A_THREAD = 2


def ahead(items: Iterator[T]) -> Iterator[T]:
    """Makes the next item on another thread while the caller works on this one."""
    yield from islice(items, _ITEMS_NOT_WORTH_A_THREAD)
    if (item := next(items, None)) is not None:
        with ThreadPoolExecutor(1, "streamspec-ahead") as thread:
            while item is not None:
                following = thread.submit(next, items, None)
                yield item
                item = following.result()

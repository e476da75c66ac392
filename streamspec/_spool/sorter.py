"""Compaction on disk: sorted runs, merged within a memory budget."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streamspec._spool.cut import is_void
from streamspec._spool.entries import BYTES_TO_COMPACT, ENTRY, Drift, Entries, Rule, count_through
from streamspec._spool.scratch import Files, Scratch
from streamspec.contracts import Batch

_FAN_IN = 32
_SETTLED = -1
# Beyond these sizes a sort leaves the cache and gets slower.
_LARGEST_RUN, _LARGEST_MERGE = 1 << 19, 1 << 17


def block_length(memory: int) -> int:
    """Entries to hand on at a time. Applying a view takes a few copies of them."""
    return min(1 << 16, max(memory // 512, 1))


class Sorter:
    """Takes updates in log order, and gives back the live entries in sorted order."""

    def __init__(self, rule: Rule, memory: int, files: Files | None = None) -> None:
        self._rule, self._memory, self._files = rule, memory, files or Files()
        self._capacity = min(_LARGEST_RUN, memory // (BYTES_TO_COMPACT + ENTRY.itemsize))
        self._buffer: list[Entries] = []
        self._buffered = 0
        self._runs: list[tuple[int, Scratch]] = []
        """Oldest first, each with the merges behind it or _SETTLED."""

    def add(self, batch: Batch) -> None:
        while len(batch):
            room = self._capacity - self._buffered
            self._buffer.append(self._rule.entries(batch[:room]))
            self._buffered += len(self._buffer[-1])
            # Many tiny arrays would take more memory than their entries.
            if self._buffered == self._capacity or len(self._buffer) * 8 > self._capacity:
                self._spill()
            batch = batch[room:]

    def _settle(self) -> None:
        """Merge all runs into one, in which deletions have cancelled."""
        self._spill()
        if self._runs and self._runs[-1][0] != _SETTLED:
            self._merge_newest(len(self._runs), level=_SETTLED)

    def entries(self, drift: Drift | None = None, cleared: float | None = None) -> Iterator[Batch]:
        """Upserts before the second `cleared` are void."""
        self._settle()
        for _, run in self._runs[:1]:
            for entries in run.blocks(block_length(self._memory)):
                if cleared is not None and self._rule.weights == "last":
                    entries = entries[~is_void(entries["note"], cleared)]
                yield self._rule.batch(entries, drift)

    def snapshot(self) -> Any:
        self._spill()
        return [[level, self._files.save(run)] for level, run in self._runs]

    def restore(self, saved: Any) -> None:
        self._runs = [(level, self._files.load(run, ENTRY)) for level, run in saved]

    def _spill(self) -> None:
        if not self._buffer:
            return
        entries, self._buffer, self._buffered = join(self._buffer), [], 0
        run = self._files.new(ENTRY)
        run.append(self._rule.compact(entries, whole=False))
        del entries
        self._runs.append((0, run))
        while len(self._runs) >= _FAN_IN and self._runs[-_FAN_IN][0] == self._runs[-1][0]:
            self._merge_newest(_FAN_IN, level=self._runs[-1][0] + 1)

    def _merge_newest(self, count: int, level: int) -> None:
        merged = self._files.new(ENTRY)
        block = max(min(_LARGEST_MERGE, self._capacity) // count, 1)
        for entries in _interleave([run for _, run in self._runs[-count:]], block):
            merged.append(self._rule.compact(entries, whole=level == _SETTLED))
        self._runs[-count:] = [(level, merged)]


def join(parts: Sequence[Entries]) -> Entries:
    """np.concatenate, which is slow on records, done on their bytes."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)


def _interleave(runs: Sequence[Scratch], block: int) -> Iterator[Entries]:
    """The runs, cut at common positions. Each piece has the runs' entries in the runs' order."""
    taken = [0] * len(runs)
    heads = [np.empty(0, ENTRY) for _ in runs]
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

"""Updates that wait for their epoch. With it, a log may be in any time order."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamspec._spool.cut import milliseconds
from streamspec._spool.entries import ENTRY, Entries
from streamspec._spool.scratch import Scratch
from streamspec.contracts import Batch

_LARGEST_RUN = 1 << 18


@dataclass
class _Run:
    """Updates on disk in time order, each with its time as the note."""

    file: Scratch
    start: int
    end: int
    earliest: float


class Backlog:
    def __init__(self, memory: int) -> None:
        self._capacity = min(_LARGEST_RUN, memory // (5 * ENTRY.itemsize))
        self._buffer: list[Batch] = []
        self._buffered = 0
        self._runs: list[_Run] = []
        self._file: Scratch | None = None

    def add(self, batch: Batch) -> None:
        self._buffer.append(batch)
        self._buffered += len(batch) + 16  # A batch itself weighs about 16 updates.
        if self._buffered >= self._capacity:
            self._spill()

    def release(self, until: int) -> Iterator[Batch]:
        """Give up the updates before a millisecond. Those of equal time keep their log order."""
        self._spill()
        self._file = None  # Later runs get a new file, so this one goes once it is read.
        for run in self._runs:
            count = 256
            while run.start < run.end and run.earliest < until:
                count = min(2 * count, self._capacity, run.end - run.start)
                updates = run.file.read(run.start, count)
                times = milliseconds(updates["note"])
                due = int(np.searchsorted(times, until))
                run.start, run.earliest = run.start + due, times[min(due, count - 1)]
                yield Batch(*(updates[name][:due].copy() for name in ENTRY.names or ()))
        self._runs = [run for run in self._runs if run.start < run.end]

    def _spill(self) -> None:
        batch, self._buffer, self._buffered = Batch.concatenate(self._buffer), [], 0
        if batch.time is None or len(batch) == 0:
            return
        order = np.argsort(batch.time, kind="stable")
        updates: Entries = np.empty(len(batch), ENTRY)
        columns = (batch.src, batch.dst, batch.weight, batch.time)
        for name, column in zip(ENTRY.names or (), columns, strict=True):
            updates[name] = column[order]
        file = self._file = self._file or Scratch(ENTRY)
        earliest = milliseconds(updates["note"][:1])[0]
        self._runs.append(_Run(file, file.length, file.length + len(updates), earliest))
        file.append(updates)

"""The spool: each record is decoded once, and an epoch costs the live entries, not the history."""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec._log.order import NO_ORDER, Clearing
from streamspec._schedule import Schedule
from streamspec._spool.decay import DecayingRule
from streamspec._spool.decaying_sorter import DecayingSorter, make_sorter
from streamspec._spool.entries import Drift, WeightRule
from streamspec._spool.pane_file import PaneFile
from streamspec._spool.scratch import Files
from streamspec._spool.sorter import BaseRun, ChangedEntries
from streamspec.contracts import Batch

Seconds = tuple[float, float] | None
"""As `Epoch.seconds`. Only weights that decay depend on it."""
_LAST_PANE = 2**63 - 1
_EXACT_SUMS = 2.0**44  # Multiples of 1/256 add up without rounding to below this.
UPDATE = np.dtype(
    [("src", "<u8"), ("dst", "<u8"), ("weight", "<f8"), ("time", "<f8"), ("pane", "<i8")]
)
ORDERED_UPDATE = np.dtype([*UPDATE.descr, ("order", "<i8")])


class Backlog(PaneFile):
    def __init__(self, memory: int, files: Files, *, ordered: bool = False) -> None:
        self._ordered, self._memory = ordered, memory
        super().__init__(ORDERED_UPDATE if ordered else UPDATE, memory, files)

    def add_batch(self, batch: Batch, panes: NDArray[np.int64]) -> None:
        updates = np.empty(len(batch), self._file.dtype)
        updates["src"], updates["dst"], updates["weight"] = batch.src, batch.dst, batch.weight
        updates["time"], updates["pane"] = np.nan if batch.time is None else batch.time, panes
        if self._ordered:
            updates["order"] = NO_ORDER if batch._order is None else batch._order
        self.add(updates)

    def batches(self, start: int | None, end: int) -> Iterator[Batch]:
        """The updates of the panes in [start, end). Those of one pane keep their log order."""
        return map(self._batch, self.between(start, end))

    def restore(self, saved: Any, *, ordered: bool = False) -> None:
        """`ordered` says whether the updates were stored with their order."""
        if ordered or not self._ordered:
            super().restore(saved)
            return
        (stored := Backlog(self._memory, self._files)).restore(saved)
        for updates in stored.between(None, None):
            self.add_batch(stored._batch(updates), updates["pane"])

    def _batch(self, updates: NDArray[Any]) -> Batch:
        columns = (updates[name].copy() for name in ("src", "dst", "weight", "time"))
        return Batch(*columns, _order=updates["order"].copy() if self._ordered else None)


class Spool:
    """All updates so far. If `staged`, they wait in a backlog until a cut reaches their pane."""

    def __init__(self, rule: WeightRule, memory: int, files: Files, *, staged: bool) -> None:
        self._rule, self._memory = rule, memory // 2 if staged else memory
        self._backlog = Backlog(self._memory, files, ordered=rule.ordered) if staged else None
        self._sorter = make_sorter(rule, self._memory, files)

    def add(self, batch: Batch, panes: NDArray[np.int64] | None) -> None:
        if self._backlog and panes is not None:
            self._backlog.add_batch(batch, panes)
        else:
            self._sorter.add(batch)

    def merge_early(self) -> None:
        self._sorter.merge_early()

    def pin(
        self, start: int | None, end: int, cleared: Clearing | None, seconds: Seconds = None
    ) -> Iterator[Batch]:
        """Make `entries` show the panes in [start, end). Only a window has a start.

        Yields the updates that join a cut for good. The caller must exhaust it.
        """
        self._sorter.clear(cleared)
        self._sorter.begin(seconds)
        if self._backlog:
            for batch in self._backlog.batches(None, end):
                self._sorter.add(batch)
                yield batch
            self._backlog.drop_before(end)
            self._sorter.expect(partial(self._backlog.batches, None, _LAST_PANE))
        self._sorter.settle()

    def age_to(self, seconds: float) -> float:
        """Let the weights of a cut without an end decay until at least then. Returns its time."""
        assert isinstance(self._sorter, DecayingSorter)
        return self._sorter.age_to(seconds)

    def faded_by(self, end: int, seconds: float) -> bool:
        """Whether no entry would be left of the panes before `end` at this time."""
        return self._sorter.faded_by(seconds) and not self.staged_updates(None, end)

    def expire(self, pane: int) -> None:
        """No later cut will cover the panes before this one."""

    def staged_updates(self, start: int | None, end: int | None) -> int:
        return self._backlog.count(start, end) if self._backlog else 0

    def release(self) -> None:
        """Write the buffers out, and drop what only makes the next cut faster."""
        self._sorter.release()
        if self._backlog:
            self._backlog.spill()

    def entries(self, drift: Drift | None = None) -> Iterator[Batch]:
        """The live entries, sorted. An undirected edge comes once, with src <= dst."""
        return self._sorter.entries(drift)

    def sums_since(self, pane: int | None) -> Iterator[Batch]:
        """As `entries`, with sums under `unit` too. A window leaves out the panes before `pane`."""
        return self._sorter.entries(sums=True)

    def merge_into_base(self) -> BaseRun | None:
        """Make the live entries the base of later `changes`."""
        return self._sorter.merge_into_base()

    def changes(self, base: BaseRun, drift: Drift) -> ChangedEntries | None:
        return self._sorter.changes(base, drift)

    def node_ids(self) -> Iterator[NDArray[np.uint64]]:
        """The ends of all entries and waiting updates, with repeats."""
        waiting = self._backlog.between(None, None) if self._backlog else ()
        for records in chain(self._sorter.stored(), waiting):
            yield from (records["src"], records["dst"])

    def snapshot(self) -> Any:
        backlog = self._backlog and self._backlog.snapshot()
        return {"backlog": backlog, "runs": self._sorter.snapshot(), "ordered": self._rule.ordered}

    def restore(self, saved: Any) -> None:
        ordered = saved.get("ordered", False)
        self._sorter.restore(saved["runs"], ordered=ordered)
        if self._backlog:
            self._backlog.restore(saved["backlog"], ordered=ordered)


class WindowSpool(Spool):
    """The updates of a window. What has left it must leave no trace, not even by rounding.

    So an update that leaves is subtracted only where sums are exact, and where few leave at a
    time. Otherwise the next cut is compacted afresh.
    """

    _backlog: Backlog
    _sorted: tuple[int, int] | None
    """The sorter holds the panes in this range."""
    _cleared: Clearing | None = None

    def __init__(self, rule: WeightRule, memory: int, files: Files) -> None:
        super().__init__(rule, memory, files, staged=True)
        self._start_afresh()

    def add(self, batch: Batch, panes: NDArray[np.int64] | None) -> None:
        assert panes is not None
        self._backlog.add_batch(batch, panes)
        if self._sorted:
            self._sort(batch[(panes >= self._sorted[0]) & (panes < self._sorted[1])])

    def pin(
        self, start: int | None, end: int, cleared: Clearing | None, seconds: Seconds = None
    ) -> Iterator[Batch]:
        assert start is not None
        went_back = self._sorted and (start < self._sorted[0] or end < self._sorted[1])
        if went_back or not self._subtractable:
            self._start_afresh()
        self._subtract_before(start)
        self._sorter.clear(cleared)
        self._sorter.begin(seconds)
        for batch in self._backlog.batches(self._sorted[1] if self._sorted else start, end):
            self._sort(batch)
        self._sorter.settle()
        self._sorted, self._cleared = (start, end), cleared
        return iter(())

    def sums_since(self, pane: int | None) -> Iterator[Batch]:
        if pane is None or self._sorted is None or pane <= self._sorted[0]:
            return super().sums_since(pane)
        rule = self._rule  # Without its decay, if it has any.
        newest = make_sorter(WeightRule(rule.weights, rule.undirected, rule.ordered), self._memory)
        newest.clear(self._cleared)
        for batch in self._backlog.batches(pane, self._sorted[1]):
            newest.add(batch)
        return newest.entries(sums=True)

    def expire(self, pane: int) -> None:
        self._subtract_before(pane)
        self._backlog.drop_before(pane)

    def release(self) -> None:
        self._start_afresh()
        self._backlog.spill()

    def _subtract_before(self, pane: int) -> None:
        if not self._sorted or pane <= self._sorted[0]:
            return
        (start, end), room = self._sorted, self._sorted_updates // 4
        if pane >= end or not self._subtractable:
            self._start_afresh()
            return
        for batch in self._backlog.batches(start, pane):
            if (room := room - len(batch)) < 0:
                self._start_afresh()
                return
            self._sorter.add(Batch(batch.src, batch.dst, -batch.weight))
            self._sorted_updates -= len(batch)
        self._sorted = pane, end

    @property
    def _subtractable(self) -> bool:
        adds_up = self._rule.weights != "last" and not isinstance(self._rule, DecayingRule)
        return adds_up and self._volume < _EXACT_SUMS

    def _start_afresh(self) -> None:
        self._sorter = make_sorter(self._rule, self._memory)
        self._sorted = None
        self._sorted_updates, self._volume = 0, 0.0

    def _sort(self, batch: Batch) -> None:
        self._sorter.add(batch)
        self._sorted_updates += len(batch)
        sizes = np.abs(batch.weight)
        exact = sizes.max(initial=0) < _EXACT_SUMS and not (sizes % 2**-8).any()
        self._volume += float(sizes.sum()) if exact else np.inf

    def snapshot(self) -> Any:
        return {"backlog": self._backlog.snapshot(), "runs": [], "ordered": self._rule.ordered}


def make_spool(rule: WeightRule, memory: int, files: Files, schedule: Schedule) -> Spool:
    if schedule.window is not None:
        return WindowSpool(rule, memory, files)
    return Spool(rule, memory, files, staged=schedule.staged)

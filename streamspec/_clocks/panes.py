"""Where in the log the updates of each pane lie.

A tick is a millisecond of event time, or an update's place in the order of reading. A pane is a
range of ticks that no window's start or end divides, and is named by its first tick.
"""

import base64
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec._spool.cut import Span

_COLUMNS = _PANE, _PARTITION, _START, _SKIP, _END, _UPDATES = range(6)
_ROWS_BEFORE_MERGING = 1 << 12
Rows = NDArray[np.int64]


def panes_of(ticks: NDArray[np.int64], period: int, window: int | None) -> NDArray[np.int64]:
    panes = ticks // period * period
    if window is None or window % period == 0:
        return panes
    return np.maximum(panes, (ticks + window) // period * period - window)


class Panes:
    """A row for each pane and partition, with the span of its updates."""

    def __init__(self) -> None:
        self._sorted: Rows = np.empty((0, len(_COLUMNS)), np.int64, order="F")
        self._new: list[Rows] = []
        self._unmerged = 0

    def add(
        self, partition: int, panes: NDArray[np.int64], offsets: NDArray[np.int64], skip: int | None
    ) -> None:
        """`skip` counts the updates of the first record before these, if ticks are not times."""
        order = np.argsort(panes, kind="stable")
        starts = _group_starts(panes[order])
        counts = np.diff(starts, append=len(panes))
        first, last = order[starts], order[starts + counts - 1]
        rows = np.zeros((len(starts), len(_COLUMNS)), np.int64)
        rows[:, _PANE], rows[:, _PARTITION], rows[:, _UPDATES] = panes[first], partition, counts
        rows[:, _START], rows[:, _END] = offsets[first], offsets[last] + 1
        if skip is not None:
            record_starts = np.searchsorted(offsets, offsets[first])
            rows[:, _SKIP] = first - record_starts + skip * (record_starts == 0)
        self._new.append(rows)
        self._unmerged += len(rows)
        if self._unmerged > _ROWS_BEFORE_MERGING + len(self._sorted):
            self._between()

    def join(self, other: "Panes", shift: int) -> None:
        rows = other._between().copy()
        rows[:, [_START, _END]] += shift
        self._new.append(rows)

    def first(self, start: int | None) -> int | None:
        """The first pane from `start` on that holds an update."""
        rows = self._between(start)
        return int(rows[0, _PANE]) if len(rows) else None

    def last(self, end: int | None = None) -> int | None:
        rows = self._between(None, end)
        return int(rows[-1, _PANE]) if len(rows) else None

    def count(self, start: int) -> int:
        return int(self._between(start)[:, _UPDATES].sum())

    def spans(self, end: int | None = None, *, start: int | None = None) -> dict[int, Span]:
        """By partition, of all panes in [start, end)."""
        rows = _merged(self._between(start, end), as_pane=0).tolist()
        return {
            row[_PARTITION]: Span(*(row[i] for i in (_START, _END, _UPDATES, _SKIP)))
            for row in rows
        }

    def in_turn(self, partition: int, start: int, count: int) -> NDArray[np.int64]:
        """The panes of a partition's updates from the `start`-th on, where ticks only rise."""
        rows = self._between()
        rows = rows[rows[:, _PARTITION] == partition]
        places = np.arange(start, start + count)
        turns = np.searchsorted(np.cumsum(rows[:, _UPDATES]), places, "right")
        return np.asarray(rows[turns, _PANE], np.int64)

    def drop_before(self, pane: int) -> None:
        self._sorted = self._between(pane)

    def fold_into(self, pane: int) -> None:
        """Without a window, the panes that have ended need not be told apart."""
        count = len(ended := self._between(None, pane + 1))
        folded = _merged(ended, as_pane=pane)
        self._sorted = self._sorted[count - len(folded) :]
        self._sorted[: len(folded)] = folded

    def snapshot(self) -> Any:
        return base64.b64encode(self._between().astype("<i8").tobytes("C")).decode()

    def restore(self, saved: Any) -> None:
        rows = np.frombuffer(base64.b64decode(saved), "<i8").reshape(-1, len(_COLUMNS))
        self._sorted = np.array(rows, np.int64, order="F")

    def _between(self, start: int | None = None, end: int | None = None) -> Rows:
        if self._new:
            self._sorted = _merged(np.concatenate([self._sorted, *self._new]))
            self._new, self._unmerged = [], 0
        panes = self._sorted[:, _PANE]
        low, high = (None if at is None else np.searchsorted(panes, at) for at in (start, end))
        return self._sorted[low:high]


def _merged(rows: Rows, as_pane: int | None = None) -> Rows:
    """One row for each pane and partition, in that order. Each column is contiguous."""
    if as_pane is not None:
        rows = rows.copy()
        rows[:, _PANE] = as_pane
    rows = rows[np.lexsort(rows[:, :_END].T[::-1])]
    starts = _group_starts(rows[:, _PANE], rows[:, _PARTITION])
    merged = np.asfortranarray(rows[starts])
    merged[:, _END] = np.maximum.reduceat(rows[:, _END], starts)
    merged[:, _UPDATES] = np.add.reduceat(rows[:, _UPDATES], starts)
    return merged


def _group_starts(*keys: NDArray[np.int64]) -> NDArray[np.intp]:
    differs = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return np.flatnonzero(np.append(len(keys[0]) > 0, differs))

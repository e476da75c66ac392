"""The spool: each record is decoded once, and an epoch costs the live entries, not the history."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec._spool.backlog import Backlog
from streamspec._spool.entries import Drift, Rule
from streamspec._spool.scratch import Files
from streamspec._spool.sorter import Sorter
from streamspec.contracts import Batch


class Spool:
    """All updates so far. If `staged`, they wait in a backlog until a cut reaches their pane."""

    def __init__(self, rule: Rule, memory: int, files: Files, *, staged: bool) -> None:
        self._rule, self._memory = rule, memory // 2 if staged else memory
        self._backlog = Backlog(self._memory, files) if staged else None
        self._sorter = Sorter(rule, self._memory, files)
        self._cleared: float | None = None

    def add(self, batch: Batch, panes: NDArray[np.int64] | None) -> None:
        if self._backlog and panes is not None:
            self._backlog.add(batch, panes)
        else:
            self._sorter.add(batch)

    def pin(self, end: int, cleared: float | None, on_release: Callable[[Batch], None]) -> None:
        """Make `entries` show the panes before `end`."""
        self._cleared = cleared
        if self._backlog:
            for batch in self._backlog.before(end):
                self._sorter.add(batch)
                on_release(batch)
            self._backlog.drop_before(end)

    def expire(self, pane: int) -> None:
        """No later cut will cover the panes before this one."""

    def entries(self, drift: Drift | None = None) -> Iterator[Batch]:
        """The live entries, sorted. An undirected edge comes once, with src <= dst."""
        return self._sorter.entries(drift, self._cleared)

    def snapshot(self) -> Any:
        backlog = self._backlog and self._backlog.snapshot()
        return {"backlog": backlog, "runs": self._sorter.snapshot()}

    def restore(self, saved: Any) -> None:
        self._sorter.restore(saved["runs"])
        if self._backlog:
            self._backlog.restore(saved["backlog"])


class WindowSpool(Spool):
    """The updates of a window. Each cut is compacted afresh, so what has left leaves no trace."""

    _backlog: Backlog

    def __init__(self, rule: Rule, memory: int, files: Files) -> None:
        super().__init__(rule, memory, files, staged=True)

    def pin(self, end: int, cleared: float | None, on_release: Callable[[Batch], None]) -> None:
        self._cleared, self._sorter = cleared, Sorter(self._rule, self._memory)
        for batch in self._backlog.before(end):
            self._sorter.add(batch)

    def expire(self, pane: int) -> None:
        self._backlog.drop_before(pane)

    def snapshot(self) -> Any:
        return {"backlog": self._backlog.snapshot(), "runs": []}

"""The spool: each record is decoded once, and an epoch costs the live entries, not the history."""

from collections.abc import Callable, Iterator

from streamspec._spool.backlog import Backlog
from streamspec._spool.cut import Cut
from streamspec._spool.entries import Drift, Rule
from streamspec._spool.sorter import Sorter
from streamspec.contracts import Batch, Chunk


class Spool:
    def __init__(self, rule: Rule, memory: int, *, timed: bool) -> None:
        self._backlog = Backlog(memory // 2) if timed else None
        self._sorter = Sorter(rule, memory // 2 if timed else memory)

    def add(self, chunk: Chunk) -> None:
        (self._backlog or self._sorter).add(chunk.batch)

    def pin(self, cut: Cut, on_release: Callable[[Batch], None]) -> None:
        """Make `entries` show the cut, whose spans hold all that was added."""
        if self._backlog and cut.until is not None:
            for batch in self._backlog.release(cut.until):
                self._sorter.add(batch)
                on_release(batch)

    def entries(self, drift: Drift | None = None) -> Iterator[Batch]:
        """The live entries, sorted. An undirected edge comes once, with src <= dst."""
        return self._sorter.entries(drift)

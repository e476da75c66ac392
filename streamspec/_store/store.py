"""What every store offers: it takes updates, pins a cut, and scans the view of that cut."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec._log.events import Arrival, Epoch
from streamspec._spool.scratch import Files
from streamspec._store.passes import Subscribed
from streamspec.contracts import Batch, EpochEntries, Layout, Matrix

Admitted = Iterator[tuple[Layout, Batch]]
"""Updates or whole rows of the stored matrix, as they join the cut. The caller must exhaust it."""
Report = Callable[[str], None]
"""Is told often what the store is doing, or "" for more of the same. It may raise to stop that."""


def no_report(activity: str) -> None:
    """The `Report` where nobody is shown progress."""


class Scanner(ABC):
    @abstractmethod
    def run(
        self, subscribed: Subscribed, pool: Executor, threads: int, check: Callable[[], None]
    ) -> dict[str, Exception]:
        """Feed the folds one pass, and return the errors of those that raised.

        `check` is called often, and may raise to end the pass.
        """


@dataclass(frozen=True)
class Scan:
    """One way to make passes over the view of a cut."""

    matrix: Matrix
    scanner: Scanner
    nbytes: int = 0
    """The memory that it holds for the whole epoch."""
    indexed: bool = False
    """Whether it has a node table, and so the tile layouts."""
    machines: float = 1
    """How many times --memory there is for it and the operators."""
    pooled: "Scan | None" = None
    """The same scan with the memory of all workers, for methods whose vectors stay on them."""


MakeScan = Callable[[], Scan | None]
"""Gives None if the stream does not allow the scan, and raises TooLargeError if it cannot fit."""


@dataclass(frozen=True)
class Scans:
    """The scans that a store offers for a cut. Each is made only if the planner asks for it."""

    indexed: Callable[[Executor], Scan]
    """It has a node table, and may lay out tiles on the threads of the pool."""
    unindexed: Sequence[MakeScan]
    """Their memory does not follow the number of nodes."""
    surveyed: Sequence[MakeScan] = ()
    """Their facts were gathered as the updates arrived, so only a pass reads anything."""
    by_node: Callable[[Executor], Scan] | None = None
    """For statistics that name nodes, if `indexed` may give another matrix with equal spectrum."""


@dataclass(frozen=True)
class Continuity:
    """In which layouts a fold can be kept from one cut to the next."""

    layouts: frozenset[Layout] = frozenset()
    """In these, what was admitted since the last cut is all that has changed."""
    open_rows: Batch | None = None
    """The last row of each partition. It is in the cut but not yet admitted, since it may go on."""


class Store(ABC):
    passes_read_the_source = False
    """If so, a fold that sees the updates as they arrive spares the source a second reading."""
    files: Files | None = None
    """Where it keeps its arrays, if it has any on this machine."""

    @abstractmethod
    def add(self, arrival: Arrival) -> Admitted:
        """Updates with panes are admitted only when a cut reaches them."""

    @abstractmethod
    def expire(self, pane: int) -> None:
        """No later cut will cover the panes before this one."""

    @abstractmethod
    def pin(self, epoch: Epoch) -> Admitted:
        """Make the scans show the epoch's cut."""

    @abstractmethod
    def scans(self) -> Scans:
        """Of the pinned cut. Before the first `pin`, the surveyed ones have the facts so far."""

    def faded_by(self, epoch: Epoch) -> bool:
        """Whether all that the epoch covers has decayed and is gone. It need not be pinned."""
        return False

    def entries(self, epoch: Epoch) -> EpochEntries | None:
        """Of the pinned cut. None if they cannot be read in order here."""
        return None

    def require_passes(self) -> None:  # noqa: B027
        """Raise InputError if no pass can be made, so that a job need not read to find that out."""

    def staged_updates(self, start: int | None, end: int | None) -> int:
        """How many updates of the panes in [start, end) wait for their cut, or lie in a window."""
        return 0

    def release(self) -> None:  # noqa: B027
        """Free what it holds in memory, and its temporary files. The next cut costs more."""

    def continuity(self) -> Continuity:
        return Continuity()

    def node_ids(self) -> Iterator[NDArray[np.uint64]]:
        """Blocks of the ids in all that it holds for this cut and later ones, with any repeats."""
        return iter(())

    def snapshot(self) -> Any:
        """JSON for `restore`, or None if the store holds nothing that outlives the process."""
        return None

    def restore(self, saved: Any) -> bool:
        """Whether the store is whole again. If not, all arrivals have to be added once more."""
        return False

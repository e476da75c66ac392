"""The events that a clock returns for the chunks that it is given."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamspec._log.cut import Cut, event_times, offsets_of, with_order
from streamspec.contracts import Batch, Chunk, Rejected


@dataclass(frozen=True)
class Arrival:
    """Updates to be stored."""

    chunk: Chunk
    panes: NDArray[np.int64] | None = None
    """Each update's pane, if it has to wait for its epoch."""

    def batch(self, *, ordered: bool) -> Batch:
        """If `ordered`, each update carries its place in the log."""
        batch = self.chunk.batch
        return with_order(self.chunk) if ordered and batch._order is None else batch


@dataclass(frozen=True)
class Rejection:
    """Records or updates that no epoch will cover."""

    partition: int
    count: int
    letters: Iterator[Rejected]
    """The dead letters, made lazily, since most jobs need only their count."""


def rejection_of(chunk: Chunk, cause: str) -> Rejection:
    """The records have been decoded, so each letter holds its update as JSON."""
    batch = chunk.batch

    def letters() -> Iterator[Rejected]:
        columns = offsets_of(chunk), batch.src, batch.dst, batch.weight, event_times(chunk)
        rows = zip(*(column.tolist() for column in columns), strict=True)
        for at, (offset, src, dst, weight, when) in enumerate(rows):
            update = {"src": src, "dst": dst, "weight": weight}
            update = update if batch.vectors is None else {"vector": batch.vectors[at].tolist()}
            update |= {"time": when} if np.isfinite(when) else {}
            update |= {"group": batch.groups.names[batch.groups.codes[at]]} if batch.groups else {}
            yield Rejected(offset, cause, json.dumps(update).encode())

    return Rejection(chunk.partition, len(batch), letters())


@dataclass(frozen=True)
class Expiry:
    """No later epoch covers the panes before this one."""

    pane: int


@dataclass(frozen=True)
class GroupShare:
    """The part of a cut that belongs to one group."""

    name: str
    updates: int
    admitted: Mapping[int, int]
    """By partition, the offset from which the group's updates count. Most groups have none."""


@dataclass(frozen=True)
class Epoch:
    number: int
    cut: Cut
    end: int
    """The epoch covers the panes before this one."""
    repeats: bool
    """Whether the epoch covers exactly the updates of the epoch before."""
    rejected: int
    late: int
    early: int
    start: int | None = None
    """With a window, it covers the panes from this one on."""
    seconds: tuple[float, float] | None = None
    """If it is timed, the stretch of event time that it adds to the epoch before."""
    previous_end: int | None = None
    """Where the period before this epoch's ended, if epochs are periodic."""
    unfinished: bool = False
    """Whether the input ended before the epoch did."""
    newest: bool = True
    """False if a later epoch is already due."""
    group: GroupShare | None = None
    """Set if the epoch covers only this part of its cut."""

    @property
    def updates(self) -> int:
        return (self.group or self.cut).updates


Event = Arrival | Rejection | Expiry | Epoch

"""A worker reads its part of the source through a fork of the clock, and reports the events."""

from collections import Counter
from collections.abc import Container, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np

from streamspec._clocks.clock import Clock
from streamspec._cluster.worker.shard import Shard
from streamspec._errors import InputError
from streamspec._fault_points import fault_point
from streamspec._groups.limit import GroupLimit
from streamspec._log.cut import checked
from streamspec._log.events import Arrival, Epoch, Expiry, Rejection
from streamspec._log.multiset_hash import MultisetHash
from streamspec._runtime.epoch_end import Select
from streamspec.contracts import Chunk, Description

_MAX_DEAD_LETTERS = 10_000


@dataclass
class ReadReport:
    """What one worker's round of reading gave, apart from the updates themselves."""

    clock: Clock
    limit: GroupLimit | None
    stored: Counter[str] = field(default_factory=Counter)
    """With --group-by, how many updates each group got."""
    events: list[Rejection | Expiry | Epoch] = field(default_factory=list)
    caught_up: bool = False
    needs_spool: bool = False
    """It stopped at the first update, since a spool can be made only from the description."""
    needs_one_reader: bool = False
    """It stopped before a new group, for which there may be no room."""
    has_names: bool = False
    description: Description = field(default_factory=Description)
    directions: MultisetHash = field(default_factory=MultisetHash)
    snapshot: Any = None
    lag: int | None = None
    held_back: frozenset[int] = frozenset()


def look_up_source(shard: Shard) -> tuple[str, bool]:
    """The source's name, and whether it may grow."""
    if not (source := shard.source).replayable:
        raise InputError(f"--cluster needs a file or a topic, and {source.name} is neither.")
    return source.name, source.growing


def read_share(shard: Shard, clock: Clock, limit: GroupLimit | None, readers: int) -> ReadReport:
    source, position, report = shard.source, clock.position, ReadReport(clock, limit)
    if readers == 1:
        return _read(shard, report, source.read(position))
    return _read(shard, report, source.read_share(position, shard.number, readers))


def read_piece(
    shard: Shard, clock: Clock, limit: GroupLimit | None, readers: int
) -> ReadReport | None:
    """None if the source has no pieces. Offsets count from the start of the piece."""
    if (batches := shard.source.read_piece(shard.number, readers)) is None:
        return None

    def chunks() -> Iterator[Chunk]:
        offset = 0
        for batch in batches:
            yield Chunk(batch, offset, offset := offset + len(batch))

    if not (report := _read(shard, ReadReport(clock, limit), chunks())).caught_up:
        raise InputError("a piece cannot be read in parts")
    return report


def read_again(
    shard: Shard,
    clock: Clock,
    limit: GroupLimit | None,
    readers: int,
    only: Container[int],
    select: Select,
) -> Counter[str]:
    """Fill the shards of `only` these workers with a selection of what the clock has read."""
    own = {number for number in clock.position if number % readers == shard.number}
    report, upserts = ReadReport(clock, limit), shard.stores.spec.rule.weights == "last"
    arrivals = clock.read_again(shard.source, own, compacted=upserts) if own else iter(())
    for arrival in select(arrivals):
        _store(shard, arrival, report, only)
    return report.stored


def _store(
    shard: Shard, arrival: Arrival, report: ReadReport, only: Container[int] | None = None
) -> Rejection | None:
    fault_point("worker has read updates")
    ordered, again = shard.stores.spec.rule.ordered, only is not None
    if report.limit:
        batch, panes, rejection = report.limit.sift(arrival, ordered=ordered, again=again)
        assert batch.groups is not None
        for code, count in enumerate(np.bincount(batch.groups.codes).tolist()):
            report.stored.update({batch.groups.names[code]: count} if count else {})
    else:
        batch, panes, rejection = arrival.batch(ordered=ordered), arrival.panes, None
    shard.exchange.store(replace(batch, names=None), panes, only)
    if shard.stores.spec.may_double and not again:
        report.directions.add(arrival.chunk.batch)
    return rejection


def _read(shard: Shard, report: ReadReport, chunks: Iterator[Chunk]) -> ReadReport:
    """Read until caught up or until the coordinator must act. The next round goes on there."""
    clock, source, letters = report.clock, shard.source, 0
    for chunk in chunks:
        shard.peers.check()
        report.needs_spool = bool(len(chunk.batch)) and shard.exchange.stores is None
        report.needs_one_reader = bool(
            report.limit and not report.limit.can_decide(chunk.batch.groups)
        )
        if report.needs_spool or report.needs_one_reader:
            break
        if shard.options.keeps_names and chunk.batch.names is not None:
            shard.names.add(chunk.batch.names)
        for taken in clock.take(replace(chunk, batch=checked(chunk.batch, source.name))):
            event = _store(shard, taken, report) if isinstance(taken, Arrival) else taken
            if isinstance(event, Rejection):
                kept = list(islice(event.letters, None if shard.options.dead_letters else 1))
                report.events.append(replace(event, letters=iter(kept)))
                letters += event.count
            elif event:
                report.events.append(event)
                if isinstance(event, Epoch):
                    break
        if letters > _MAX_DEAD_LETTERS or (report.events and isinstance(report.events[-1], Epoch)):
            break
    else:
        report.caught_up = True
    report.has_names = len(shard.names) > 0
    report.description, report.snapshot = source.describe(), source.snapshot()
    report.lag, report.held_back = source.lag(clock.position), frozenset(source.held_back())
    return report

"""One worker's part of a job: a Dask actor that runs the coordinator's steps, one at a time."""

import asyncio
import gc
import logging
import threading
import time
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

from distributed import get_worker

from streamspec._cluster.calls import ActorAddress, Opaque, WorkerLostError
from streamspec._cluster.worker.exchange import Exchange
from streamspec._cluster.worker.own_nodes import Side
from streamspec._cluster.worker.peers import POLL_SECONDS, Peers
from streamspec._cluster.worker.stores import Stores
from streamspec._fault_points import fault_point
from streamspec._log.cut import Cut
from streamspec._matrix.spec import MatrixSpec
from streamspec._options import Options
from streamspec._plugins import open_source
from streamspec._runtime.recompute import Excerpt
from streamspec._spool.heap import reuse_blocks
from streamspec._spool.name_runs import Part
from streamspec._spool.name_table import NameTable
from streamspec._spool.scratch import Files
from streamspec._store.index import IndexSnapshot
from streamspec._store.store import Scanner
from streamspec.contracts import Batch, Source

Warnings = list[tuple[int, str]]
_SHARDS: WeakValueDictionary[str, "Shard"] = WeakValueDictionary()
"""By the key of their actor."""


@dataclass(frozen=True)
class SourceSpec:
    """What a worker needs to open the source."""

    location: object
    options: Options
    cut: Cut | None
    """The only part to read, if an epoch is computed again."""
    groups: Mapping[str, Mapping[int, int]] | None = None
    """And the only groups, as in `Published`."""
    snapshot: Any = None


@dataclass(frozen=True)
class Step:
    number: int
    """How many this shard has been sent, with this one."""
    function: Callable[["Shard"], Any]
    keep_result: bool
    """If so, the coordinator fetches it later, when it has the memory."""


@dataclass
class Workspace:
    """What the steps of one cut leave for each other."""

    scanner: Scanner | None = None
    snapshot: IndexSnapshot | None = None
    sides: list[Side] | None = None
    objects: dict[int, Any] = field(default_factory=dict)
    """Those of an operator's handles."""


class Shard:
    def __init__(self, number: int, given: Opaque) -> None:
        """It is given the addresses of all shards, and the `SourceSpec`."""
        actors: Sequence[ActorAddress] = given.value[0]
        self._source_spec: SourceSpec = given.value[1]
        self.number, self._key, worker = number, actors[number].key, get_worker()
        self.threads: int = self._source_spec.options.threads or worker.state.nthreads
        self.options = replace(self._source_spec.options, threads=self.threads)
        reuse_blocks(self.options.budget.total)
        self.peers = Peers(number, actors, worker)
        self.exchange = Exchange(self.peers, self.options.budget.sorting)
        self.work = Workspace()
        self.entries: dict[str, Iterator[Batch]] = {}
        """Each reading of the cut's entries, by its token. It outlasts a new scan."""
        self.names = NameTable(self.options.budget.names, Files())
        """The names that this worker has read, until the coordinator has fetched them."""
        self._fetched: Iterator[Part] | None = None
        self._actors_here = worker.state.actors
        # Steps wait for each other, so they must not wait for a thread of Dask's.
        self._thread = ThreadPoolExecutor(1, "streamspec-step")
        self.steps_run = 0
        self._kept: Any = None
        _SHARDS[self._key] = self

    @cached_property
    def source(self) -> Source:
        spec = self._source_spec
        source = open_source(spec.location, self.options)
        if spec.snapshot is not None:
            source.restore(spec.snapshot)
        return Excerpt(source, spec.cut, spec.groups) if spec.cut else source

    @property
    def stores(self) -> Stores:
        assert self.exchange.stores is not None
        return self.exchange.stores

    async def run(self, step: Opaque) -> Opaque:
        """The result comes with what the step logged, for the coordinator to show."""
        return await asyncio.wrap_future(self._thread.submit(self._run, step.value))

    async def fetch(self, _: Opaque) -> Opaque:
        kept, self._kept = self._kept, None
        return Opaque(kept)

    async def deliver(self, letter: Opaque) -> Opaque:
        self.peers.deliver(*letter.value)
        return Opaque(None)

    def receive(self, packet: Opaque) -> Opaque:
        """It may sort, so it runs on Dask's thread for actors and not on the event loop."""
        fault_point("packet arrived")
        self.exchange.receive(packet.value)
        return Opaque(None)

    def begin(self, spec: MatrixSpec) -> None:
        self.exchange.stores = Stores(spec, self.options)

    def adopt(self, actors: Sequence[ActorAddress]) -> bool:
        """Take over the stores of the shard that had this place, if this worker still has it."""
        if (before := _SHARDS.get(actors[self.number].key)) is None:
            return False
        before.abandon()
        before._thread.submit(before.exchange.drain_inbox).result()
        before.work, self.exchange.stores = Workspace(), before.exchange.stores
        return self.exchange.stores is not None

    def next_names(self) -> Part | None:
        """The next block of the names that have been read. After the last, they are forgotten."""
        self._fetched = self._fetched or self.names.blocks()
        if (part := next(self._fetched, None)) is None:
            self.names, self._fetched = NameTable(self.options.budget.names, Files()), None
        return part

    def abandon(self) -> None:
        self.peers.abandoned.set()
        if source := vars(self).pop("source", None):
            # Closing wakes a read that waits for a broker, and may take a while itself.
            threading.Thread(target=source.close, daemon=True).start()

    __del__ = abandon

    def _run(self, step: Step) -> Opaque:
        self.steps_run += 1
        if self.steps_run == 1:
            arguments = self._key, self._actors_here
            threading.Thread(target=_release_when_dropped, args=arguments, daemon=True).start()
        # Dask makes an empty shard on a worker that is back at its address.
        if self.steps_run != step.number:
            raise WorkerLostError("it was restarted")
        logging.getLogger("streamspec").addHandler(collector := _WarningCollector())
        try:
            self.exchange.drain_inbox()  # Packets may have arrived after the last step.
            result = step.function(self)
            self.exchange.flush()
            self.peers.flush()
        finally:
            logging.getLogger("streamspec").removeHandler(collector)
        if step.keep_result:
            self._kept, result = result, None
        return Opaque((result, collector.warnings))


def _release_when_dropped(key: str, actors: Container[str]) -> None:
    """Dask drops the actor if the coordinator gives it up or dies, but interrupts no step."""
    while key in actors:
        time.sleep(POLL_SECONDS)
    pause = POLL_SECONDS
    while shard := _SHARDS.get(key):
        shard.abandon()
        del shard
        time.sleep(pause := 2 * pause)
        gc.collect()  # The traceback of a failed step holds the shard, and so its files.


class _WarningCollector(logging.Handler):
    """Collects the warnings that are logged on the thread that made it."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.warnings: Warnings = []
        self._thread = threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self._thread:
            self.warnings.append((record.levelno, record.getMessage()))

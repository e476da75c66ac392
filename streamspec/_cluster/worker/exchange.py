"""The shuffle: each update goes straight to the worker that a hash of its row names."""

import threading
from collections import Counter, defaultdict, deque
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streamspec._cluster.worker.owners import by_owner
from streamspec._cluster.worker.peers import POLL_SECONDS, Peers
from streamspec._cluster.worker.stores import Stores, owning_keys
from streamspec._spool.entries import PLAIN_SUM
from streamspec._spool.sorter import Sorter
from streamspec._store.row_streams import Stream, rows_of
from streamspec.contracts import Batch

Panes = NDArray[np.int64] | None
_SPOOL_CHANNEL = 0
_MAX_BUFFERED = 1 << 18
"""Updates are buffered and sent together, since a call to an actor costs milliseconds."""
_MAX_WAITING_PACKETS = 4
_BYTES_IN_TRANSIT = 1024
"""Memory to allow for each buffered update, of which several copies exist in transit."""


@dataclass(frozen=True)
class Packet:
    """Updates for the spool (channel 0), or for the n-th sort of rows (channel n).

    A packet without a batch says that its sender has no more for that channel.
    """

    channel: int
    batch: Batch | None
    panes: Panes = None

    @property
    def size(self) -> int:
        """Its updates, each as large as four numbers of a dense row, plus a constant for itself."""
        vectors = None if self.batch is None else self.batch.vectors
        return len(self.batch or ()) + (0 if vectors is None else vectors.size // 4) + 64

    @staticmethod
    def joined(packets: Sequence["Packet"]) -> "Packet":
        batches = [each.batch for each in packets if each.batch is not None]
        panes = [each.panes for each in packets if each.panes is not None]
        return Packet(
            packets[0].channel, Batch.concatenate(batches), np.concatenate(panes) if panes else None
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Small ids and weights travel in 9 bytes an update, in place of 24."""
        if (batch := self.batch) is None:
            return Packet, (self.channel, None)
        src, dst = (_narrowed(column, np.uint32) for column in (batch.src, batch.dst))
        narrow = replace(batch, src=src, dst=dst, weight=_narrowed(batch.weight, np.int8))
        return _widened, (self.channel, narrow, self.panes)


def _narrowed(column: NDArray[Any], dtype: DTypeLike) -> NDArray[Any]:
    with np.errstate(invalid="ignore"):
        narrow = column.astype(dtype)
    return narrow if np.array_equal(narrow, column) else column


def _widened(channel: int, narrow: Batch, panes: Panes) -> Packet:
    src, dst = (column.astype(np.uint64) for column in (narrow.src, narrow.dst))
    weight = narrow.weight.astype(np.float64)
    return Packet(channel, replace(narrow, src=src, dst=dst, weight=weight), panes)


class Exchange:
    def __init__(self, peers: Peers, memory: int) -> None:
        self.stores: Stores | None = None
        self._peers, self._memory = peers, memory
        self._buffer_size = min(memory // _BYTES_IN_TRANSIT, _MAX_BUFFERED)
        self._inbox: deque[Packet] = deque()
        self._buffered: defaultdict[int, list[Packet]] = defaultdict(list)
        self._in_flight: dict[int, Any] = {}
        self._channel = _SPOOL_CHANNEL
        self._sorters: dict[int, Sorter] = {}
        self._finished: Counter[int] = Counter()
        self._arrival = threading.Condition()

    def receive(self, packet: Packet) -> None:
        """Queue a packet for the step's thread. If the inbox is full, drain it on this one."""
        self._inbox.append(packet)
        waiting = sum(each.size for each in self._inbox.copy())
        if packet.batch is None or waiting > _MAX_WAITING_PACKETS * self._buffer_size:
            self.drain_inbox()

    def drain_inbox(self) -> None:
        with self._arrival:
            while self._inbox:
                if (packet := self._inbox.popleft()).batch is None:
                    self._finished[packet.channel] += 1
                    self._arrival.notify_all()
                elif packet.channel != _SPOOL_CHANNEL:
                    self._sorter(packet.channel).add(packet.batch)
                elif self.stores:
                    self.stores.add(packet.batch, packet.panes)

    def store(self, batch: Batch, panes: Panes, only: Container[int] | None = None) -> None:
        """Send each update to its owner's stores, or `only` those that these workers own."""
        assert self.stores is not None
        for owner, places in self._by_owner(owning_keys(batch, self.stores.spec)):
            if only is None or owner in only:
                own_panes = panes if panes is None else panes[places]
                self._send(owner, Packet(_SPOOL_CHANNEL, batch[places], own_panes))

    def sorted_rows(self, updates: Iterable[Batch], memory: int) -> Stream:
        """This worker's rows of the sum of all workers' updates. All must call it in turn."""
        channel = self._channel = self._channel + 1
        for batch in updates:
            for owner, places in self._by_owner(batch.src):
                self._send(owner, Packet(channel, batch[places]))
        for owner in range(self._peers.count):
            self._send(owner, Packet(channel, None))
        self.flush()
        with self._arrival:
            while self._finished[channel] < self._peers.count:
                self._peers.check()
                self._arrival.wait(POLL_SECONDS)
            sorter = self._sorter(channel)
            del self._sorters[channel], self._finished[channel]
        return rows_of(sorter)

    def flush(self) -> None:
        for owner in list(self._buffered):
            self._send_buffered(owner)
        for owner in list(self._in_flight):
            self._wait_for(owner)

    def _sorter(self, channel: int) -> Sorter:
        if channel not in self._sorters:
            self._sorters[channel] = Sorter(PLAIN_SUM, self._memory // 2)
        return self._sorters[channel]

    def _by_owner(self, rows: NDArray[np.uint64]) -> Iterator[tuple[int, Any]]:
        """This worker comes last, so that it sorts its own part while the others' travel."""
        parts = by_owner(rows, count := self._peers.count)
        for owner in ((self._peers.number + turn + 1) % count for turn in range(count)):
            if len(places := parts[owner]):
                yield owner, places if len(places) < len(rows) else slice(None)

    def _send(self, owner: int, packet: Packet) -> None:
        self._peers.check()
        if owner == self._peers.number:
            self._inbox.append(packet)
            self.drain_inbox()
        elif packet.batch is None:
            self._send_buffered(owner)
            self._post(owner, packet)
        else:
            (buffered := self._buffered[owner]).append(packet)
            if sum(each.size for each in buffered) >= self._buffer_size // (self._peers.count - 1):
                self._send_buffered(owner)

    def _send_buffered(self, owner: int) -> None:
        if buffered := self._buffered.pop(owner, None):
            self._post(owner, Packet.joined(buffered))

    def _post(self, owner: int, packet: Packet) -> None:
        """One packet at a time is in flight to each, which bounds memory and keeps the order."""
        self._wait_for(owner)
        self._in_flight[owner] = self._peers.call(owner, "receive", packet)

    def _wait_for(self, owner: int) -> None:
        while owner in self._in_flight:
            self._peers.check()
            try:
                self._in_flight[owner].result(POLL_SECONDS)
                del self._in_flight[owner]
            except TimeoutError:
                self._merge_runs_early()

    def _merge_runs_early(self) -> None:
        """Merge while waiting for a peer that merges, so that workers do not stall in turn."""
        with self._arrival:
            self.drain_inbox()
            for sorter in (self.stores, *self._sorters.values()):
                if sorter:
                    sorter.merge_early()

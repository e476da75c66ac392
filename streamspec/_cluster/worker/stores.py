"""What a worker keeps of a job's matrices: a part of the only one, or some of them whole."""

import zlib
from collections import deque
from collections.abc import Container
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from streamspec._cluster.worker.blocks import Blocks
from streamspec._groups.splitter import Splitter
from streamspec._log.events import Arrival, Epoch
from streamspec._matrix.spec import MatrixSpec
from streamspec._options import Options
from streamspec._rows import row_store
from streamspec._spool.scratch import Files
from streamspec._spool.shared_file import SharedFile
from streamspec._store.index import Index
from streamspec._store.spooled import SpooledStore
from streamspec._store.store import Store, no_report
from streamspec.contracts import Batch, Chunk

_PARTS_FOR_GATHERED_TILES = 16  # The blocks may already hold the memory for tiles.


def is_divided(spec: MatrixSpec, options: Options) -> bool:
    """Whether the job has one matrix, whose rows are divided among the workers."""
    return options.group_by is None and not spec.view.of_rows


def key_of(group: str | None) -> int:
    """A whole matrix lies on the worker that would own a row with this id."""
    return zlib.crc32((group or "").encode(errors="replace"))


def owning_keys(batch: Batch, spec: MatrixSpec) -> NDArray[np.uint64]:
    """All updates of one entry get one key, whichever partitions they came from."""
    if batch.groups:
        return np.array(list(map(key_of, batch.groups.names)), np.uint64)[batch.groups.codes]
    if spec.view.of_rows:
        return np.full(len(batch), key_of(None), np.uint64)
    return np.minimum(batch.src, batch.dst) if spec.rule.undirected else batch.src


class MatrixPart(SpooledStore):
    """The entries whose row this worker owns. An undirected edge has the row of its lesser end."""

    def __init__(self, spec: MatrixSpec, options: Options, files: Files) -> None:
        super().__init__(spec, options, files, no_report)
        self.spool, self.blocks = self._spool, Blocks(self._spool, spec, options)
        self.index = Index(self._spool, spec, options, self._counted, _PARTS_FOR_GATHERED_TILES)


class Stores:
    """They outlast a shard, if another worker is lost."""

    def __init__(self, spec: MatrixSpec, options: Options) -> None:
        self.spec, self._options = spec, options
        self.pool = ThreadPoolExecutor(options.thread_count, "streamspec-scan")
        self._files = Files() if options.group_by is None else SharedFile(Files())
        self._stores: dict[str | None, Store] = {}
        self._splitter = Splitter(options.budget.sorting)
        self._pins: dict[str | None, str] = {}
        """For each store that has not been released since, the token of its last pin."""

    def __getitem__(self, group: str | None) -> Store:
        self._flush()
        return self._opened(group)

    @property
    def part(self) -> MatrixPart:
        part = self[None]
        assert isinstance(part, MatrixPart)
        return part

    def add(self, batch: Batch, panes: NDArray[np.int64] | None) -> None:
        if self._options.group_by is None:
            deque(self._opened(None).add(Arrival(Chunk(batch, 0, len(batch)), panes)), 0)
            return
        self._splitter.add(batch, panes)
        if self._splitter.full:
            self._flush()
            self._files.compact()

    def merge_early(self) -> None:
        if isinstance(part := self._stores.get(None), MatrixPart):
            part.spool.merge_early()

    def pin(self, group: str | None, epoch: Epoch, token: str) -> None:
        """After a loss all shards repeat the step, and those that have done it must not."""
        if self._pins.get(group) != token:
            deque(self[group].pin(epoch), 0)
            self._pins[group] = token

    def end_epoch(self, epoch: Epoch) -> None:
        """Leave all stores as the estimates of this epoch would."""
        self._flush()
        for group, store in self._stores.items():
            deque(store.pin(epoch), 0)
            self.release(group)

    def release(self, group: str | None) -> None:
        self[group].release()
        self._pins.pop(group, None)

    def keep_only(self, groups: Container[str | None]) -> None:
        self._flush()
        self._stores = {name: store for name, store in self._stores.items() if name in groups}
        self._pins = {name: token for name, token in self._pins.items() if name in groups}
        self._files.compact()

    def _opened(self, group: str | None) -> Store:
        if group not in self._stores:
            arguments = self.spec, self._options, self._files
            if is_divided(self.spec, self._options):
                store: Store = MatrixPart(*arguments)
            else:
                kind = row_store if self.spec.view.of_rows else SpooledStore
                store = kind(*arguments, no_report)
            store.release()  # That ends its survey of the updates, which serves only kept folds.
            self._stores[group] = store
        return self._stores[group]

    def _flush(self) -> None:
        for group, arrival in self._splitter.drain():
            deque((store := self._opened(group)).add(arrival), 0)
            if group not in self._pins:
                store.release()

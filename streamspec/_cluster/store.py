"""The stores of --cluster. The workers read the source themselves, and hold all updates."""

import math
import uuid
from collections.abc import Iterator
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec._cluster.divided_scans import indexed_scan, row_scan
from streamspec._cluster.entries import sorted_entries
from streamspec._cluster.prepared import Prepared
from streamspec._cluster.scanner import ClusterScanner
from streamspec._cluster.shards import Shards
from streamspec._cluster.worker import scans
from streamspec._cluster.worker.stores import key_of
from streamspec._log.events import Arrival, Epoch
from streamspec._matrix.spec import MatrixSpec
from streamspec._spool.scratch import Files
from streamspec._store.spooled import epoch_entries
from streamspec._store.store import Admitted, Scan, Scans, Store
from streamspec.contracts import EpochEntries


class _RemoteStore(Store):
    def __init__(self, prepared: Prepared, shards: Shards, spec: MatrixSpec, files: Files) -> None:
        self._prepared, self._spec, self._options = prepared, spec, shards.options
        self._group: str | None = None
        self._unpinned = prepared.without_steps()
        """For questions between epochs, when a past pin must not be repeated on newer updates."""
        self.files = files

    def add(self, arrival: Arrival) -> Admitted:
        """The worker that read the updates has already sent them to their owners."""
        return iter(())

    def pin(self, epoch: Epoch) -> Admitted:
        self._prepared.clear()
        self._pin(epoch)
        self._prepared.mark()  # Each scan goes back here, since it replaces the one before.
        return iter(())

    def entries(self, epoch: Epoch) -> EpochEntries | None:
        if self._spec.view.of_rows:
            return None
        batches = partial(sorted_entries, self._prepared, self._group, epoch)
        return epoch_entries(batches, self._spec, self._options)

    def node_ids(self) -> Iterator[NDArray[np.uint64]]:
        return iter(self._prepared.run(partial(scans.node_ids, group=self._group)))

    def _pin(self, epoch: Epoch) -> None:
        token = uuid.uuid4().hex
        self._prepared.add(partial(scans.pin, group=self._group, epoch=epoch, token=token))

    def _ask(self, method: str, *arguments: Any) -> Any:
        step = partial(scans.ask, group=self._group, method=method, arguments=arguments)
        return self._unpinned.run(step)[0]


class DividedStore(_RemoteStore):
    """One matrix, of which each worker has the rows that it owns."""

    def __init__(self, shards: Shards, spec: MatrixSpec, files: Files) -> None:
        super().__init__(Prepared(shards), shards, spec, files)
        self._expired: int | None = None

    def expire(self, pane: int) -> None:
        self._expired = pane

    def scans(self) -> Scans:
        return Scans(
            lambda pool: indexed_scan(self._prepared.back_to_mark(), self._spec, self._options),
            [lambda: row_scan(self._prepared.back_to_mark(), self._spec)],
        )

    def _pin(self, epoch: Epoch) -> None:
        if self._expired is not None:
            self._ask("expire", self._expired)
        super()._pin(epoch)
        if self._options.half_life and epoch.seconds is None:
            # Such an epoch ends at the latest update, whichever worker has it.
            latest = max(self._prepared.run(partial(scans.age_to, seconds=-math.inf)))
            self._prepared.add(partial(scans.age_to, seconds=latest))


class PlacedStore(_RemoteStore):
    """A group, or a view of rows. It lies whole on one worker, in the store of one machine."""

    def __init__(self, shards: Shards, spec: MatrixSpec, files: Files, group: str | None) -> None:
        super().__init__(Prepared(shards, key_of(group)), shards, spec, files)
        self._group = group

    def expire(self, pane: int) -> None:
        self._prepared.clear()
        self._ask("expire", pane)

    def scans(self) -> Scans:
        if self._spec.view.of_rows:
            return Scans(partial(self._scan, "indexed"), [], by_node=partial(self._scan, "by_node"))
        return Scans(partial(self._scan, "indexed"), [partial(self._scan, "unindexed")])

    def faded_by(self, epoch: Epoch) -> bool:
        return self._options.half_life is not None and bool(self._ask("faded_by", epoch))

    def staged_updates(self, start: int | None, end: int | None) -> int:
        return int(self._ask("staged_updates", start, end)) if self._options.schedule.staged else 0

    def release(self) -> None:
        if self._prepared.clear():
            self._prepared.run(partial(scans.release, group=self._group))

    def _scan(self, kind: str, pool: Executor | None = None) -> Scan:
        step = partial(scans.open_whole_scan, group=self._group, kind=kind)
        ((matrix, nbytes, indexed),) = self._prepared.back_to_mark().add(step)
        return Scan(matrix, ClusterScanner(self._prepared), nbytes, indexed)

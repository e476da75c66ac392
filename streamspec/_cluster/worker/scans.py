"""The steps that pin a cut on a worker, prepare passes over it, and run them."""

import io
import pickle
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec._cluster.pickled_folds import PickledFolds, RemoteError
from streamspec._cluster.worker.own_nodes import ShardCensus, census_of, find_sides, in_turns
from streamspec._cluster.worker.own_rows import ShardRows
from streamspec._cluster.worker.shard import Shard, Workspace
from streamspec._errors import StreamspecError
from streamspec._log.events import Epoch
from streamspec._matrix.census import Census
from streamspec._matrix.indexed_view import IndexedView
from streamspec._matrix.surveys import RowSurvey, survey_of
from streamspec._runtime.epoch_end import EpochEnd
from streamspec._spool.entries import Drift
from streamspec._store import row_streams
from streamspec._store.scanners import SpoolScanner, StreamScanner
from streamspec._store.store import Scan
from streamspec.contracts import Batch, Matrix

OWN_ROWS = 0
"""The number of their handle."""
Call = tuple[int, bytes | None]
"""The number of a handle, and the pickled call that makes its object, or None to drop that."""
_ENTRIES_AT_ONCE = 1 << 16


def pin(shard: Shard, group: str | None, epoch: Epoch, token: str) -> None:
    shard.work, shard.entries = Workspace(), {}
    shard.stores.pin(group, epoch, token)


def end_epoch(shard: Shard, ended: EpochEnd) -> None:
    shard.work, shard.entries = Workspace(), {}
    shard.stores.end_epoch(ended.as_epoch())


def ask(shard: Shard, group: str | None, method: str, arguments: tuple[Any, ...]) -> Any:
    return getattr(shard.stores[group], method)(*arguments)


def release(shard: Shard, group: str | None) -> None:
    shard.work, shard.entries = Workspace(), {}
    shard.stores.release(group)


def age_to(shard: Shard, seconds: float) -> float:
    return shard.stores.part.spool.age_to(seconds)


def node_ids(shard: Shard, group: str | None) -> NDArray[np.uint64]:
    """The distinct ids in the store."""
    blocks = [np.empty(0, np.uint64)]
    for ids in shard.stores[group].node_ids():
        blocks.append(np.unique(ids))
        if sum(map(len, blocks)) > 2 * len(blocks[0]):
            blocks = [np.unique(np.concatenate(blocks))]
    return np.unique(np.concatenate(blocks))


def open_entries(shard: Shard, group: str | None, epoch: Epoch, token: str) -> None:
    entries = shard.stores[group].entries(epoch)
    assert entries is not None
    shard.entries[token] = (
        batch[at : at + _ENTRIES_AT_ONCE]
        for batch in entries.batches()
        for at in range(0, len(batch), _ENTRIES_AT_ONCE)
    )


def next_entries(shard: Shard, token: str) -> Batch | None:
    return next(shard.entries[token], None)


def open_whole_scan(shard: Shard, group: str | None, kind: str) -> tuple[Matrix, int, bool]:
    """`kind` names a field of `Scans`. The scanner stays here, and the rest is returned."""
    shard.work.scanner, offered = None, getattr(shard.stores[group].scans(), kind)
    scan: Scan = offered[0]() if kind == "unindexed" else offered(shard.stores.pool)
    shard.work.scanner = scan.scanner
    return scan.matrix, scan.nbytes, scan.indexed


def lay_out_blocks(shard: Shard) -> bool:
    """Whether the weights allow products that scale the vectors, and not the entries."""
    shard.work, blocks = Workspace(), shard.stores.part.blocks
    blocks.update(shard.peers.count, shard.stores.pool)
    return all(block.can_multiply for block in blocks.by_owner)


def find_own_nodes(shard: Shard) -> ShardCensus | None:
    blocks = shard.stores.part.blocks
    sides = shard.work.sides = find_sides(blocks, shard.peers, shard.options.budget.state)
    return census_of(blocks, sides) if sides else None


def open_own_rows(shard: Shard, columns_at_once: int) -> None:
    stores, sides = shard.stores, shard.work.sides
    if sides is None:
        raise StreamspecError("The workers that are left cannot hold the nodes. Add some.")
    blocks, workforce = in_turns(stores.part.blocks, shard.peers), (stores.pool, shard.threads)
    rows = ShardRows(stores.spec.view, blocks, sides, shard.peers, workforce, columns_at_once)
    shard.work.objects = {OWN_ROWS: rows}


def run_calls(shard: Shard, calls: Sequence[Call], wanted: int | None) -> Any:
    """Returns the object of the `wanted` handle, and keeps the others."""
    objects = shard.work.objects
    for number, call in calls:
        if call is None:
            objects.pop(number, None)
        else:
            function, arguments = _HandleUnpickler(call, objects).load()
            objects[number] = function(*arguments)
            del function, arguments
    return None if wanted is None else objects.pop(wanted)


class _HandleUnpickler(pickle.Unpickler):
    def __init__(self, call: bytes, objects: Mapping[int, Any]) -> None:
        super().__init__(io.BytesIO(call))
        self._objects = objects

    def persistent_load(self, number: Any) -> Any:
        return self._objects[number]


def take_census(shard: Shard) -> tuple[Census, Drift]:
    census, shard.work.snapshot = shard.stores.part.index.census()
    return census, shard.work.snapshot.drift


def open_indexed_scan(shard: Shard, view: IndexedView) -> None:
    assert shard.work.snapshot is not None
    view, sort = view.share(shard.number, shard.peers.count), shard.exchange.sorted_rows
    shard.work.scanner = SpoolScanner(
        shard.work.snapshot, view, shard.options, shard.stores.pool, sort
    )


def survey_rows(shard: Shard) -> tuple[RowSurvey, Drift]:
    shard.work, stores = Workspace(), shard.stores
    memory, drift = shard.options.budget.sorting, Drift()
    stored, view = row_streams.spooled_view(
        stores.part.spool, stores.spec, memory, drift, shard.exchange.sorted_rows
    )
    shard.work.scanner = StreamScanner(view)
    return survey_of(stored(), memory), drift


def run_pass(
    shard: Shard, sent: Mapping[str, PickledFolds]
) -> dict[str, PickledFolds | RemoteError]:
    assert shard.work.scanner is not None
    try:
        subscribed = {name: pickled.unpickle() for name, pickled in sent.items()}
    except (ImportError, AttributeError) as error:
        raise StreamspecError(
            f"A worker cannot load {' or '.join(sent)}: {error}. Install the same plugins on "
            "every worker."
        ) from error
    errors = shard.work.scanner.run(subscribed, shard.stores.pool, shard.threads, shard.peers.check)
    results: dict[str, PickledFolds | RemoteError] = {
        name: RemoteError.of(errors[name]) for name in errors
    }
    for name in sent.keys() - errors:
        try:
            results[name] = PickledFolds.of(subscribed[name], sent[name])
        except Exception as error:
            results[name] = RemoteError.of(error)
    return results

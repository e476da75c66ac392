"""Drives a tracked matrix from the calls of a `Tracker`, as a job's actors do from a source."""

import logging
import pickle
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from itertools import pairwise

import numpy as np

from streamspec._errors import InputError, StreamspecError
from streamspec._estimate import Estimate
from streamspec._groups.tracked_groups import TrackedGroups
from streamspec._log.cut import Cut, Span, checked
from streamspec._log.events import Arrival, Epoch
from streamspec._matrix.indexed_view import mirrored
from streamspec._matrix.spec import MatrixSpec, resolve_spec
from streamspec._options import Options, Written
from streamspec._plugins import open_source
from streamspec._rows import row_store
from streamspec._rows.dense import DenseRowStore
from streamspec._solver.statistics import choose_methods, listed, parse_request
from streamspec._solver.tracked_matrix import TrackedMatrix
from streamspec._spool.name_table import NameTable
from streamspec._spool.scratch import Files, Scratch
from streamspec._spool.spool import Backlog
from streamspec._store.spooled import SpooledStore
from streamspec._store.store import Store, no_report
from streamspec.contracts import Batch, Chunk, Description, Source

log = logging.getLogger("streamspec")
_DEFAULT_JOB = "updates"


class PushedMatrix:
    def __init__(self, options: Options) -> None:
        parse_request(options.stats or (), choose_methods(options.method))
        self._options, self._job = options, options.job or _DEFAULT_JOB
        # Each source is read to its end, but the matrix goes on for more epochs.
        self._reading = replace(options, until_end=True, keeps_names=True)
        self._description: Description | None = None
        """It describes all updates so far, as if they had come from one source."""
        self._names = NameTable(options.budget.names, Files(), bipartite=options.bipartite)
        """They are always kept, since any later call may ask for a statistic that names nodes."""
        self._store: Store | None = None
        """The newest store, which without groups is the only one."""
        self._tracked = self._start(resolve_spec(options, Description()))
        self._updates = self._rejected = self._epochs = 0
        self._rows = 0
        """Under a view of rows, how many rows were appended as sparse matrices."""
        self._changed, self._torn = True, False

    def update(self, updates: object) -> None:
        self._check_whole()
        with closing(open_source(updates, self._reading)) as source:
            pending = self._read_all(source)
            description = source.describe()
        if not pending.count and description.shape is None:
            self._rejected += pending.rejected
            return  # A source without updates has only a default description.
        appended = 0
        if self._tracked.spec.view.of_rows and description.shape and not description.graph:
            appended, width = description.shape
            description = replace(description, shape=(0, width))
        self._describe(description)
        self._rejected += pending.rejected
        self._changed = self._torn = True
        batches = pending.batches()
        if description.mirrored and not self._tracked.spec.rule.undirected:
            batches = map(_both_triangles, batches)
        for batch in _below(batches, self._rows, appended) if appended else batches:
            chunk = Chunk(batch, self._updates, self._updates + len(batch))
            if rejection := self._tracked.add(Arrival(chunk)):
                cause = next(rejection.letters).cause
                log.warning("Rejected %d updates. Of the first: %s", rejection.count, cause)
        if pending.rows:
            assert isinstance(self._store, DenseRowStore)
            self._store.take_over(pending.rows)
        self._updates, self._rows = self._updates + pending.count, self._rows + appended
        self._torn = False

    def estimate(self, stats: Written | Sequence[Written] | None) -> list[Estimate]:
        self._check_whole()
        cut = Cut({0: Span(0, self._updates, self._updates)} if self._updates else {})
        epoch = Epoch(self._epochs, cut, 0, not self._changed, self._rejected, late=0, early=0)
        with ThreadPoolExecutor(self._options.thread_count, "streamspec-scan") as pool:
            estimates = self._tracked.estimate(epoch, pool, listed(stats) if stats else None)
        self._epochs, self._changed = self._epochs + 1, False
        self._names.sweep(self._tracked.live_ids)
        return estimates

    def close(self) -> None:
        self._tracked.close()
        self._store = None
        del self._names

    def _start(self, spec: MatrixSpec) -> TrackedGroups:
        return TrackedGroups(self._track_one, spec, self._options, Files(), Files())

    def _track_one(self, spec: MatrixSpec, files: Files, group: str | None) -> TrackedMatrix:
        kind = row_store if spec.view.of_rows else SpooledStore
        store = self._store = kind(spec, self._options, files, no_report)
        return TrackedMatrix(store, spec, self._options, self._job, spell=self._names.spell)

    def _read_all(self, source: Source) -> "_Pending":
        """All updates are read before any is added, so that a bad one changes nothing."""
        pending = _Pending(self._options)
        for chunk in source.read({}):
            pending.rejected += len(chunk.rejected)
            batch = checked(chunk.batch, source.name)
            if batch.names is not None:
                self._names.add(batch.names)
                batch = replace(batch, names=None)
            if chunk.cleared_at is not None or (len(batch) and source.describe().ordered):
                raise InputError(f"{source.name} is a log of change events. Give it to `run`.")
            if len(batch):
                pending.add(batch, source)
        return pending

    def _describe(self, new: Description) -> None:
        """The first updates settle the view. Later ones may bring weights, or a larger shape."""
        old = self._description or replace(new, shape=None)
        _check_same_rows(old, new)
        shapes = [shape for shape in (old.shape, new.shape) if shape]
        description = replace(
            old,
            weighted=old.weighted or new.weighted,
            shape=(max(rows for rows, _ in shapes), max(cols for _, cols in shapes))
            if shapes
            else None,
            features=old.features or new.features,
            mirrored=False,
        )
        spec = resolve_spec(self._options, description)
        if self._options.nodes is None and spec.declared:
            # Later updates may bring more nodes than a graph or matrix had.
            spec = replace(spec, declared=None, least_shape=spec.declared)
        if spec != self._tracked.spec and self._updates:
            self._tracked.change_spec(spec)
        elif spec != self._tracked.spec:
            tracked = self._start(spec)
            self._tracked.close()
            self._tracked = tracked
        self._description = description

    def _check_whole(self) -> None:
        if self._torn:
            raise StreamspecError(
                "An update was interrupted after part of it had been added. Make a new tracker."
            )


class _Pending:
    """The updates of one call. After the first batch, entries wait on disk and rows in a store."""

    def __init__(self, options: Options) -> None:
        self._options, self.count, self.rejected = options, 0, 0
        self._first: Batch | None = None
        self._rest: Backlog | None = None
        self._pickled: Scratch | None = None
        self._bounds = [0]
        """Batches with groups lie between these bytes of `_pickled`, since a backlog has none."""
        self.rows: DenseRowStore | None = None

    def add(self, batch: Batch, source: Source) -> None:
        if self._first is None:
            self._first = batch
        elif batch.groups:
            self._pickled = self._pickled or Scratch(np.uint8)
            self._pickled.append(np.frombuffer(pickle.dumps(batch), np.uint8))
            self._bounds.append(self._pickled.length)
        elif self._first.vectors is not None:
            spec = resolve_spec(self._options, source.describe())
            self.rows = self.rows or DenseRowStore(spec, self._options, Files(), no_report)
            self.rows.add(Arrival(Chunk(batch, self.count, self.count + len(batch))))
        else:
            self._rest = self._rest or Backlog(self._options.budget.reading, Files())
            self._rest.add_batch(batch, np.zeros(len(batch), np.int64))
        self.count += len(batch)

    def batches(self) -> Iterator[Batch]:
        """All updates but those in `rows`."""
        yield from [] if self._first is None else [self._first]
        yield from self._rest.batches(None, 1) if self._rest else ()
        if self._pickled:
            for start, end in pairwise(self._bounds):
                yield pickle.loads(self._pickled.read(start, end - start).data)


def _check_same_rows(old: Description, new: Description) -> None:
    if old.width != new.width:
        before, now = (
            f"dense rows of {each.width} numbers" if each.width else "sparse entries"
            for each in (old, new)
        )
        raise InputError(
            f"The tracker holds {before}, and these are {now}. Give all rows the same form. "
            "A short tuple is an entry, and a list or an array is a row."
        )
    if old.features and new.features and old.features != new.features:
        raise InputError("These rows have other columns than the earlier ones, or another order.")


def _below(batches: Iterable[Batch], above: int, height: int) -> Iterator[Batch]:
    """A matrix's entries, below those of earlier ones. An empty row counts by a stored zero."""
    empty = np.ones(height, bool)
    for batch in batches:
        empty[batch.src[batch.src < height]] = False
        yield replace(batch, src=batch.src + np.uint64(above))
    rows = (np.flatnonzero(empty) + above).astype(np.uint64)
    yield Batch(rows, np.zeros_like(rows), np.zeros(len(rows)))


def _both_triangles(triangle: Batch) -> Batch:
    both = mirrored(triangle)
    if triangle.time is None:
        return both
    times = np.concatenate([triangle.time, triangle.time[triangle.src != triangle.dst]])
    return replace(both, time=times)

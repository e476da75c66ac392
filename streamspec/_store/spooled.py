"""The default store: a compacting spool on this machine's disk."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec._log.events import Arrival, Epoch
from streamspec._matrix.facts import Facts, describe
from streamspec._matrix.indexed_view import IndexedView
from streamspec._matrix.spec import MatrixSpec
from streamspec._matrix.surveys import survey_of
from streamspec._options import Options
from streamspec._spool.entries import Drift
from streamspec._spool.heap import trim_after
from streamspec._spool.scratch import Files
from streamspec._spool.spool import make_spool
from streamspec._store.index import Index
from streamspec._store.row_streams import spooled_view, view_of_updates
from streamspec._store.running_survey import RunningSurvey
from streamspec._store.scanners import SpoolScanner, StreamScanner
from streamspec._store.store import Admitted, Continuity, Report, Scan, Scans, Store
from streamspec.contracts import Batch, EpochEntries


class SpooledStore(Store):
    def __init__(self, spec: MatrixSpec, options: Options, files: Files, report: Report) -> None:
        self._spec, self._options, self._memory = spec, options, options.budget.sorting
        self._counted, self.files = partial(counted, report), files
        self._spool = make_spool(spec.rule, self._memory, files, schedule := options.schedule)
        self._index = Index(self._spool, spec, options, self._counted)
        self._has_window = schedule.window is not None
        # The spool sorts rows itself, so their order only spares later epochs a scan.
        row_order = spec.row_order and not (schedule.staged or spec.rule.undirected)
        self._survey = RunningSurvey(spec, self._memory, row_order=row_order)
        self._row_facts: Facts | None = None

    def add(self, arrival: Arrival) -> Admitted:
        self._spool.add(batch := arrival.batch(ordered=self._spec.rule.ordered), arrival.panes)
        if arrival.panes is None:
            yield from self._survey.add(batch, arrival.chunk.partition)

    def expire(self, pane: int) -> None:
        self._spool.expire(pane)

    def pin(self, epoch: Epoch) -> Admitted:
        end = epoch.end
        if self._options.half_life and epoch.seconds and self._options.schedule.timed:
            # After a wrong jump in time, the cut reaches beyond the epoch, and decay must not.
            end = min(end, round(epoch.seconds[1] * 1000))
        for batch in self._spool.pin(epoch.start, end, epoch.cut.clearing, epoch.seconds):
            yield from self._survey.add(batch)
        self._row_facts = self._survey.close_rows()

    def faded_by(self, epoch: Epoch) -> bool:
        return epoch.seconds is not None and self._spool.faded_by(epoch.end, epoch.seconds[1])

    def scans(self) -> Scans:
        surveyed = self._row_scan if self._row_facts else self._update_scan
        return Scans(self._indexed_scan, [self._row_scan], [surveyed])

    def entries(self, epoch: Epoch) -> EpochEntries | None:
        def batches() -> Iterator[Batch]:
            return self._counted(self._spool.sums_since(epoch.previous_end), "comparing")

        return epoch_entries(batches, self._spec, self._options)

    def continuity(self) -> Continuity:
        """What leaves a window is not reported."""
        return Continuity() if self._has_window else self._survey.continuity()

    def node_ids(self) -> Iterator[NDArray[np.uint64]]:
        return self._spool.node_ids()

    def staged_updates(self, start: int | None, end: int | None) -> int:
        return self._spool.staged_updates(start, end)

    def release(self) -> None:
        self._spool.release()
        self._index.forget()
        self._survey.stop()
        self._row_facts = None

    def snapshot(self) -> Any:
        return self._spool.snapshot()

    def restore(self, saved: Any) -> bool:
        if saved is None:
            return False
        self._spool.restore(saved)
        # The live entries sum to what the updates did, but tell nothing of the order of rows.
        self._survey = RunningSurvey(self._spec, self._memory, row_order=False)
        for batch in self._spool.entries() if self._survey.updates else ():
            self._survey.catch_up(batch)
        return True

    def _indexed_scan(self, pool: Executor) -> Scan:
        census, snapshot = self._index.census()
        view = IndexedView(self._spec, census)
        matrix = describe(census.facts, self._spec, snapshot.drift, view.scales, entries_once=True)
        del census
        trim_after(0 if snapshot.delta.nbytes else matrix.nnz or 0)
        scanner = SpoolScanner(snapshot, view, self._options, pool)
        return Scan(matrix, scanner, view.nbytes + snapshot.delta.nbytes, indexed=True)

    def _row_scan(self) -> Scan:
        stored, view = spooled_view(self._spool, self._spec, self._memory, drift := Drift())
        facts = self._row_facts
        facts = facts or survey_of(self._counted(stored(), "surveying"), self._memory).facts()
        return Scan(describe(facts, self._spec, drift), StreamScanner(view))

    def _update_scan(self) -> Scan | None:
        if (survey := self._survey.updates) is None:
            return None
        scanner = StreamScanner(self._updates_of_the_view, has_rows=False)
        return Scan(describe(survey.facts(), self._spec), scanner)

    def _updates_of_the_view(self) -> Iterator[Batch]:
        return (view_of_updates(batch, self._spec) for batch in self._spool.entries())


def epoch_entries(
    batches: Callable[[], Iterator[Batch]], spec: MatrixSpec, options: Options
) -> EpochEntries:
    decaying_sums = options.half_life and spec.rule.weights == "sum"
    cumulative = options.schedule.window is None and not decaying_sums
    return EpochEntries(batches=batches, undirected=spec.rule.undirected, cumulative=cumulative)


def counted(report: Report, batches: Iterator[Batch], activity: str) -> Iterator[Batch]:
    total = 0
    for batch in batches:
        report(f"{activity} {(total := total + len(batch)):,} entries")
        yield batch

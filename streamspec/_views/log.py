"""A job's log, and the ways to scan the view of its current cut."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

from streamspec._options import Options
from streamspec._setting import Setting
from streamspec._spool.cut import Cut
from streamspec._spool.entries import Drift
from streamspec._spool.replay import Replay
from streamspec._spool.sorter import block_length
from streamspec._spool.spool import Spool
from streamspec._units import Duration
from streamspec._views import unindexed
from streamspec._views.census import take_census
from streamspec._views.facts import Facts, describe
from streamspec._views.nodes import PEAK_BYTES_PER_NODE
from streamspec._views.scans import ReplayScan, Scan, SpoolScan, StreamScan
from streamspec._views.surveys import RowOrderSurvey, RowSurvey, UpdateSurvey
from streamspec._views.view import View
from streamspec.contracts import Batch, Chunk, Matrix, Source


class Log:
    """Surveys updates as they join a cut, so that a scan without a table needs no extra pass."""

    def __init__(
        self, source: Source, setting: Setting, options: Options, report: Callable[[str], None]
    ) -> None:
        self.on_update: Callable[[Batch], None] | None = None
        """While the log is `linear`, this gets the view's updates as they join the next cut."""
        self._setting, self._options, self._report = setting, options, report
        self._memory, self._timed = options.budget.sorting, isinstance(options.period, Duration)
        self._row_facts: Facts | None = None
        self._store: Spool | Replay
        if options.no_spool:
            tick = partial(report, "")
            self._store = Replay(source, setting.rule, self._memory, options.max_passes, tick)
        else:
            self._store = Spool(setting.rule, self._memory, timed=self._timed)
        self._start_surveys()

    def add(self, chunk: Chunk) -> None:
        self._store.add(chunk)
        if not self._timed:
            self._join(chunk.batch, chunk.partition)

    def pin(self, cut: Cut) -> None:
        """Make the scans show the cut, whose spans hold all that was added."""
        if isinstance(self._store, Spool):
            self._store.pin(cut, self._join)
        else:
            self._store.pin(cut)
            self._stale = self._timed  # Without a disk, later updates could not wait their turn.
        if self._rows:
            self._catch_up()
            self._row_facts = self._rows.facts()

    @property
    def linear(self) -> bool:
        """Whether the view is the sum of what `on_update` gets."""
        return self._sums_to_view and not (self._timed and self._options.no_spool)

    def indexed_scan(self, pool: Executor) -> Scan:
        setting, store, options = self._setting, self._store, self._options
        undirected = setting.rule.undirected
        entries = self._counted(store.entries(drift := Drift()), "finding the nodes of")
        census = take_census(entries, options.budget.state, undirected=undirected)
        view, facts = View(setting.view, census, undirected=undirected), census.facts
        if isinstance(store, Spool):
            matrix = self._describe(facts, drift)
            return SpoolScan(store, view, matrix, self._memory, options.thread_count, pool)
        roundoff = facts.roundoff * store.cancellation
        matrix = self._describe(replace(facts, roundoff=roundoff, has_rows=bool(self._rows)), drift)
        return ReplayScan(store, view, matrix, self._memory)

    def row_scan(self) -> Scan | None:
        view, rule, store = self._setting.view, self._setting.rule, self._store
        if isinstance(store, Spool):
            survey, drift = RowSurvey(self._memory), Drift()
            stored = unindexed.spooled_rows(store, rule, self._memory, drift)
            for rows in self._counted(stored(), "surveying"):
                survey.add(rows)
            scale = partial(unindexed.scale_columns_on_disk, stored, self._memory)
            matrix = self._describe(survey.facts(), drift)
            return StreamScan(unindexed.view_of_rows(stored, view, scale), matrix)
        if self._row_facts is None:
            return None
        stored, table = unindexed.replayed_rows(store, rule), 0
        if view.startswith("normalized"):
            table = (len(self._row_facts.row_ids) + 1) * PEAK_BYTES_PER_NODE
        scale = partial(unindexed.scale_columns_by_table, stored, table)
        matrix = self._describe(self._row_facts)
        return StreamScan(unindexed.view_of_rows(stored, view, scale), matrix, table)

    def update_scan(self) -> Scan | None:
        if self._updates:
            self._catch_up()
        if not (self._updates and self._sums_to_view):
            return None
        store = self._store

        def stream() -> Iterator[Batch]:
            stored = store.entries() if isinstance(store, Spool) else (b for b, _ in store.parts())
            return map(self._as_view, stored)

        return StreamScan(stream, self._describe(self._updates.facts()))

    def _start_surveys(self) -> None:
        view, rule, options = self._setting.view, self._setting.rule, self._options
        self._updates: UpdateSurvey | None = None
        self._rows: RowOrderSurvey | None = None
        self._stale = False
        if rule.weights == "sum" and not view.startswith("normalized"):
            self._updates = UpdateSurvey(self._memory // 4, undirected=rule.undirected)
        if options.no_spool and options.order == "row":
            self._rows = RowOrderSurvey(rule, self._memory)

    def _catch_up(self) -> None:
        if self._stale and isinstance(self._store, Replay):
            self._start_surveys()
            for batch, partition in self._store.parts():
                self._join(batch, partition)

    def _join(self, joining: Batch, partition: int = 0) -> None:
        block = block_length(self._memory)
        for batch in (joining[at : at + block] for at in range(0, len(joining), block)):
            if self._rows:
                self._rows.add(batch, partition)
            if self._updates:
                self._updates.add(batch)
            if self.on_update and self.linear:
                self.on_update(self._as_view(batch))

    @property
    def _sums_to_view(self) -> bool:
        # A degree sums absolute values, which is linear only while nothing is taken back.
        updates = self._updates
        return updates is not None and (self._setting.view != "laplacian" or updates.only_additions)

    def _as_view(self, batch: Batch) -> Batch:
        return unindexed.view_of_updates(batch, self._setting.view, self._setting.rule)

    def _describe(self, facts: Facts, drift: Drift | None = None) -> Matrix:
        setting = self._setting
        if drift:
            # Normalising lifts a small entry, and its error with it.
            moved = drift.of_each if setting.view.startswith("normalized") else drift.of_largest
            facts = replace(facts, roundoff=facts.roundoff * moved)
        return describe(facts, setting.view, setting.declared, self._options.order == "row")

    def _counted(self, batches: Iterator[Batch], activity: str) -> Iterator[Batch]:
        total = 0
        for batch in batches:
            self._report(f"{activity} {(total := total + len(batch)):,} entries")
            yield batch

"""The store of --no-spool: it keeps checksums, and reads the source again for every pass."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

from streamspec._errors import InputError, TooLargeError
from streamspec._log.events import Arrival, Epoch
from streamspec._matrix.census import take_census
from streamspec._matrix.facts import describe
from streamspec._matrix.indexed_view import IndexedView
from streamspec._matrix.nodes import PEAK_BYTES_PER_NODE
from streamspec._matrix.rows import whole_row_bytes
from streamspec._matrix.spec import MatrixSpec
from streamspec._options import Options
from streamspec._spool.entries import Drift
from streamspec._store import row_streams
from streamspec._store.replay import Replay
from streamspec._store.running_survey import RunningSurvey
from streamspec._store.scanners import ReplayScanner, StreamScanner
from streamspec._store.spooled import counted
from streamspec._store.store import Admitted, Continuity, Report, Scan, Scans, Store
from streamspec.contracts import Batch, Source


class ReplayedStore(Store):
    passes_read_the_source = True

    def __init__(self, spec: MatrixSpec, options: Options, source: Source, report: Report) -> None:
        self._spec, self._budget, self._report = spec, options.budget, report
        self._memory, self._staged = options.budget.sorting, options.schedule.staged
        self._source, check = source, partial(report, "")
        self._replay = Replay(source, spec.rule, self._memory, options.max_passes, check)
        self._survey: RunningSurvey | None = self._new_survey()
        """None where updates cannot wait for their epoch, until a replay has surveyed the cut."""

    def add(self, arrival: Arrival) -> Admitted:
        batch, partition = arrival.batch(ordered=self._spec.rule.ordered), arrival.chunk.partition
        self._replay.add(batch, partition)
        if self._survey and not self._staged:
            yield from self._survey.add(batch, partition)

    def expire(self, pane: int) -> None:
        """Nothing is stored."""

    def pin(self, epoch: Epoch) -> Admitted:
        self._replay.pin(epoch.cut, staged=self._staged)
        self._survey = None if self._staged else self._survey
        if self._spec.row_order and (rows := (survey := self._surveyed()).rows):
            survey.close_rows()
            if not rows.in_order:
                raise InputError(
                    "--order row says that each row's entries arrive together, but the rows are "
                    "out of order: one came in two places. Drop --no-spool, and they get sorted."
                )
        return iter(())

    def scans(self) -> Scans:
        unindexed = [self._row_scan, self._update_scan]
        return Scans(self._indexed_scan, unindexed, surveyed=unindexed)

    def require_passes(self) -> None:
        if not self._source.replayable:
            raise InputError(
                f"--no-spool reads the source again for every pass, and {self._source.name} can be "
                "read only once. Drop --no-spool, or name a one-pass method that suits it, with "
                "--order row if that needs whole rows."
            )

    def continuity(self) -> Continuity:
        return self._survey.continuity() if self._survey and not self._staged else Continuity()

    def _new_survey(self) -> RunningSurvey:
        return RunningSurvey(self._spec, self._memory, row_order=self._spec.row_order)

    def _surveyed(self) -> RunningSurvey:
        if self._survey is None:
            survey = self._new_survey()
            for part in self._replay.parts() if survey.updates or survey.rows else ():
                survey.catch_up(*part)
            self._survey = survey
        return self._survey

    def _indexed_scan(self, pool: Executor) -> Scan:
        replay, spec = self._replay, self._spec
        entries = counted(self._report, replay.entries(drift := Drift()), "finding the nodes of")
        census = take_census(entries, self._budget.state, undirected=spec.rule.undirected)
        view, facts = IndexedView(spec, census), census.facts
        roundoff = max(facts.roundoff * replay.cancellation, replay.entry_cancellation)
        nnz = facts.nnz if replay.compacts else None
        facts = replace(facts, roundoff=roundoff, nnz=nnz, has_rows=spec.row_order)
        matrix = describe(facts, spec, drift, view.scales)
        of_each = max(matrix.drift * replay.cancellation, replay.entry_cancellation)
        matrix = replace(matrix, drift=of_each)
        return Scan(matrix, ReplayScanner(replay, view, self._memory), view.nbytes, indexed=True)

    def _row_scan(self) -> Scan | None:
        if not (self._spec.row_order and (rows := (survey := self._surveyed()).rows)):
            return None
        if rows.too_long:
            raise TooLargeError(
                "Without a spool, --order row holds each row whole, and one has more than the "
                f"{rows.most_held:,} entries that fit. Raise --memory or drop --no-spool."
            )
        if (facts := survey.close_rows()) is None:
            return None
        table = (len(facts.row_ids) + 1) * PEAK_BYTES_PER_NODE * self._spec.view.normalized
        stored = row_streams.replayed_rows(self._replay, self._spec.rule)
        scale = partial(row_streams.scale_columns_by_table, stored, table)
        scanner = StreamScanner(row_streams.view_of_rows(stored, self._spec.view, scale))
        nbytes = table + whole_row_bytes(facts.longest_row)
        return Scan(describe(facts, self._spec), scanner, nbytes)

    def _update_scan(self) -> Scan | None:
        if (survey := self._surveyed().updates) is None:
            return None
        scanner = StreamScanner(self._updates_of_the_view, has_rows=False)
        return Scan(describe(survey.facts(), self._spec), scanner)

    def _updates_of_the_view(self) -> Iterator[Batch]:
        return (row_streams.view_of_updates(part, self._spec) for part, _ in self._replay.parts())

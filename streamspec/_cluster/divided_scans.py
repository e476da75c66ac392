"""Scans of a matrix that is divided among the workers."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce

from streamspec._cluster.prepared import Prepared
from streamspec._cluster.scanner import ClusterScanner
from streamspec._cluster.sharded_view import ShardedView
from streamspec._cluster.worker import scans
from streamspec._cluster.worker.own_nodes import ShardCensus
from streamspec._cluster.worker.own_rows import BYTES_PER_COLUMN, BYTES_PER_NODE
from streamspec._errors import TooLargeError
from streamspec._matrix.census import Census, Counts, RowExtremes, census_peak, facts_of, joined
from streamspec._matrix.facts import describe, unnamed
from streamspec._matrix.indexed_view import IndexedView, view_bytes
from streamspec._matrix.spec import MatrixSpec
from streamspec._matrix.surveys import RowSurvey
from streamspec._options import Options
from streamspec._solver.statistics import choose_methods
from streamspec._spool.entries import Drift
from streamspec._store.store import Scan
from streamspec.contracts import Matrix

_MOST_COLUMNS_AT_ONCE = 64
_SHARE_FOR_COLUMNS = 16  # Of --memory. It comes from the share for reading, which is idle then.


def indexed_scan(prepared: Prepared, spec: MatrixSpec, options: Options) -> Scan:
    """The node table stays on the workers until a method needs all of it."""
    table = _GatheredTable(prepared, spec, options.budget.state)
    scanner = ClusterScanner(prepared, table.send)
    sharded = any(each.sharded for each in choose_methods(options.method).operators.values())
    if not (sharded and all(prepared.add(scans.lay_out_blocks, independent=True))):
        return Scan(matrix := table.matrix(), scanner, view_bytes(matrix), indexed=True)
    found = prepared.add(scans.find_own_nodes)
    if len(parts := list(filter(None, found))) < len(found):
        raise TooLargeError(
            "A worker cannot hold its part of the node table. Add workers, or raise --memory: "
            "allow 250 bytes for each node of a worker.",
            by_nodes=True,
        )
    matrix, most = _described(parts, spec), max(max(*part.sizes, 1) for part in parts)
    columns = options.budget.total // _SHARE_FOR_COLUMNS // (BYTES_PER_COLUMN * most)
    columns = min(max(columns, 1), _MOST_COLUMNS_AT_ONCE)
    prepared.add(partial(scans.open_own_rows, columns_at_once=columns))

    nodes = max(len(matrix.row_ids), len(matrix.col_ids))
    pooled = Scan(
        replace(matrix, shards=ShardedView(prepared, None)),
        scanner,
        BYTES_PER_NODE * nodes,
        indexed=True,
        machines=max(nodes / most, 1),
    )
    if census_peak(matrix, undirected=spec.rule.undirected) > options.budget.state:
        return pooled
    matrix = replace(matrix, shards=ShardedView(prepared, table.matrix))
    return Scan(matrix, scanner, view_bytes(matrix), indexed=True, pooled=pooled)


def row_scan(prepared: Prepared, spec: MatrixSpec) -> Scan:
    surveys, drifts = zip(*prepared.add(scans.survey_rows), strict=True)
    facts, drift = reduce(RowSurvey.merged, surveys).facts(), reduce(Drift.merged, drifts)
    return Scan(describe(facts, spec, drift), ClusterScanner(prepared))


def _described(parts: list[ShardCensus], spec: MatrixSpec) -> Matrix:
    counts = Counts()
    for part in parts:
        counts.merge(part.counts)
    row_ids, col_ids = (unnamed(sum(part.sizes[side] for part in parts)) for side in (0, -1))
    if all(part.same_ids for part in parts) and counts.symmetry.holds:
        col_ids = row_ids
    rows, cols = (reduce(RowExtremes.merged, (p.extremes[side] for p in parts)) for side in (0, -1))
    facts = facts_of(row_ids, col_ids, rows, cols, counts)
    facts = replace(facts, roundoff=facts.roundoff * max(part.shrinkage for part in parts))
    return describe(facts, spec, reduce(Drift.merged, (p.drift for p in parts)), entries_once=True)


class _GatheredTable:
    """The table of all nodes. The coordinator joins it, and every worker gets a copy."""

    def __init__(self, prepared: Prepared, spec: MatrixSpec, memory: int) -> None:
        self._prepared, self._spec, self._memory = prepared, spec, memory
        self._found: tuple[IndexedView, Matrix] | None = None

    def matrix(self) -> Matrix:
        if self._found is None:
            self._found = self._prepared.attempt(
                lambda run: self._joined(run(scans.take_census, independent=True, bulky=True))
            )
            self._prepared.remember(scans.take_census)
        return self._found[1]

    def send(self) -> None:
        assert self._found is not None
        self._prepared.add(partial(scans.open_indexed_scan, view=self._found[0]))

    def _joined(self, results: Iterator[tuple[Census, Drift]]) -> tuple[IndexedView, Matrix]:
        drifts: list[Drift] = []

        def parts() -> Iterator[Census]:
            for part, drift in results:
                drifts.append(drift)
                yield part

        census = joined(parts(), self._memory, undirected=self._spec.rule.undirected)
        view, drift = IndexedView(self._spec, census), reduce(Drift.merged, drifts)
        return view, describe(census.facts, self._spec, drift, view.scales, entries_once=True)

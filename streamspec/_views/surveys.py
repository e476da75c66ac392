"""The facts of a matrix without a node table: from its rows, or from its updates as they come."""

import copy
import math
from collections.abc import Iterable

import numpy as np

from streamspec._spool.entries import Rule
from streamspec._views.facts import Facts, unnamed
from streamspec._views.measures import Distinct, Symmetry
from streamspec._views.rows import RowCutter, as_stored, combined, row_starts
from streamspec.contracts import Batch


class RowSurvey:
    """Takes whole rows of A."""

    def __init__(self, memory: int) -> None:
        self._cols, self._symmetry = Distinct(memory), Symmetry()
        self._rows = self._nnz = self._longest = 0
        self._signed, self._largest_degree, self._discs = False, 0.0, (math.inf, -math.inf)

    def add(self, rows: Batch) -> None:
        if len(rows) == 0:
            return
        starts, loop = row_starts(rows), rows.src == rows.dst
        beside = np.where(loop, 0, rows.weight)
        degree = np.add.reduceat(np.abs(beside), starts)
        diagonal = np.add.reduceat(rows.weight - beside, starts)
        self._rows, self._nnz = self._rows + len(starts), self._nnz + len(rows)
        self._longest = max(self._longest, int(np.diff(starts, append=len(rows)).max()))
        self._signed = self._signed or bool(beside.min() < 0)
        self._largest_degree = max(self._largest_degree, float(degree.max()))
        low, high = float((diagonal - degree).min()), float((diagonal + degree).max())
        self._discs = min(self._discs[0], low), max(self._discs[1], high)
        self._cols.add(rows.dst)
        self._symmetry.add(rows)

    def merged(self, other: "RowSurvey") -> "RowSurvey":
        """Takes in a survey of other rows."""
        self._rows, self._nnz = self._rows + other._rows, self._nnz + other._nnz
        self._longest, self._signed = (
            max(self._longest, other._longest),
            self._signed or other._signed,
        )
        self._largest_degree = max(self._largest_degree, other._largest_degree)
        self._discs = min(self._discs[0], other._discs[0]), max(self._discs[1], other._discs[1])
        self._cols.merge(other._cols)
        self._symmetry.merge(other._symmetry)
        return self

    def facts(self) -> Facts:
        symmetric = self._symmetry.holds
        return Facts(
            row_ids=unnamed(self._rows),
            col_ids=unnamed(self._rows if symmetric else self._cols.count),
            symmetric=symmetric,
            signed=self._signed,
            largest_degree=self._largest_degree,
            discs=self._discs,
            norm=self._symmetry.norm,
            roundoff=math.sqrt(max(self._longest, 1)),
            nnz=self._nnz,
            longest_row=self._longest,
            counted=symmetric or self._cols.exact,
        )


def survey_of(stored: Iterable[Batch], memory: int) -> RowSurvey:
    survey = RowSurvey(memory)
    for rows in stored:
        survey.add(rows)
    return survey


class RowOrderSurvey:
    """Takes a stream that is declared to be in row order, and checks that it is."""

    def __init__(self, rule: Rule, memory: int) -> None:
        self.in_order = True
        self._rule, self._cutter, self._survey = rule, RowCutter(), RowSurvey(memory)
        self._row_ids, self._both_ways = Distinct(memory), Symmetry()

    def add(self, batch: Batch, partition: int) -> list[Batch]:
        """Returns the rows of A that are now complete."""
        return [self._add_rows(rows) for rows in self._cutter.add(batch, partition)]

    def close(self) -> tuple[Facts | None, Batch]:
        """The facts so far, and the last rows, which may yet go on in a later epoch.

        No facts if the stream's rows are not those of A: out of order, or edges one way only.
        """
        closed = copy.deepcopy(self)
        last = Batch.concatenate([closed._add_rows(rows) for rows in self._cutter.open_rows()])
        self.in_order = closed.in_order
        return closed._survey.facts() if self.in_order and closed._both_ways.holds else None, last

    def _add_rows(self, rows: Batch) -> Batch:
        self._row_ids.add(rows.src[row_starts(rows)])
        self.in_order = not self._row_ids.repeated
        rows = combined(rows, self._rule.weights)
        if self._rule.undirected:
            self._both_ways.add(rows)
        self._survey.add(stored := as_stored(rows, self._rule))
        return stored


class UpdateSurvey:
    """Takes updates that sum to A. Deletions do not show, so its counts and bounds are high."""

    def __init__(self, memory: int, *, undirected: bool) -> None:
        self.only_additions = True
        self._rows, self._symmetry = Distinct(memory), Symmetry()
        self._cols = self._rows if undirected else Distinct(memory)
        self._mass, self._count = 0.0, 0

    def add(self, batch: Batch) -> None:
        self.only_additions = self.only_additions and bool((batch.weight > 0).all())
        self._mass += float(np.abs(batch.weight).sum())
        self._count += len(batch)
        self._rows.add(batch.src)
        self._cols.add(batch.dst)
        if self._cols is not self._rows:
            self._symmetry.add(batch)

    def facts(self) -> Facts:
        return Facts(
            row_ids=unnamed(self._rows.count),
            col_ids=unnamed(self._cols.count),
            symmetric=self._symmetry.holds and self._rows.count == self._cols.count,
            signed=not self.only_additions,
            largest_degree=self._mass,
            discs=(-self._mass, self._mass),
            norm=self._mass,
            roundoff=math.sqrt(max(self._count, 1)),
            counted=self.only_additions and self._rows.exact and self._cols.exact,
            has_rows=False,
        )

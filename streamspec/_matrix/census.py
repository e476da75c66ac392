"""One scan of the live entries, to build the node table."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from streamspec._matrix.facts import Facts
from streamspec._matrix.nodes import PEAK_BYTES_PER_NODE, NodeTable, NodeTableBuilder, RowSums
from streamspec._matrix.symmetry import Symmetry
from streamspec.contracts import Batch, Matrix


@dataclass
class Counts:
    nnz: int = 0
    negative: int = 0
    """How many stored entries off the diagonal are negative."""
    weight_bytes: int = 0
    """The fewest that hold every weight exactly: 0 if all are 1, else 4 or 8."""
    symmetry: Symmetry = field(default_factory=Symmetry)
    """Empty for an undirected graph."""

    def merge(self, other: "Counts") -> None:
        self.nnz += other.nnz
        self.negative += other.negative
        self.symmetry.merge(other.symmetry)


@dataclass(frozen=True)
class RowExtremes:
    """Over some rows: the most entries, and the largest radius and the ends of Gershgorin discs."""

    longest: int
    degree: float
    discs: tuple[float, float]

    @staticmethod
    def of(table: NodeTable, sums: RowSums) -> "RowExtremes":
        longest, degree = int(table.entries.max(initial=0)), float(sums.degree.max(initial=0))
        if len(table) and not sums.diagonal.any():
            return RowExtremes(longest, degree, (0.0 - degree, degree))
        low = float(np.min(sums.diagonal - sums.degree, initial=np.inf))
        high = float(np.max(sums.diagonal + sums.degree, initial=-np.inf))
        return RowExtremes(longest, degree, (low, high))

    def merged(self, other: "RowExtremes") -> "RowExtremes":
        lows, highs = zip(self.discs, other.discs, strict=True)
        degree = float(np.max([self.degree, other.degree]))  # It keeps the NaN of an overflow.
        return RowExtremes(max(self.longest, other.longest), degree, (min(lows), max(highs)))


@dataclass(frozen=True)
class Census:
    rows: NodeTable
    cols: NodeTable
    """The same table as `rows` if the entries are symmetric."""
    sums: RowSums
    col_sums: RowSums
    counts: Counts
    facts: Facts


def take_census(entries: Iterable[Batch], memory: int, *, undirected: bool) -> Census:
    sources, targets = _builders(memory, undirected=undirected)
    counts = Counts()
    for batch in entries:
        loop = batch.src == batch.dst
        sources.add(batch.src, batch.weight, loop)
        ends = batch[~loop] if undirected and loop.any() else batch  # A loop counts once.
        targets.add(ends.dst, ends.weight, ends.src == ends.dst)
        counts.nnz += len(batch) + len(ends) if undirected else len(batch)
        counts.negative += int(np.count_nonzero((batch.weight < 0) & ~loop))
        counts.weight_bytes = max(counts.weight_bytes, _bytes_to_hold(batch.weight))
        if not undirected:
            counts.symmetry.add(batch)

    by_row = sources.finish()
    return summarise(by_row, by_row if undirected else targets.finish(), counts)


def joined(parts: Iterable[Census], memory: int, *, undirected: bool) -> Census:
    """The census of a matrix, from those of parts that share no entry."""
    sources, targets = _builders(memory, undirected=undirected)
    counts = Counts()
    for part in parts:
        sources.merge(part.rows.ids, part.rows.entries, part.sums)
        if not undirected:
            targets.merge(part.cols.ids, part.cols.entries, part.col_sums)
        counts.merge(part.counts)
    by_row = sources.finish()
    return summarise(by_row, by_row if undirected else targets.finish(), counts)


def summarise(
    by_row: tuple[NodeTable, RowSums], by_column: tuple[NodeTable, RowSums], counts: Counts
) -> Census:
    (rows, sums), (cols, col_sums) = by_row, by_column
    if rows is not cols and counts.symmetry.holds and np.array_equal(rows.ids, cols.ids):
        np.maximum(rows.entries, cols.entries, out=rows.entries)
        cols = rows
    of_rows = RowExtremes.of(rows, sums)
    of_cols = of_rows if col_sums is sums else RowExtremes.of(cols, col_sums)
    return Census(
        rows, cols, sums, col_sums, counts, facts_of(rows.ids, cols.ids, of_rows, of_cols, counts)
    )


def facts_of(
    row_ids: NDArray[np.uint64],
    col_ids: NDArray[np.uint64],
    rows: RowExtremes,
    cols: RowExtremes,
    counts: Counts,
) -> Facts:
    """The matrix is symmetric if both sides have the same array of ids."""
    longest = max(rows.longest, cols.longest)
    totals = (max(-each.discs[0], each.discs[1], 0) for each in (rows, cols))
    return Facts(
        row_ids=row_ids,
        col_ids=col_ids,
        symmetric=row_ids is col_ids,
        asymmetry=counts.symmetry.asymmetry,
        signed=counts.negative > 0,
        largest_degree=rows.degree,
        discs=rows.discs,
        norm=math.prod(map(math.sqrt, totals)),  # √(‖A‖₁ ‖A‖∞)
        roundoff=math.sqrt(max(longest, 1)),
        nnz=counts.nnz,
        longest_row=longest if row_ids is col_ids else rows.longest,
    )


def census_peak(matrix: Matrix, *, undirected: bool) -> int:
    """The memory that `take_census` must be given."""
    nodes = max(len(matrix.row_ids), len(matrix.col_ids)) + 1
    return nodes * PEAK_BYTES_PER_NODE * (1 if undirected else 2)


def _bytes_to_hold(weights: NDArray[np.float64]) -> int:
    if (weights == 1).all():
        return 0
    with np.errstate(over="ignore"):
        return 4 if (weights.astype(np.float32) == weights).all() else 8


def _builders(memory: int, *, undirected: bool) -> tuple[NodeTableBuilder, NodeTableBuilder]:
    """A builder for the rows and one for the columns. An undirected graph has one for both."""
    sources = NodeTableBuilder(memory if undirected else memory // 2)
    return sources, sources if undirected else NodeTableBuilder(memory // 2)

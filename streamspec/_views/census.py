"""One scan of the live entries, to build the node table."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamspec._views.facts import Facts
from streamspec._views.measures import Symmetry
from streamspec._views.nodes import PEAK_BYTES_PER_NODE, NodeTable, NodeTally
from streamspec.contracts import Batch, Matrix


@dataclass(frozen=True)
class Census:
    rows: NodeTable
    cols: NodeTable
    """The same table as `rows` if the entries are symmetric."""
    degree: NDArray[np.float64]
    facts: Facts


def take_census(entries: Iterable[Batch], memory: int, *, undirected: bool) -> Census:
    sources = NodeTally(memory if undirected else memory // 2)
    targets = sources if undirected else NodeTally(memory // 2)
    nnz, signed, symmetry = 0, False, Symmetry()
    for batch in entries:
        loop = batch.src == batch.dst
        sources.add(batch.src, batch.weight, loop)
        ends = batch[~loop] if undirected and loop.any() else batch  # A loop counts once.
        targets.add(ends.dst, ends.weight, ends.src == ends.dst)
        nnz += 2 * len(batch) - int(loop.sum()) if undirected else len(batch)
        signed = signed or bool((batch.weight[~loop] < 0).any())
        if not undirected:
            symmetry.add(batch)

    rows, sums = cols, col_sums = sources.finish()
    if not undirected:
        cols, col_sums = targets.finish()
        if symmetry.holds and np.array_equal(rows.ids, cols.ids):
            np.maximum(rows.entries, cols.entries, out=rows.entries)
            cols = rows
    totals = (side.degree + np.abs(side.diagonal) for side in (sums, col_sums))
    facts = Facts(
        row_ids=rows.ids,
        col_ids=cols.ids,
        symmetric=rows is cols,
        signed=signed,
        largest_degree=float(sums.degree.max(initial=0)),
        discs=(
            float(np.min(sums.diagonal - sums.degree, initial=np.inf)),
            float(np.max(sums.diagonal + sums.degree, initial=-np.inf)),
        ),
        norm=math.prod(math.sqrt(total.max(initial=0)) for total in totals),  # √(‖A‖₁ ‖A‖∞)
        roundoff=math.sqrt(max(table.entries.max(initial=1) for table in (rows, cols))),
        nnz=nnz,
        longest_row=int(rows.entries.max(initial=0)),
    )
    return Census(rows, cols, sums.degree, facts)


def census_peak(matrix: Matrix, *, undirected: bool) -> int:
    """The memory that `take_census` must be given."""
    nodes = max(len(matrix.row_ids), len(matrix.col_ids)) + 1
    return nodes * PEAK_BYTES_PER_NODE * (1 if undirected else 2)

"""One scan of the live entries, to learn the nodes, the degrees and the symmetry."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamspec._spool.fingerprint import hash_pair
from streamspec._views.nodes import NodeTable, NodeTally, RowSums
from streamspec.contracts import Batch, kernel

# Q·D·Qᵀ or an inverse is symmetric only up to rounding, and should count as symmetric.
_ASYMMETRY_ALLOWED = 1e-12


@dataclass(frozen=True)
class Census:
    rows: NodeTable
    cols: NodeTable
    """The same table as `rows` if the entries are symmetric."""
    row_sums: RowSums
    col_sums: RowSums
    nnz: int
    signed: bool
    """Whether an entry off the diagonal is negative."""


def take_census(entries: Iterable[Batch], memory: int, *, undirected: bool) -> Census:
    sources = NodeTally(memory if undirected else memory // 2)
    targets = sources if undirected else NodeTally(memory // 2)
    nnz, signed, norm, skew = 0, False, 0.0, np.zeros(2)
    for batch in entries:
        loop = batch.src == batch.dst
        sources.add(batch.src, batch.weight, loop)
        targets.add(batch.dst, batch.weight, loop)
        nnz += 2 * len(batch) - int(loop.sum()) if undirected else len(batch)
        signed = signed or bool((batch.weight[~loop] < 0).any())
        if not undirected:
            norm = math.hypot(norm, _frobenius(batch.weight))
            _add_skew(skew, batch.src, batch.dst, batch.weight)

    rows, row_sums = cols, col_sums = sources.finish()
    if not undirected:
        cols, col_sums = targets.finish()
        if abs(skew.sum()) <= _ASYMMETRY_ALLOWED * norm and np.array_equal(rows.ids, cols.ids):
            rows.entries = np.maximum(rows.entries, cols.entries)
            cols = rows
    return Census(rows, cols, row_sums, col_sums, nnz, signed)


def _frobenius(weight: NDArray[np.float64]) -> float:
    largest = float(np.abs(weight).max())
    return largest * math.sqrt(np.square(weight / largest).sum())


@kernel
def _add_skew(
    total: NDArray[np.float64],
    src: NDArray[np.uint64],
    dst: NDArray[np.uint64],
    weight: NDArray[np.float64],
) -> None:
    """Σ (Aᵢⱼ - Aⱼᵢ)·gᵢⱼ over i < j with hashed g in [-1, 1], about ‖A - Aᵀ‖_F in size.

    The second element of `total` collects the rounding errors of the first.
    """
    for i in range(len(src)):
        if src[i] != dst[i]:
            term = weight[i] * (hash_pair(min(src[i], dst[i]), max(src[i], dst[i])) / 2.0**63 - 1)
            term = term if src[i] < dst[i] else -term
            after = total[0] + term
            taken = after - total[0]
            total[1] += (total[0] - (after - taken)) + (term - taken)
            total[0] = after

"""The five views. With A the stored matrix, and D its absolute row sums without loops:

raw, adjacency          A
laplacian               D - A, without loops
normalized-adjacency    D^-½ A D^-½, without loops
normalized-laplacian    I - D^-½ A D^-½, with a zero row for a node of degree 0
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from streamspec._errors import InputError
from streamspec._views.census import Census
from streamspec._views.nodes import RowSums
from streamspec.contracts import Batch, Matrix


class View:
    def __init__(
        self,
        name: str,
        census: Census,
        declared: tuple[int, int] | None,
        cancellation: float,
        *,
        undirected: bool,
    ) -> None:
        self.name, self.rows, self.cols = name, census.rows, census.cols
        self._undirected = undirected
        self._laplacian = name.endswith("laplacian")
        self._normalized = name.startswith("normalized")
        self.matrix = self._describe(census, declared, cancellation)
        # One number for each node: D^-½ in a normalised view, D in the Laplacian.
        degree = census.row_sums.degree
        self._weights = degree if self._laplacian or self._normalized else np.empty(0)
        if self._normalized:
            np.power(degree, -0.5, out=degree, where=degree > 0)

    @property
    def nbytes(self) -> int:
        tables = self.rows.nbytes + (0 if self.cols is self.rows else self.cols.nbytes)
        return tables + self._weights.nbytes

    def apply(self, stored: Iterable[Batch], block: int) -> Iterator[Batch]:
        """Updates by position that sum to the view, from updates by id that sum to A."""
        yield from map(self._transform, stored)
        for start in range(0, len(self.rows) if self._laplacian else 0, block):
            linked = (np.flatnonzero(self._weights[start : start + block]) + start).astype(np.int32)
            diagonal = np.ones(len(linked)) if self._normalized else self._weights[linked]
            yield Batch(linked, linked, diagonal)

    def by_id(self, batch: Batch) -> Batch:
        return Batch(self.rows.ids[batch.src], self.cols.ids[batch.dst], batch.weight)

    def _transform(self, stored: Batch) -> Batch:
        src, dst = self.rows.positions(stored.src), self.cols.positions(stored.dst)
        # Updates at a node that is gone cancel among themselves.
        keep = (src >= 0) & (dst >= 0)
        if self._laplacian or self._normalized:
            keep &= src != dst
        batch = Batch(src, dst, -stored.weight if self._laplacian else stored.weight)
        if not keep.all():
            batch = batch[keep]
        if self._normalized:
            weight = batch.weight * self._weights[batch.src] * self._weights[batch.dst]
            batch = Batch(batch.src, batch.dst, weight)
        if not self._undirected:
            return batch
        mirror, loop = transposed(batch), batch.src == batch.dst
        return Batch.concatenate([batch, mirror[~loop] if loop.any() else mirror])

    def _describe(
        self, census: Census, declared: tuple[int, int] | None, cancellation: float
    ) -> Matrix:
        rows, cols = declared or (len(self.rows), len(self.cols))
        if len(self.rows) > rows or len(self.cols) > cols:
            raise InputError(
                f"The input uses {len(self.rows):,} × {len(self.cols):,} nodes, more than the "
                f"declared {rows:,} × {cols:,}. Give the true number with --nodes."
            )
        symmetric, padded = self.rows is self.cols and rows == cols, rows > len(self.rows)
        low, high = self._gershgorin(census.row_sums) if symmetric else (0.0, _norm_bound(census))
        if not math.isfinite(high - low + census.row_sums.degree.max(initial=0)):
            raise OverflowError("the weights sum beyond the range of floating point")
        longest = max(table.entries.max(initial=1) for table in (self.rows, self.cols))
        return Matrix(
            view=self.name,
            rows=rows,
            cols=cols,
            nnz=census.nnz,
            longest_row=int(self.rows.entries.max(initial=0)) + 1,
            symmetric=symmetric,
            bounds=(min(low, 0.0), max(high, 0.0)) if padded else (low, high),
            singular=padded or (self._laplacian and rows > 0 and not census.signed),
            roundoff=math.sqrt(longest) * cancellation,
            row_ids=self.rows.ids,
            col_ids=self.cols.ids,
        )

    def _gershgorin(self, sums: RowSums) -> tuple[float, float]:
        if len(sums.degree) == 0 or (self._normalized and not sums.degree.any()):
            return 0.0, 0.0
        if self._normalized:
            return (0.0, 2.0) if self._laplacian else (-1.0, 1.0)
        if self._laplacian:
            return 0.0, 2 * float(sums.degree.max())
        return float(np.min(sums.diagonal - sums.degree)), float(
            np.max(sums.diagonal + sums.degree)
        )


def _norm_bound(census: Census) -> float:
    """‖A‖₂ <= √(‖A‖₁ ‖A‖∞)."""
    totals = (sums.degree + np.abs(sums.diagonal) for sums in (census.row_sums, census.col_sums))
    return math.prod(math.sqrt(total.max(initial=0)) for total in totals)


def transposed(batch: Batch) -> Batch:
    return Batch(batch.dst, batch.src, batch.weight)

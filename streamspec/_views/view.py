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
from streamspec.contracts import Batch, Matrix


class View:
    def __init__(
        self, name: str, census: Census, declared: tuple[int, int] | None, *, undirected: bool
    ) -> None:
        self.name, self.rows, self.cols = name, census.rows, census.cols
        self._census, self._undirected = census, undirected
        self._laplacian = name.endswith("laplacian")
        self._normalized = name.startswith("normalized")
        live = len(self.rows), len(self.cols)
        self._shape = declared or live
        if live[0] > self._shape[0] or live[1] > self._shape[1]:
            raise InputError(
                f"The input uses {live[0]:,} × {live[1]:,} nodes, more than the declared "
                f"{self._shape[0]:,} × {self._shape[1]:,}. Give the true number with --nodes."
            )
        if self._normalized:
            degree = self.rows.degree
            self._scale = np.divide(1, np.sqrt(degree), np.zeros(len(degree)), where=degree > 0)

    @property
    def nbytes(self) -> int:
        tables = self.rows.nbytes + (0 if self.cols is self.rows else self.cols.nbytes)
        return tables + (self._scale.nbytes if self._normalized else 0)

    def matrix(self, cancellation: float) -> Matrix:
        rows, cols = self._shape
        symmetric = self.rows is self.cols and rows == cols
        padded = rows > len(self.rows)
        low, high = self._eigenvalue_bounds() if symmetric else (0.0, self._norm_bound())
        if not math.isfinite(high - low + self.rows.degree.max(initial=0)):
            raise OverflowError("the weights sum beyond the range of floating point")
        longest = max(table.entries.max(initial=1) for table in (self.rows, self.cols))
        return Matrix(
            view=self.name,
            rows=rows,
            cols=cols,
            nnz=self._census.nnz,
            symmetric=symmetric,
            bounds=(min(low, 0.0), max(high, 0.0)) if padded else (low, high),
            singular=padded or (self._laplacian and rows > 0 and not self._census.signed),
            roundoff=math.sqrt(longest) * cancellation,
            row_ids=self.rows.ids,
            col_ids=self.cols.ids,
        )

    def apply(self, stored: Iterable[Batch], block: int) -> Iterator[Batch]:
        """Updates by position that sum to the view, from updates by id that sum to A."""
        yield from map(self._transform, stored)
        for start in range(0, len(self.rows) if self._laplacian else 0, block):
            degree = self.rows.degree[start : start + block]
            linked = np.flatnonzero(degree)
            nodes = (linked + start).astype(np.int32)
            yield Batch(nodes, nodes, np.ones(len(nodes)) if self._normalized else degree[linked])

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
            weight = batch.weight * self._scale[batch.src] * self._scale[batch.dst]
            batch = Batch(batch.src, batch.dst, weight)
        if not self._undirected:
            return batch
        mirror, loop = transposed(batch), batch.src == batch.dst
        return Batch.concatenate([batch, mirror[~loop] if loop.any() else mirror])

    def _eigenvalue_bounds(self) -> tuple[float, float]:
        """Gershgorin's discs."""
        degree, diagonal = self.rows.degree, self.rows.diagonal
        if len(degree) == 0 or (self._normalized and not degree.any()):
            return 0.0, 0.0
        if self._normalized:
            return (0.0, 2.0) if self._laplacian else (-1.0, 1.0)
        if self._laplacian:
            return 0.0, 2 * float(degree.max())
        return float((diagonal - degree).min()), float((diagonal + degree).max())

    def _norm_bound(self) -> float:
        """‖A‖₂ <= √(‖A‖₁ ‖A‖∞)."""
        sums = (table.degree + np.abs(table.diagonal) for table in (self.rows, self.cols))
        return math.prod(math.sqrt(column.max(initial=0)) for column in sums)


def transposed(batch: Batch) -> Batch:
    return Batch(batch.dst, batch.src, batch.weight)

"""A view with a node table: it turns entries by id into entries of the view by position."""

import copy
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from streamspec._matrix.census import Census
from streamspec._matrix.spec import MatrixSpec
from streamspec.contracts import Batch, Matrix, kernel

LEAST_ENTRY = float(np.finfo(float).smallest_subnormal)
"""An entry that normalising would round to 0 gets this size, so that the graph keeps the edge."""


class IndexedView:
    def __init__(self, spec: MatrixSpec, census: Census, *, unscaled: bool = False) -> None:
        """If `unscaled`, it has the entries of A that the view uses, without sign or degrees."""
        self.rows, self.cols = census.rows, census.cols
        self._undirected = spec.rule.undirected
        self._own_diagonal = 0, len(self.rows)
        self._loopless = spec.view.uses_degrees
        self._laplacian = spec.view.laplacian and not unscaled
        self._normalized = spec.view.normalized and not unscaled
        self.sign = -1.0 if self._laplacian else 1.0
        # One number for each node: D^-½ in a normalised view, D in the Laplacian.
        degree = census.sums.degree
        self._weights = degree if self._loopless and not unscaled else np.empty(0)
        if self._normalized:
            inverse_roots(degree)
        self.scales = degree if self._normalized else None

    @property
    def nbytes(self) -> int:
        tables = self.rows.nbytes + (0 if self.cols is self.rows else self.cols.nbytes)
        return tables + self._weights.nbytes

    def drop_tables(self) -> None:
        """Tiles that are patched already need them no more."""
        del self.rows, self.cols

    def share(self, number: int, count: int) -> "IndexedView":
        """For one of `count` parts of A, which between them give the `diagonal` once."""
        part = copy.copy(self)
        part._own_diagonal = (
            len(self.rows) * number // count,
            len(self.rows) * (number + 1) // count,
        )
        return part

    def apply(self, stored: Iterable[Batch], block: int) -> Iterator[Batch]:
        """Updates by position that sum to the view, from updates by id that sum to A."""
        yield from map(self.transform, stored)
        yield from self.diagonal(0, len(self.rows), block)

    def diagonal(self, start: int, end: int, block: int) -> Iterator[Batch]:
        """What a Laplacian has in these rows beyond the transformed entries of A."""
        first, weights = self.diagonal_weights(start, end)
        for at in range(0, len(weights), block):
            linked = (np.flatnonzero(weights[at : at + block]) + (first + at)).astype(np.int32)
            diagonal = np.ones(len(linked)) if self._normalized else self._weights[linked]
            yield Batch(linked, linked, diagonal)

    def diagonal_weights(self, start: int, end: int) -> tuple[int, NDArray[np.float64]]:
        """The first of these rows that `diagonal` gives, and the degrees or scales from there."""
        start, end = max(start, self._own_diagonal[0]), min(end, self._own_diagonal[1])
        return start, self._weights[start : end if self._laplacian else start]

    def by_id(self, batch: Batch) -> Batch:
        return Batch(self.rows.ids[batch.src], self.cols.ids[batch.dst], batch.weight)

    def transform(self, stored: Batch) -> Batch:
        src, dst = self.rows.positions(stored.src), self.cols.positions(stored.dst)
        # Updates at a node that is gone cancel among themselves.
        keep = (src >= 0) & (dst >= 0)
        if self._loopless:
            keep &= src != dst
        batch = Batch(src, dst, -stored.weight if self._laplacian else stored.weight)
        if not keep.all():
            batch = batch[keep]
        if self._normalized:
            ends = self._weights[batch.src], self._weights[batch.dst]
            weight = batch.weight * np.maximum(*ends) * np.minimum(*ends)
            if not weight.all():
                lost = (weight == 0) & (np.minimum(*ends) > 0)
                weight[lost] = LEAST_ENTRY * np.sign(batch.weight[lost])
            batch = Batch(batch.src, batch.dst, weight)
        return mirrored(batch) if self._undirected else batch


def table_bytes(matrix: Matrix) -> int:
    """What `IndexedView.nbytes` would be, at most."""
    return 28 * len(matrix.row_ids) + (0 if matrix.symmetric else 20 * len(matrix.col_ids)) + 8


def view_bytes(matrix: Matrix) -> int:
    """What `IndexedView.nbytes` would be."""
    weights = 8 * len(matrix.row_ids) * matrix.view.uses_degrees
    tables = {id(ids): 20 * len(ids) + 4 for ids in (matrix.row_ids, matrix.col_ids)}
    return weights + sum(tables.values())


def mirrored(batch: Batch) -> Batch:
    """Each edge in both directions, and each loop once."""
    mirror, loop = transposed(batch), batch.src == batch.dst
    return Batch.concatenate([batch, mirror[~loop] if loop.any() else mirror])


def transposed(batch: Batch) -> Batch:
    return Batch(batch.dst, batch.src, batch.weight)


@kernel
def inverse_roots(degrees: NDArray[np.float64]) -> None:
    for i in range(len(degrees)):
        degrees[i] = 1 / np.sqrt(degrees[i]) if degrees[i] > 0 else degrees[i]

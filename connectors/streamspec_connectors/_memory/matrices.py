"""A symmetric SciPy or NumPy matrix gives only its lower triangle, as Matrix Market does."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Description, InputError, ReadOptions
from streamspec_connectors._decode.field_map import refuse_fields
from streamspec_connectors._decode.tables.matrices import labels_by_position, matrix_entries
from streamspec_connectors._ranges import Batches, BatchSource


class SparseSource(BatchSource):
    def __init__(self, matrix: Any, options: ReadOptions) -> None:
        _check_form(matrix, options)
        if options.columns:
            raise InputError("A sparse matrix has no columns to name; leave out columns=.")
        rows = matrix.tocsr()
        if not rows.has_canonical_format:
            rows = rows.copy()  # The caller's matrix stays as it is.
            rows.sum_duplicates()
        self._rows = rows = _with_every_row(rows) if options.view and options.view.of_rows else rows
        halved = rows.shape[0] == rows.shape[1] and not options.whole_rows
        symmetric = halved and (rows != rows.T).nnz == 0
        description = Description(graph=False, shape=rows.shape, mirrored=symmetric)
        super().__init__("matrix", description, options)

    def batches(self) -> Batches:
        matrix = self._rows
        for first in range(0, matrix.nnz, self.batch_size):
            at = np.arange(
                first, min(first + self.batch_size, matrix.nnz), dtype=matrix.indptr.dtype
            )
            rows = np.searchsorted(matrix.indptr, at, side="right") - 1
            yield matrix_entries(rows, matrix.indices[at], matrix.data[at], self.description)


class DenseSource(BatchSource):
    def __init__(
        self, matrix: NDArray[Any], options: ReadOptions, labels: Iterable[object] = ()
    ) -> None:
        """`labels` name both the rows and the columns."""
        self._labels = labels_by_position(labels) if options.names else None
        _check_form(matrix, options)
        self._matrix = matrix = np.asarray(matrix)
        rows, cols = matrix.shape
        halved = rows == cols and not options.whole_rows
        symmetric = halved and all(map(np.array_equal, matrix, matrix.T))
        description = Description(graph=False, shape=(rows, cols), mirrored=symmetric)
        super().__init__("matrix", description, options)

    def batches(self) -> Batches:
        height, width = self._matrix.shape
        step = max(self.batch_size // max(width, 1), 1)
        for top in range(0, height, step):
            for left in range(0, width, self.batch_size):
                block = self._matrix[top : top + step, left : left + self.batch_size]
                rows, cols = np.nonzero(block)
                batch = matrix_entries(rows + top, cols + left, block[rows, cols], self.description)
                yield replace(batch, names=self._labels)


def _with_every_row(matrix: Any) -> Any:
    """An empty row gets a stored zero, so that it counts among the rows of a window."""
    if not (empty := np.diff(matrix.indptr) == 0).any() or not matrix.shape[1]:
        return matrix
    places = matrix.indptr[:-1][empty]
    data, indices = (np.insert(each, places, 0) for each in (matrix.data, matrix.indices))
    return type(matrix)((data, indices, matrix.indptr + np.append(0, empty.cumsum())), matrix.shape)


def _check_form(matrix: Any, options: ReadOptions) -> None:
    refuse_fields(options, "a matrix")
    if matrix.ndim != 2:
        raise InputError(f"A matrix needs two dimensions, but the array has shape {matrix.shape}.")
    if matrix.dtype.kind not in "biufc":
        raise InputError(
            f"A matrix must hold numbers, not {matrix.dtype}. "
            'If its rows are edges, say so with columns="src,dst".'
        )

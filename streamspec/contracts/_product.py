"""The one fold that a store may compute by itself."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts._batch import Batch
from streamspec.contracts._kernel import kernel
from streamspec.contracts._linear_map import LinearMap
from streamspec.contracts._operator import Fold, Layout


class Product(Fold):
    """target[k] += factor · M · source[k] for a few vectors, in place and by position.

    Both arrays are contiguous, have one row for each vector, and are of one precision, single or
    double. A spool multiplies straight from its tiles, several times as fast as any other fold is
    fed. For eight vectors or more, a fold with a row for each node makes better use of the cache.

    >>> import numpy as np
    >>> from streamspec.contracts import Batch
    >>> source, target = np.array([[1.0, 10.0]]), np.zeros((1, 2))
    >>> fold = Product(source, target)  # An operator would yield it.
    >>> fold.update(Batch(np.int32([0, 1]), np.int32([1, 0]), np.array([2.0, 3.0])))
    >>> target.tolist()
    [[20.0, 3.0]]
    """

    concurrent = True

    def __init__(
        self,
        source: NDArray[Any],
        target: NDArray[Any],
        factor: float = 1.0,
        layout: Layout = Layout.TILES,
    ) -> None:
        self.source, self.target, self.factor, self.layout = source, target, factor, layout

    def update(self, batch: Batch) -> None:
        _multiply_add(batch.src, batch.dst, batch.weight, self.factor, self.source, self.target)

    def update_by_products(self, matrix: LinearMap) -> bool:
        transposed = self.layout is Layout.TRANSPOSED_TILES
        matrix.multiply_add(self.source.T, self.target.T, self.factor, transposed=transposed)
        return True

    def spawn(self) -> Self:
        return type(self)(self.source, np.zeros_like(self.target), self.factor, self.layout)

    def merge(self, other: Self) -> None:
        self.target += other.target

    def result(self) -> None:
        del self.source, self.target  # Whoever still holds the fold must not hold the vectors.


@kernel
def _multiply_add(
    rows: NDArray[np.int32],
    cols: NDArray[np.int32],
    weights: NDArray[np.float64],
    factor: float,
    source: NDArray[Any],
    target: NDArray[Any],
) -> None:
    for vector in range(len(source)):
        x, y = source[vector], target[vector]
        for i in range(len(rows)):
            y[np.uint32(rows[i])] += factor * weights[i] * x[np.uint32(cols[i])]

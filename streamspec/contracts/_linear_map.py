"""A matrix that is known by its products with vectors."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

_TEMPORARY_BYTES = 1 << 24


class LinearMap(ABC):
    """A real matrix M, by position. Its entries need not be stored anywhere.

    >>> import numpy as np
    >>> class Shift(LinearMap):
    ...     shape = 3, 3
    ...     def times(self, vectors, *, transposed=False):
    ...         return np.roll(vectors, -1 if transposed else 1, axis=0)
    >>> target = np.zeros((3, 1))
    >>> Shift().multiply_add(np.array([[1.0], [2.0], [3.0]]), target, 10)
    >>> target.ravel().tolist()
    [30.0, 10.0, 20.0]
    """

    shape: tuple[int, int]
    diagonal: NDArray[np.float64] | None = None
    """The diagonal of a square matrix, if it is known without a product for each entry."""

    @abstractmethod
    def times(
        self, vectors: NDArray[np.float64], *, transposed: bool = False
    ) -> NDArray[np.float64]:
        """M · vectors, or Mᵀ · vectors, as a new array. Each vector is a column."""

    def squared(self) -> "LinearMap | None":
        """The matrix of the squared entries, if a product with it is as cheap."""
        return None

    def multiply_add(
        self, source: NDArray[Any], target: NDArray[Any], factor: float, *, transposed: bool = False
    ) -> None:
        """target += factor · M · source, a few columns at a time so that temporaries stay small."""
        for first in range(0, source.shape[1], step := self._columns_at_once):
            part = np.array(source[:, first : first + step], np.float64, order="C")
            product = self.times(part, transposed=transposed)
            product *= factor
            target[:, first : first + step] += product

    @property
    def _columns_at_once(self) -> int:
        return max(_TEMPORARY_BYTES // (8 * max(*self.shape, 1)), 4)

"""A view whose rows are divided among the workers of a cluster."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts._linear_map import LinearMap

if TYPE_CHECKING:
    from streamspec.contracts._operator import Matrix

T = TypeVar("T")


class OwnRows(LinearMap):
    """One worker's rows of the view. Vectors hold the entries of its own nodes alone.

    A product fetches the other entries from the other workers, so all must ask for it together.
    """

    row_ids: NDArray[np.uint64]
    col_ids: NDArray[np.uint64]
    scales: NDArray[np.float64] | None
    """As in `Matrix`, for the nodes that this worker owns."""
    threads: int


class Shards(ABC):
    """Runs functions on all workers, for an operator that sets `sharded`.

    An argument may be or hold a handle, which each worker replaces with its own object. That
    object lasts as long as the handle. If a worker is lost, the operator is run again.
    """

    own_rows: Any
    """The handle of the `OwnRows`."""
    can_gather: bool
    """Whether one machine's memory holds the table of all nodes."""

    @abstractmethod
    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Returns a handle of the results. Calls run in order, no later than the next `collect`."""

    @abstractmethod
    def collect(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        """Returns each worker's result."""

    @abstractmethod
    def gather(self) -> "Matrix":
        """The view with the table of all nodes, on which folds run as on one machine."""

"""Arrays that a derived statistic keeps from epoch to epoch, without holding them in memory."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

from numpy.typing import DTypeLike, NDArray


class StoredValues(ABC):
    """A one-dimensional array that is only appended to. A long one lies on disk."""

    length: int

    @abstractmethod
    def append(self, values: NDArray[Any]) -> None:
        """Add values of the array's own dtype at its end."""

    @abstractmethod
    def blocks(self, size: int) -> Iterator[NDArray[Any]]:
        """The values in order, at most `size` at a time. The caller must not change them."""

    @abstractmethod
    def whole(self) -> NDArray[Any]:
        """A copy of all the values."""


class Storage(ABC):
    """One statistic's arrays. With --state, those that are kept are saved with its snapshot."""

    @abstractmethod
    def new(self, dtype: DTypeLike) -> StoredValues:
        """An empty array. It goes with the object, unless it is kept."""

    @abstractmethod
    def keep(self, name: str, values: StoredValues, *, nodes: Sequence[str] = ()) -> None:
        """Replace the array of this name with one from `new`. Append no more to it.

        `nodes` lists its fields that hold the ids of nodes, whose names are then kept as well.
        """

    @abstractmethod
    def get(self, name: str) -> StoredValues | None:
        """None if nothing was kept under the name, or if the saved arrays were damaged."""

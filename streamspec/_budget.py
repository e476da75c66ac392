"""The shares of --memory."""

from dataclasses import dataclass

from streamspec._units import format_bytes


@dataclass(frozen=True)
class Budget:
    """The shares are the same with and without a spool, and so are the answers."""

    total: int
    grouped: bool = False

    @property
    def reading(self) -> int:
        """For a source's buffers and the chunks in flight."""
        return self.total // 10

    @property
    def sorting(self) -> int:
        """For compacting entries and laying them out for passes.

        With groups it is divided in three: for updates that wait to be split by group, for the
        group whose turn it is, and for the largest group.
        """
        return self.total // (15 if self.grouped else 5)

    @property
    def state(self) -> int:
        """For the node table and the operators."""
        return self.total * 13 // 20  # The last twentieth is for what the allocator keeps.

    @property
    def names(self) -> int:
        """For the names of nodes, if a statistic needs them. It is half of the last twentieth."""
        return self.total // 40

    @property
    def entries_without_tiles(self) -> int:
        """Up to this many non-zeros, a matrix is passed as it is stored.

        Groups give up their tiles after each turn, and a small one could not earn them back.
        """
        return 1 << 13 if self.grouped else -1

    @staticmethod
    def holding(state: int) -> str:
        """The smallest --memory that leaves `state` bytes for state."""
        return format_bytes((state + 1) * 20 / 13)

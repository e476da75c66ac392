"""What every decoder returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Batch, Description


@dataclass(frozen=True)
class Decoded:
    """The updates in a run of records. A strict reader stops at the first fault."""

    batch: Batch
    records: NDArray[np.int64]
    """For each update, the index of the record that it came from; never decreasing."""
    faults: Sequence[tuple[int, str]]
    """(index, cause) of each record that could not be decoded, in order. It gives no updates."""
    description: Description | None
    """What the first good record says of the stream, or None if there is none."""
    clearings: Sequence[tuple[int, float]] = ()
    """(index, time) of each record that deletes all entries, in order."""

    @staticmethod
    def of_fault(cause: str) -> "Decoded":
        return Decoded(Batch.concatenate([]), np.empty(0, np.int64), [(0, cause)], None)

    def before(self, index: int) -> "Decoded":
        kept = self.records < index
        faults = [fault for fault in self.faults if fault[0] < index]
        clearings = [clearing for clearing in self.clearings if clearing[0] < index]
        return Decoded(self.batch[kept], self.records[kept], faults, self.description, clearings)

    def of_records(self, indices: Sequence[int]) -> "Decoded":
        """If what was decoded were the records at these ascending indices of a longer run."""
        return replace(
            self,
            records=np.array(indices, np.int64)[self.records],
            faults=[(indices[at], cause) for at, cause in self.faults],
            clearings=[(indices[at], time) for at, time in self.clearings],
        )

"""Every decoder returns its updates and faults in this form."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Batch, Description


@dataclass(frozen=True)
class Decoded:
    """The updates in a run of records. A strict reader stops at the first fault."""

    batch: Batch
    records: NDArray[np.int64]
    """Each update came from the record with this index. The indices never decrease."""
    faults: Sequence[tuple[int, str]]
    """Each record that could not be decoded has its index and cause here, in order."""
    description: Description | None
    """The first good record describes the stream. This is None if there is none."""
    clearings: Sequence[tuple[int, float]] = ()
    """Each record that deletes all entries has its index and time here, in order."""
    filtered: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    """The indices of the records that a condition left out, in order."""

    @property
    def offsets(self) -> int:
        """In a file, each update and each record that is listed apart takes one offset."""
        return len(self.batch) + len(self.faults) + len(self.clearings) + len(self.filtered)

    @staticmethod
    def of_fault(cause: str, records: int = 1) -> "Decoded":
        faults = [(index, cause) for index in range(records)]
        return Decoded(Batch.concatenate([]), np.empty(0, np.int64), faults, None)

    def before(self, index: int) -> "Decoded":
        kept = self.records < index
        faults = [fault for fault in self.faults if fault[0] < index]
        clearings = [clearing for clearing in self.clearings if clearing[0] < index]
        return Decoded(
            self.batch[kept],
            self.records[kept],
            faults,
            self.description,
            clearings,
            self.filtered[self.filtered < index],
        )

    def of_records(self, indices: Sequence[int] | NDArray[np.int64]) -> "Decoded":
        """If what was decoded were the records at these ascending indices of a longer run."""
        places = np.asarray(indices, np.int64)
        return replace(
            self,
            records=places[self.records],
            filtered=places[self.filtered],
            faults=[(int(places[at]), cause) for at, cause in self.faults],
            clearings=[(int(places[at]), time) for at, time in self.clearings],
        )


def merged(groups: Sequence[tuple[Sequence[int], Decoded]]) -> Decoded:
    """Merge groups that were decoded apart into one run. Each comes with its records' indices."""
    parts = [decoded.of_records(indices) for indices, decoded in groups]
    records = np.concatenate([np.empty(0, np.int64), *(part.records for part in parts)])
    order = np.argsort(records, kind="stable")
    faults = dict(fault for part in parts for fault in part.faults)
    described = {
        next(index for index in indices if index not in faults): decoded.description
        for indices, decoded in groups
        if decoded.description
    }
    return Decoded(
        Batch.concatenate([part.batch for part in parts])[order],
        records[order],
        sorted(faults.items()),
        described[min(described)] if described else None,
        sorted(clearing for part in parts for clearing in part.clearings),
        np.sort(np.concatenate([records[:0], *(part.filtered for part in parts)])),
    )

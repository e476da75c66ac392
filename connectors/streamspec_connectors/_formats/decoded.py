"""What every decoder returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Batch, Description


@dataclass(frozen=True)
class Decoded:
    """The updates in a run of records. A file stops at the first fault; a topic goes on."""

    batch: Batch
    records: NDArray[np.int64]
    """For each update, the index of the record that it came from; never decreasing."""
    faults: Sequence[tuple[int, str]]
    """(index, cause) of each record that could not be decoded, in order. It gives no updates."""
    description: Description | None
    """What the first good record says of the stream, or None if there is none."""

"""The gate for batches that come from a connector."""

import numpy as np

from streamspec._errors import InputError
from streamspec.contracts import Batch


def checked(batch: Batch, source_name: str) -> Batch:
    """Kernels do not check bounds, so a connector's mistake must stop here."""
    columns = [batch.src, batch.dst, batch.weight, *([] if batch.time is None else [batch.time])]
    if (
        any(column.shape != (len(batch),) for column in columns)
        or [column.dtype for column in columns[:3]] != [np.uint64, np.uint64, np.float64]
        or not np.isfinite(batch.weight).all()
    ):
        raise InputError(
            f"{source_name} gave a malformed batch. It needs columns of equal length: "
            "uint64 ids from node_ids, and finite float64 weights."
        )
    return Batch(*(np.require(column, requirements=["C", "A", "W"]) for column in columns))

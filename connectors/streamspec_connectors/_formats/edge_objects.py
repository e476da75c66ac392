"""Updates written one to a record, as the objects that any JSON or msgpack client can read."""

import math
from collections.abc import Iterator
from typing import Any

from streamspec.contracts import Batch


def edge_objects(batch: Batch) -> Iterator[dict[str, Any]]:
    times = [math.nan] * len(batch) if batch.time is None else batch.time.tolist()
    columns = batch.src.tolist(), batch.dst.tolist(), batch.weight.tolist(), times
    for src, dst, weight, time in zip(*columns, strict=True):
        edge = {"src": src, "dst": dst, "weight": weight}
        if not math.isnan(time):
            edge["time"] = time
        yield edge

"""An epoch's traffic: the entries of a window, or the change in those of a cumulative job."""

import zlib
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Batch, EpochEntries, Storage, StoredValues, kernel

Records = NDArray[Any]
"""Each has a `src` and a `dst`, by which they are sorted."""
TRAFFIC = np.dtype([("src", "<u8"), ("dst", "<u8"), ("weight", "<f8")])
"""A weight is negative where deletions prevail, or where an entry of a cumulative job shrank."""
_ROUNDING = 1e-9  # A smaller relative change of an entry is none.


def traffic_of(
    entries: EpochEntries, storage: Storage, block: int, *, presence_only: bool
) -> StoredValues | None:
    """None in the first epoch of a cumulative job, whose entries may be a whole history."""
    blocks = (_records(batch, presence_only) for batch in entries.batches())
    traffic = storage.new(TRAFFIC)
    if not entries.cumulative:
        for records in blocks:
            traffic.append(records)
        return traffic
    before, now = storage.get("entries"), storage.new(TRAFFIC)
    for new, old in aligned(blocks, before.blocks(block) if before else (), TRAFFIC):
        now.append(new)
        if before:
            changes = np.empty(len(new) + len(old), TRAFFIC)
            traffic.append(changes[: _subtract(new, old, changes)])
    storage.keep("entries", now)
    return traffic if before else None


def checksum_of(traffic: StoredValues, block: int) -> int:
    checksum = 0
    for records in traffic.blocks(block):
        checksum = zlib.crc32(records.view(np.uint8).data, checksum)
    return checksum


def aligned(
    traffic: Iterable[Records], others: Iterable[Records], dtype: np.dtype[Any]
) -> Iterator[tuple[Records, Records]]:
    """Two sorted streams, cut at common positions. `dtype` is that of the second."""
    streams = [(block for block in stream if len(block)) for stream in (traffic, others)]
    heads = [np.empty(0, TRAFFIC), np.empty(0, dtype)]
    while True:
        heads = [h if len(h) else next(rest, h) for h, rest in zip(heads, streams, strict=True)]
        if not (lasts := [_position(head[-1]) for head in heads if len(head)]):
            return
        first, second = (bisect_right(head, min(lasts), key=_position) for head in heads)
        yield heads[0][:first], heads[1][:second]
        heads = [heads[0][first:], heads[1][second:]]


def _position(record: np.void) -> tuple[int, int]:
    return int(record["src"]), int(record["dst"])


def _records(batch: Batch, presence_only: bool) -> Records:
    records = np.empty(len(batch), TRAFFIC)
    records["src"], records["dst"] = batch.src, batch.dst
    records["weight"] = 1 if presence_only else batch.weight
    return records


@kernel
def order_at(first: Records, i: int, second: Records, j: int) -> int:
    """In a merge, -1 if `first[i]` comes next, 1 if `second[j]` does, and 0 if they coincide."""
    if i == len(first) or j == len(second):
        return 1 if i == len(first) else -1
    one, other = first[i], second[j]
    if one.src != other.src:
        return -1 if one.src < other.src else 1
    return 0 if one.dst == other.dst else -1 if one.dst < other.dst else 1


@kernel
def _subtract(new: Records, old: Records, changes: Records) -> int:
    count = i = j = 0
    while i < len(new) or j < len(old):
        order = order_at(new, i, old, j)
        now = new[i].weight if order <= 0 else 0.0
        before = old[j].weight if order >= 0 else 0.0
        if abs(now - before) > _ROUNDING * abs(before):
            changes[count] = new[i] if order <= 0 else old[j]
            changes[count].weight = abs(now - before) * (1 if abs(now) >= abs(before) else -1)
            count += 1
        i, j = i + (order <= 0), j + (order >= 0)
    return count

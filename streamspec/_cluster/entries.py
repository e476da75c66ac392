"""An epoch's entries in order, merged from the shards a block at a time."""

import uuid
from collections.abc import Iterator
from functools import partial

import numpy as np

from streamspec._cluster.prepared import Prepared, Run
from streamspec._cluster.worker import scans
from streamspec._log.events import Epoch
from streamspec.contracts import Batch


def sorted_entries(prepared: Prepared, group: str | None, epoch: Epoch) -> Iterator[Batch]:
    """After a loss they are read from the start, and those already given are skipped."""
    merged: Iterator[Batch] = iter(())
    generation, given, read, token = -1, 0, 0, uuid.uuid4().hex

    def following(run: Run) -> Batch | None:
        nonlocal merged, generation, read
        if generation != prepared.generation:
            run(partial(scans.open_entries, group=group, epoch=epoch, token=token))
            merged = _merged([_blocks(run, number, token) for number in prepared.holders])
            generation, read = prepared.generation, 0
        return next(merged, None)

    while (batch := prepared.attempt(following)) is not None:
        if len(new := batch[given - read :]):
            yield new
        given = max(given, read := read + len(batch))


def _blocks(run: Run, number: int, token: str) -> Iterator[Batch]:
    step = partial(scans.next_entries, token=token)
    while (batch := next(run(step, only=[number]))) is not None:
        yield batch


def _merged(streams: list[Iterator[Batch]]) -> Iterator[Batch]:
    """No row is in two streams, so a stable sort by row keeps each row's columns in order."""
    heads = [Batch.concatenate([])] * len(streams)
    while True:
        heads = [h if len(h) else next(rest, h) for h, rest in zip(heads, streams, strict=True)]
        if not any(map(len, heads)):
            return
        last = min(head.src[-1] for head in heads if len(head))
        counts = [np.searchsorted(head.src, last, "right") for head in heads]
        batch = Batch.concatenate([head[:count] for head, count in zip(heads, counts, strict=True)])
        heads = [head[count:] for head, count in zip(heads, counts, strict=True)]
        yield batch[np.argsort(batch.src, kind="stable")]

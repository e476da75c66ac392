"""Ranges of a log with one partition, whose offsets count updates."""

from collections.abc import Generator, Iterator
from contextlib import closing

from streamspec.contracts import Batch, Chunk, StreamspecError

Batches = Generator[Batch, None, None]


def chunks_in_range(
    batches: Batches, offset: int, start: int, end: int | None, name: str
) -> Iterator[Chunk]:
    """Updates [start, end) of `batches`, which begin at `offset` and are read no further."""
    with closing(batches):
        if end is not None and end <= start:
            return
        for batch in batches:
            after = offset + len(batch)
            first, last = max(offset, start), after if end is None else min(after, end)
            if first < last:
                yield Chunk(batch[first - offset : last - offset], first, last)
            if last == end:
                return
            offset = after
    if offset < (wanted := start if end is None else end):
        raise range_gone(name, offset, wanted)


def range_gone(name: str, start: int, end: int) -> StreamspecError:
    return StreamspecError(
        f"{name} no longer holds updates {start} to {end}. "
        "Leave it unchanged while the job runs, or run without --no-spool."
    )

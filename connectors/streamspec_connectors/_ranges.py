"""A log whose records have no offsets of their own is numbered here, and cut into ranges."""

import os
from abc import abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import (
    Batch,
    Chunk,
    Description,
    ReadOptions,
    Rejected,
    Source,
    StreamspecError,
)
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.limits import batch_size
from streamspec_connectors._decode.times import Notation

Batches = Generator[Batch, None, None]
Parts = Generator[Batch | Chunk, None, None]
"""Consecutive parts of a log. A chunk counts its offsets from an origin of its own."""


def chunks_in_range(
    parts: Parts, offset: int, start: int, end: int | None, name: str
) -> Iterator[Chunk]:
    """Yield offsets [start, end) of `parts`, which begin at `offset` and are read no further."""
    with closing(parts):
        if end is not None and end <= start:
            return
        for part in parts:
            after = offset + size_of(part)
            chunk = moved(part, offset) if isinstance(part, Chunk) else Chunk(part, offset, after)
            first, last = max(offset, start), after if end is None else min(after, end)
            if first < last:
                yield clipped(chunk, first, last)
            if last == end:
                return
            offset = after
    if offset < (wanted := start if end is None else end):
        raise range_gone(name, offset, wanted)


def numbered(decoded: Decoded, reject: Callable[[int, str], tuple[str, bytes]]) -> Parts:
    """Give an offset to each update, fault, clearing and filtered record.

    `reject` gives the cause and the bytes of a fault.
    """
    batch, records = decoded.batch, decoded.records
    if decoded.offsets == len(batch):
        yield batch
        return
    listed = np.array([index for index, _ in (*decoded.faults, *decoded.clearings)], np.int64)
    others = np.sort(np.concatenate([listed, decoded.filtered]))

    def offsets_of(indices: NDArray[np.int64]) -> NDArray[np.int64]:
        return np.searchsorted(records, indices) + np.searchsorted(others, indices)

    offset_of = dict(zip(listed.tolist(), offsets_of(listed).tolist(), strict=True))
    offsets = np.arange(len(batch)) + np.searchsorted(others, records)
    rejected = [Rejected(offset_of[at], *reject(at, cause)) for at, cause in decoded.faults]
    filtered = offsets_of(decoded.filtered)
    chunk = Chunk(batch, 0, decoded.offsets, 0, offsets, rejected, filtered=filtered)
    yield from with_clearings(chunk, [(offset_of[at], time) for at, time in decoded.clearings])


def with_clearings(chunk: Chunk, clearings: Iterable[tuple[int, float]]) -> Iterator[Chunk]:
    """Each clearing, an offset and a time, gets a chunk of its own, so no cut takes it early."""
    start = chunk.start
    for offset, time in clearings:
        if start < offset:
            yield clipped(chunk, start, offset)
        yield replace(clipped(chunk, offset, start := offset + 1), cleared_at=time)
    if start < chunk.end:
        yield clipped(chunk, start, chunk.end)


def size_of(part: Batch | Chunk) -> int:
    """Return the number of offsets that a part takes."""
    return part.end - part.start if isinstance(part, Chunk) else len(part)


def moved(chunk: Chunk, start: int) -> Chunk:
    by = start - chunk.start
    offsets = None if chunk.offsets is None else chunk.offsets + by
    rejected = [replace(record, offset=record.offset + by) for record in chunk.rejected]
    filtered = None if chunk.filtered is None else chunk.filtered + by
    return replace(
        chunk,
        start=start,
        end=chunk.end + by,
        offsets=offsets,
        rejected=rejected,
        filtered=filtered,
    )


def clipped(chunk: Chunk, start: int, end: int) -> Chunk:
    if (start, end) == (chunk.start, chunk.end):
        return chunk
    part, offsets = slice(start - chunk.start, end - chunk.start), chunk.offsets
    if offsets is not None:
        part = slice(*np.searchsorted(offsets, [start, end]))
        offsets = offsets[part]
    rejected = [record for record in chunk.rejected if start <= record.offset < end]
    if (filtered := chunk.filtered) is not None:
        filtered = filtered[slice(*np.searchsorted(filtered, [start, end]))]
    batch, cleared_at = chunk.batch[part], chunk.cleared_at
    return Chunk(
        batch, start, end, chunk.partition, offsets, rejected, cleared_at, filtered=filtered
    )


def range_gone(name: str, start: int, end: int) -> StreamspecError:
    return StreamspecError(
        f"{name} no longer holds updates {start} to {end}. "
        "Leave it unchanged while the job needs it. If it was rotated, name all its files, "
        "oldest first."
    )


def as_paths(location: object) -> list[str] | None:
    if not isinstance(location, list | tuple) or not location:
        return None
    if not all(isinstance(item, str | os.PathLike) for item in location):
        return None
    return list(map(os.fsdecode, location))


class BatchSource(Source):
    """A finite source that can produce its batches again, always from the first one."""

    def __init__(self, name: str, description: Description, options: ReadOptions) -> None:
        self.name = name
        self.description = description
        self.options = options
        self.notation = Notation.of(options)
        self.batch_size = batch_size(options)

    @abstractmethod
    def batches(self) -> Parts:
        """Yield all updates, in the same order at each call."""

    def read(
        self, start: Mapping[int, int], end: Mapping[int, int] | None = None
    ) -> Iterator[Chunk]:
        last = None if end is None else end.get(0, 0)
        return chunks_in_range(self.batches(), 0, start.get(0, 0), last, f"The {self.name}")

    def describe(self) -> Description:
        return self.description


def parts_of_table(decoded: Iterable[Decoded]) -> Parts:
    """A table has no rejected records, since its first fault is an error."""
    for each in decoded:
        yield from numbered(each, lambda index, cause: (cause, b""))

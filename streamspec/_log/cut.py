"""The pinned part of the log that an epoch covers, and how to read it from the source again."""

from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from streamspec._errors import InputError, StreamspecError
from streamspec._log.order import VOID_TIME, Clearing, order_of, partition_and_offset
from streamspec.contracts import Batch, Chunk, Source

_YEAR_10000 = 253_402_300_800
_SPAN_FIELDS = "start", "end", "updates", "skip"


@dataclass(frozen=True)
class Span:
    """Of a partition's updates at offsets [start, end), `updates` after the first `skip`.

    A record may hold many updates, so offsets alone would not do.
    """

    start: int
    end: int
    updates: int
    skip: int = 0


@dataclass(frozen=True)
class Cut:
    """The updates in `spans` with event times in [since, until), in milliseconds since 1970."""

    spans: Mapping[int, Span]
    since: int | None = None
    until: int | None = None
    cleared: float | None = None
    """Upserts before this second are void."""
    cleared_order: int | None = None
    """The place in the log of the truncation that made them void."""

    @property
    def clearing(self) -> Clearing | None:
        return None if self.cleared is None else Clearing(self.cleared, self.cleared_order)

    @property
    def updates(self) -> int:
        return sum(span.updates for span in self.spans.values())

    def published(self) -> dict[str, dict[str, int]]:
        """The field `cut` of a record."""
        cleared = {} if self.cleared is None else {"cleared_us": round(self.cleared * 1e6)}
        spans = {
            str(number): {key: n for key, n in vars(span).items() if n or key != "skip"} | cleared
            for number, span in self.spans.items()
        }
        if self.cleared_order is not None:
            partition, offset = partition_and_offset(self.cleared_order)
            spans.get(str(partition), {})["cleared_offset"] = offset
        return spans

    @staticmethod
    def of_record(
        spans: Mapping[str, Mapping[str, int]], since: int | None, until: int | None
    ) -> "Cut":
        cleared = [span["cleared_us"] / 1e6 for span in spans.values() if "cleared_us" in span]
        orders = [
            order_of(int(number), int(span["cleared_offset"]))
            for number, span in spans.items()
            if "cleared_offset" in span
        ]
        by_partition = {
            int(number): Span(**{key: int(n) for key, n in span.items() if key in _SPAN_FIELDS})
            for number, span in spans.items()
        }
        return Cut(by_partition, since, until, max(cleared, default=None), *orders[:1])

    def only(self, partitions: Container[int]) -> "Cut":
        return replace(self, spans={n: span for n, span in self.spans.items() if n in partitions})

    def read(self, source: Source, *, compacted: bool = False) -> Iterator[Chunk]:
        """The cut's updates, void ones too. Only a `compacted` log may have lost some."""
        spans = {number: span for number, span in self.spans.items() if span.updates}
        start = {number: span.start for number, span in spans.items()}
        end = {number: span.end for number, span in spans.items()}
        found = {number: -span.skip for number, span in spans.items()}
        for chunk in source.read(start, end) if spans else ():
            chunk = replace(chunk, batch=checked(chunk.batch, source.name), rejected=())
            if self.since is not None or self.until is not None:
                chunk = part_of(chunk, self._in_time(chunk))
            before, wanted = found[chunk.partition], spans[chunk.partition].updates
            found[chunk.partition] += len(chunk.batch)
            if before < 0 or found[chunk.partition] > wanted:
                chunk = part_of(chunk, slice(max(-before, 0), max(wanted - before, 0)))
            yield chunk
        for number, span in spans.items():
            if found[number] < span.updates and not compacted:
                raise changed(source, number, span, f"now hold {max(found[number], 0)}")

    def upserts(self, chunk: Chunk, *, ordered: bool) -> Batch:
        """The chunk's upserts without the void ones, which in an ordered log become deletions."""
        batch = with_order(chunk) if ordered else chunk.batch
        if self.clearing is None:
            return batch
        void = self.clearing.voids(times := event_times(chunk), batch._order)
        if not ordered:
            return batch[~void]
        weight, times = np.where(void, 0.0, batch.weight), np.where(void, VOID_TIME, times)
        return replace(batch, weight=weight, time=times)

    def _in_time(self, chunk: Chunk) -> NDArray[np.bool_]:
        seconds = event_times(chunk)
        within, times = is_date(seconds), milliseconds(seconds)
        if self.since is not None:
            within &= times >= self.since
        if self.until is not None:
            within &= times < self.until
        return within


class ChangedError(StreamspecError):
    """The source no longer holds what was read from it."""


def changed(source: Source, partition: int, span: Span, how: str) -> ChangedError:
    return ChangedError(
        f"{source.name} has changed: offsets {span.start} to {span.end - 1} of partition "
        f"{partition} held {span.updates} updates, and {how}."
    )


def offsets_of(chunk: Chunk) -> NDArray[np.int64]:
    return chunk.start + np.arange(len(chunk.batch)) if chunk.offsets is None else chunk.offsets


def with_order(chunk: Chunk) -> Batch:
    return replace(chunk.batch, _order=order_of(chunk.partition, offsets_of(chunk)))


def part_of(chunk: Chunk, which: slice | NDArray[np.bool_]) -> Chunk:
    """Some of the updates, over the same range of offsets."""
    return replace(chunk, batch=chunk.batch[which], offsets=offsets_of(chunk)[which])


def in_groups(chunk: Chunk, admitted: Sequence[Mapping[int, int] | None]) -> NDArray[np.bool_]:
    """Which updates count for their group.

    For each name in the batch's groups, `admitted` has the offset from which they do, by partition,
    or None if none does.
    """
    assert chunk.batch.groups is not None
    starts = [np.inf if each is None else each.get(chunk.partition, 0) for each in admitted]
    return np.asarray(offsets_of(chunk) >= np.array(starts)[chunk.batch.groups.codes])


def event_times(chunk: Chunk) -> NDArray[np.float64]:
    return np.full(len(chunk.batch), np.nan) if chunk.batch.time is None else chunk.batch.time


def is_date(seconds: NDArray[np.float64]) -> NDArray[np.bool_]:
    return np.abs(seconds) <= _YEAR_10000


def milliseconds(seconds: NDArray[np.float64]) -> NDArray[np.float64]:
    """The millisecond that each time falls in. Rounded first, since 0.001 is no exact float."""
    return np.floor(np.rint(seconds * 1e6) / 1e3)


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
    if batch.groups and len(batch):
        codes, known = batch.groups.codes, len(batch.groups.names)
        if codes.shape != (len(batch),) or not 0 <= codes.min() <= codes.max() < known:
            raise InputError(
                f"{source_name} gave malformed groups. Each update needs a name's code."
            )
    if (vectors := batch.vectors) is not None and not (
        vectors.ndim == 2 and len(vectors) == len(batch) and vectors.dtype == np.float64
    ):
        raise InputError(f"{source_name} gave malformed vectors. They need a float64 row each.")
    aligned = (np.require(column, requirements=["C", "A", "W"]) for column in columns)
    return Batch(*aligned, groups=batch.groups, names=batch.names, vectors=vectors)

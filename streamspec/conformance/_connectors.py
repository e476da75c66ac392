"""The laws of a source."""

from collections.abc import Iterable, Mapping
from contextlib import closing

import numpy as np

from streamspec._log.cut import checked
from streamspec.contracts import Batch, Chunk, Connector, ReadOptions, Source

_SMALL_MEMORY = 1 << 20


def check_connector(kind: type[Connector], location: object) -> None:
    """Check the source at `location`, which must hold updates and give them to each new source.

    It must give the same updates under any memory, in chunks that fit it, and replay any range.

    >>> from importlib.metadata import entry_points
    >>> memory = entry_points(group="streamspec.connectors")["memory"].load()
    >>> check_connector(memory, [("a", "b", 1), ("b", "c", 2)])
    """
    stranger = "conformance-check://nowhere"
    require(kind().source(stranger, ReadOptions()) is None, f"it must not claim {stranger}")
    with closing(_open(kind, location, ReadOptions())) as source:
        chunks = list(source.read({}))
        whole = _by_partition(chunks, source)
        require(any(map(len, whole.values())), "the location must hold some updates")
        description = source.describe()
        if source.replayable:
            _check_ranges(source, chunks, whole)

    with closing(_open(kind, location, ReadOptions(memory=_SMALL_MEMORY))) as source:
        chunks = list(source.read({}))
        _require_equal(_by_partition(chunks, source), whole, "updates must not depend on memory")
        require(source.describe() == description, "the description must not depend on memory")
        largest = max(32 * len(chunk.batch) for chunk in chunks)
        require(largest <= _SMALL_MEMORY, "a chunk must stay within ReadOptions.memory")


def require(holds: object, law: str) -> None:
    if not holds:
        raise AssertionError(law)


def _open(kind: type[Connector], location: object, options: ReadOptions) -> Source:
    source = kind().source(location, options)
    if source is None:
        raise AssertionError("it must claim the location")
    return source


def _check_ranges(source: Source, chunks: list[Chunk], whole: Mapping[int, Batch]) -> None:
    start = {chunk.partition: chunk.start for chunk in reversed(chunks)}
    end = {chunk.partition: chunk.end for chunk in chunks}
    middle = {number: (start[number] + end[number]) // 2 for number in start}
    halves = [*source.read(start, middle), *source.read(middle, end)]
    _require_equal(_by_partition(halves, source), whole, "two ranges must add up to the whole")
    require(not any(len(c.batch) for c in source.read(end)), "nothing may follow the end")
    for number in start:
        alone = _by_partition(source.read(start, {number: end[number]}), source)
        _require_equal(alone, {number: whole[number]}, "only the named partitions may be read")


def _by_partition(chunks: Iterable[Chunk], source: Source) -> dict[int, Batch]:
    parts: dict[int, list[Batch]] = {}
    reached: dict[int, int] = {}
    for chunk in chunks:
        require(reached.get(chunk.partition, chunk.start) == chunk.start, "chunks must abut")
        reached[chunk.partition] = chunk.end
        offsets = (
            chunk.start + np.arange(len(chunk.batch)) if chunk.offsets is None else chunk.offsets
        )
        inside = (np.diff(offsets, prepend=chunk.start, append=chunk.end - 1) >= 0).all()
        require(len(offsets) == len(chunk.batch), "each update must have an offset")
        require(inside or not len(offsets), "offsets must ascend within their chunk's range")
        parts.setdefault(chunk.partition, []).append(checked(chunk.batch, source.name))
    return {number: Batch.concatenate(batches) for number, batches in parts.items()}


def _require_equal(found: Mapping[int, Batch], expected: Mapping[int, Batch], law: str) -> None:
    def content(log: Mapping[int, Batch]) -> dict[int, list[bytes]]:
        return {
            number: [
                each.tobytes() for each in vars(batch).values() if isinstance(each, np.ndarray)
            ]
            for number, batch in log.items()
            if len(batch)
        }

    require(content(found) == content(expected), law)

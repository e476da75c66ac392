"""How a feed spelled the ids of a batch."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

LONGEST_NAME = 1000
"""A name is cut to this many bytes, so that 50 of them fit in any output record."""
_USUAL_BYTES = 64
_POOL = pa.system_memory_pool()  # Arrow's default pool keeps megabytes of what is freed.
Ids = NDArray[np.uint64]


class Names:
    """Ids with their names. An id that is not among them is spelled as its decimal number.

    Give one to `node_ids` for each column of ids, and then to the `Batch`.

    >>> from streamspec.contracts import node_ids
    >>> names = Names()
    >>> ids = node_ids(["ann", 7, "ann"], names)
    >>> known, texts = names.distinct()
    >>> known.tolist() == [ids[0]], texts.to_pylist()
    (True, [b'ann'])
    """

    def __init__(self, parts: Iterable[tuple[Ids, Any]] = ()) -> None:
        self.parts = list(parts)
        """Each has ids, which may repeat, and an Arrow array of `large_binary` beside them."""
        self._distinct: tuple[Ids, Any] | None = None

    def add(self, ids: Ids, texts: Any) -> None:
        """Note a name for each id. `texts` is an Arrow array of strings or bytes, without nulls."""
        if not len(ids):
            return
        texts = _compute().cast(texts, pa.large_binary(), memory_pool=_POOL)
        if np.diff(bounds_of(texts)).max() > LONGEST_NAME:
            cut = _compute().binary_replace_slice
            texts = cut(texts, LONGEST_NAME, 1 << 40, b"", memory_pool=_POOL)
        if texts.nbytes > _USUAL_BYTES * len(ids):  # One long name may fill many rows.
            ids, texts = sorted_distinct([(ids, texts)])
        self.parts.append((ids, texts))
        self._distinct = None

    def distinct(self) -> tuple[Ids, Any]:
        """Each id once and ascending, with its name.

        Ids that spell themselves are left out, unless they could pass for bipartite targets.
        """
        if self._distinct is None:
            ids, texts = sorted_distinct(self.parts)
            bounds, characters = bounds_of(texts), characters_of(texts)
            filled = np.flatnonzero((np.diff(bounds) > 0) & (ids < 2**63))
            numeric = filled[characters[bounds[filled]] - np.uint8(ord("0")) < 10]
            same = _compute().equal(taken(texts, numeric), _decimal(ids[numeric]))
            if len(own := numeric[_flags(same)]):
                kept = np.delete(np.arange(len(ids)), own)
                ids, texts = ids[kept], taken(texts, kept)
            self._distinct = ids, texts
        return self._distinct


def bytes_of(names: Names) -> int:
    """The memory that the ids and their names take."""
    return sum(ids.nbytes + texts.nbytes for ids, texts in names.parts)


def texts_of(names: Names, ids: Ids) -> Any:
    """The name of each id, as an Arrow array of `large_binary`."""
    known, texts = names.distinct()
    places, found = places_in(known, ids)
    named, plain = taken(texts, places[found]), _decimal(ids[~found])
    order = np.where(found, np.cumsum(found), len(named) + np.cumsum(~found)) - 1
    return taken(pa.concat_arrays([named, plain], _POOL), order)


def places_in(ascending: Ids, ids: Ids) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Where each id stands among the ascending ones, and whether it is there at all."""
    if not len(ascending):
        return np.zeros(len(ids), np.intp), np.zeros(len(ids), bool)
    places = np.searchsorted(ascending, ids).clip(max=len(ascending) - 1)
    return places, ascending[places] == ids


def sorted_distinct(parts: list[tuple[Ids, Any]], *, each_sorted: bool = False) -> tuple[Ids, Any]:
    if not sum(len(ids) for ids, _ in parts):
        return np.empty(0, np.uint64), texts_from(np.zeros(1, np.int64), np.empty(0, np.uint8))
    ids = np.concatenate([ids for ids, _ in parts])
    ids = ids[order := np.argsort(ids, kind="stable" if each_sorted else "quicksort")]
    first = np.append(True, ids[1:] != ids[:-1])
    return ids[first], taken(pa.concat_arrays([texts for _, texts in parts], _POOL), order[first])


# These go through Arrow's buffers, since its own conversions import pandas where it is installed.
def texts_from(bounds: NDArray[np.int64], characters: NDArray[np.uint8]) -> Any:
    buffers = [None, pa.py_buffer(bounds), pa.py_buffer(characters)]
    return pa.Array.from_buffers(pa.large_binary(), len(bounds) - 1, buffers)


def bounds_of(texts: Any) -> NDArray[np.int64]:
    bounds: NDArray[np.int64] = np.frombuffer(texts.buffers()[1] or bytes(8), np.int64)
    return bounds[texts.offset : texts.offset + len(texts) + 1]


def characters_of(texts: Any) -> NDArray[np.uint8]:
    return np.frombuffer(texts.buffers()[2] or b"", np.uint8)


def taken(texts: Any, places: NDArray[np.intp]) -> Any:
    return _compute().take(texts, _arrow(places), memory_pool=_POOL)


def _decimal(ids: Ids) -> Any:
    texts = _compute().cast(_arrow(ids), pa.large_string(), memory_pool=_POOL)
    return texts.view(pa.large_binary())


def _flags(truths: Any) -> NDArray[np.bool_]:
    bits = np.frombuffer(truths.buffers()[1] or b"", np.uint8)
    return np.unpackbits(bits, count=len(truths), bitorder="little").view(bool)


def _arrow(numbers: NDArray[Any]) -> Any:
    buffers = [None, pa.py_buffer(np.ascontiguousarray(numbers))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(numbers.dtype), len(numbers), buffers)


def _compute() -> Any:
    """Imported late, since a job without names may never need it."""
    import pyarrow.compute

    return pyarrow.compute

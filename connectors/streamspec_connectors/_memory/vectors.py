"""Under a view of rows, an array gives its rows, and an iterable its vectors or batches of them."""

import reprlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Batch, Description, InputError, ReadOptions
from streamspec_connectors._decode.column_names import ROLES
from streamspec_connectors._decode.field_map import refuse_fields
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._decode.records.decoder import RecordDecoder
from streamspec_connectors._decode.vectors.builder import not_finite, rows_at_once
from streamspec_connectors._memory.iterables import IterableSource
from streamspec_connectors._ranges import BatchSource, Parts, parts_of_table

Open = Callable[[Any], BatchSource | None]
_RECORDS_AT_ONCE = 256


class ArraySource(BatchSource):
    """Its chunks are views of the array, where that holds doubles."""

    def __init__(self, array: Any, options: ReadOptions) -> None:
        refuse_fields(options, "an array")
        self._rows = _as_rows(array, "The array", copy=None)
        super().__init__("rows", Description(graph=False, width=self._rows.shape[1]), options)

    def batches(self) -> Parts:
        return _checked_batches(self._rows, 0, self.options)


class ItemSource(IterableSource):
    """The items of an iterable, of which the first has been looked at."""

    def __init__(self, items: Iterable[Any], first: Any, options: ReadOptions) -> None:
        super().__init__("rows", Description(graph=False), items, options)
        self._first = first


class VectorSource(ItemSource):
    def batches(self) -> Parts:
        refuse_fields(self.options, "an iterable of vectors")
        height, width = _as_rows(self._first, "Item 0", copy=None).shape
        self.description, done = Description(graph=False, width=width), 0

        def copied(number: int, item: Any) -> NDArray[Any]:
            # A generator may fill the same array again for its next item.
            rows = _as_rows(item, f"Item {number}", copy=True)
            if rows.shape[1] != width:
                raise InputError(
                    f"Item {number} has rows of {rows.shape[1]} numbers, but the first has {width}."
                )
            return rows

        items = (copied(*each) for each in enumerate(self._items))
        most = rows_at_once(width + 16, self.options) // max(height, 1)
        for group in self.groups(items, max(most, 1)):
            rows = np.concatenate(group) if group[1:] else group[0]
            yield from _checked_batches(rows, done, self.options)
            done += len(rows)


class RecordSource(ItemSource):
    """Each item is a dict, which is read as a JSON object would be."""

    def batches(self) -> Parts:
        decoder, done = RecordDecoder(self.options, Messages("The records")), 0
        for group in self.groups(map(_as_json, self._items), _RECORDS_AT_ONCE):
            decoded = decoder.decode(group)
            for at, cause in decoded.faults[:1]:
                raise InputError(f"Item {done + at}: {cause}.")
            self.description = decoded.description or self.description
            yield from parts_of_table([decoded])
            done += len(group)


class StackedSource(ItemSource):
    """Each item is a table or a sparse matrix, whose rows follow those of the one before."""

    def __init__(
        self, items: Iterable[Any], first: Any, options: ReadOptions, opener: Open
    ) -> None:
        super().__init__(items, first, options)
        self._open = opener

    def batches(self) -> Parts:
        above, usual = 0, None
        for number, item in enumerate(self._items):
            if (source := self._open(item)) is None:
                raise InputError(f"Item {number} is {reprlib.repr(item)}, but must be a table.")
            height, width = (own := source.describe()).shape or (0, 0)
            usual = usual or (own.width, own.features, width)
            if usual != (own.width, own.features, width):
                raise InputError(f"Item {number} has other columns than the first.")
            self.description = replace(own, shape=own.shape and (above + height, width))
            for part in source.batches():
                if isinstance(part, Batch):
                    part = replace(part, src=part.src + np.uint64(above))
                yield part
            above += height


def is_vector(item: Any) -> bool:
    """A short tuple is an entry, unless its first two items cannot be ids."""
    if isinstance(item, tuple):
        ends = [each for each in item[:2] if isinstance(each, Real)]
        fractional = any(each % 1 for each in ends)
        return len(item) == 1 or fractional or (len(item) > len(ROLES) and len(ends) == 2)
    if isinstance(item, list):
        return not any(isinstance(each, str | bytes) for each in item[:2])
    return hasattr(item, "__array__")


def _as_rows(item: Any, name: str, *, copy: bool | None) -> NDArray[Any]:
    if np.ma.is_masked(item):
        raise InputError(f"{name} has masked entries; give them a value with filled().")
    try:
        rows = np.asarray(item)
        rows = rows.astype(np.float64) if rows.dtype == object else rows.copy() if copy else rows
    except (OverflowError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{name} is no vector or batch of vectors: {error}") from None
    if rows.ndim not in (1, 2) or not rows.shape[-1]:
        raise InputError(
            f"{name} has the shape {rows.shape}, but must be a vector or a batch of vectors. "
            "Give it the shape (rows, columns)."
        )
    if rows.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must hold real numbers, not {rows.dtype}. "
            'If its rows are entries, say so with columns="src,dst,weight".'
        )
    return np.atleast_2d(rows)


def _checked_batches(rows: NDArray[Any], first: int, options: ReadOptions) -> Parts:
    for at in range(0, len(rows), step := rows_at_once(rows.shape[1], options)):
        block = rows[at : at + step].astype(np.float64, copy=False)
        for row, column in not_finite(block)[:1]:
            raise InputError(
                f"Row {first + at + row}, column {column}: the entry is {block[row, column]}, "
                "but must be a finite real number."
            )
        yield Batch.of_vectors(block)


def _as_json(item: Any) -> Any:
    if isinstance(item, Mapping):
        return {key: _as_json(value) for key, value in item.items()}
    return item.tolist() if hasattr(item, "tolist") else list(item) if type(item) is tuple else item

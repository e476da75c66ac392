"""Turns tiles of the stored matrix into tiles of the view, or into products with it.

The view and the latest changes are applied as a tile is read. So the tiles of a base outlast its
degrees and its nodes' positions, and serve later epochs.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from streamspec._matrix.indexed_view import LEAST_ENTRY, IndexedView
from streamspec._matrix.tiles import ROW_MASK, Keys, Tile, Tiles
from streamspec._store.passes import share_out
from streamspec._store.tile_delta import TileDelta
from streamspec.contracts import Batch, Product, kernel, prefetch

Positions = tuple[NDArray[np.int32], NDArray[np.int32]]
"""Where the rows and the columns of the tiles lie in the view. Empty if in the same places."""
Spans = NDArray[np.int64]
"""Rows (start, end, first column of the block) that cover a tile's entries that still hold."""
Vector = NDArray[Any]
Floats = NDArray[np.float64]
MODERATE_WEIGHT = 1e12
"""A product scales the vector and not the entries, so beyond this a partial sum might overflow."""
_TILES_PER_READ = 4
_LINE, _AHEAD = 16, 1024  # In entries: a cache line, and how far a product looks ahead.
_COLUMNS_PER_TASK = 1 << 18


class PatchedTiles:
    def __init__(
        self,
        tiles: Tiles,
        view: IndexedView,
        delta: TileDelta,
        positions: Positions,
        *,
        transpose: bool,
    ) -> None:
        self._tiles, self._view, self._positions = tiles, view, positions
        self._scales = np.empty(0) if view.scales is None else view.scales
        self._shape = (len(view.rows), len(view.cols))[:: -1 if transpose else 1]
        first_rows: NDArray[np.integer] = tiles.first_rows
        if len(positions[0]):
            first_rows = np.append(0, positions[0][tiles.first_rows[1:]])
        self._row_bounds = np.append(first_rows, self._shape[0]).tolist()
        """Where each strip begins in the view, and where the last one ends."""
        added = view.transform(delta.added)
        self._added = [added[rows] for rows in _by_strip(added.src, first_rows)]
        self._gone = [
            delta.gone[each] for each in _by_strip(delta.gone & ROW_MASK, tiles.first_rows)
        ]
        self._patched: dict[tuple[int, int, int], Spans] = {}
        """By strip, start and length, for whole strips and tiles from which an entry is gone."""

    def strips(self) -> list[Iterator[Batch]]:
        """The tiles of each strip. A tile is overwritten by the next one of its strip."""
        return [filter(len, self._expanded(strip)) for strip in range(len(self._added))]

    @property
    def can_multiply(self) -> bool:
        """Whether `multiply` is safe from overflow and underflow."""
        least, largest = self._tiles.weight_range
        return least >= 1 / MODERATE_WEIGHT and largest <= MODERATE_WEIGHT

    def multiply(
        self, product: Product, pool: Executor, threads: int, check: Callable[[], None]
    ) -> None:
        """Does what a pass of `strips` would do to the fold, by M·x = ±S·(A·(S·x)) + diagonal·x."""
        source, target = product.source, product.target
        shapes = (len(source), self._shape[1]), (len(source), self._shape[0])
        if (source.shape, target.shape) != shapes or source.dtype != target.dtype:
            raise ValueError(f"a Product needs arrays of one type, and of the shapes {shapes}")
        scaled, columns = source, self._positions[1]
        if len(self._scales) or len(columns):
            scaled = np.empty((len(source), len(columns) or source.shape[1]), source.dtype)

            def scale_columns(start: int) -> None:
                for x, u in zip(source, scaled, strict=True):
                    _scale_columns(x, columns, self._scales, start, u[start:][:_COLUMNS_PER_TASK])

            share_out(scale_columns, range(0, scaled.shape[1], _COLUMNS_PER_TASK), pool, threads)

        def multiply_strip(strip: int) -> None:
            check()
            sums = np.zeros((len(source), self._tiles.heights[strip]), source.dtype)
            whole = 1 << 62 if self._tiles.in_memory else _TILES_PER_READ * self._tiles.tile_length
            for tile in self._tiles.strip(strip, whole):
                spans = self._spans(strip, tile)
                for u, partial_sums in zip(scaled, sums, strict=True):
                    _accumulate(tile.entries, tile.weights, spans, u, partial_sums)
            first_row, factor = self._tiles.first_rows[strip], product.factor * self._view.sign
            first, diagonal = self._view.diagonal_weights(*self._row_bounds[strip : strip + 2])
            in_one_sweep = len(self._scales) and not len(self._positions[0])
            in_one_sweep = in_one_sweep and (first, len(diagonal)) == (first_row, sums.shape[1])
            for x, y, partial_sums in zip(source, target, sums, strict=True):
                if in_one_sweep:
                    _add_laplacian(partial_sums, diagonal, product.factor, x[first:], y[first:])
                    continue
                _add_rows(partial_sums, first_row, self._positions[0], self._scales, factor, y)
                _add_diagonal(diagonal, len(self._scales) > 0, product.factor, x[first:], y[first:])
            if len(self._added[strip]):
                product.update(self._added[strip])

        share_out(multiply_strip, range(len(self._added)), pool, threads)

    def _expanded(self, strip: int) -> Iterator[Batch]:
        length, first_row = self._tiles.tile_length, self._tiles.first_rows[strip]
        out = np.empty(length, np.int32), np.empty(length, np.int32), np.empty(length)
        for tile in self._tiles.strip(strip, length):
            count = _unpack(tile.entries, tile.weights, self._spans(strip, tile), first_row, out)
            _apply_view(count, self._positions, self._scales, self._view.sign, out)
            yield Batch(*out)[:count]
        yield self._added[strip]
        start, end = self._row_bounds[strip : strip + 2]
        yield from self._view.diagonal(start, end, length)

    def _spans(self, strip: int, tile: Tile) -> Spans:
        key = strip, tile.start, len(tile.entries)
        if (spans := self._patched.get(key)) is None:
            segments, first_row = self._tiles.segments[strip], self._tiles.first_rows[strip]
            spans, gone = _find_spans(
                tile.entries, tile.start, segments, first_row, self._gone[strip]
            )
            if gone or len(tile.entries) > _TILES_PER_READ * self._tiles.tile_length:
                self._patched[key] = spans
        return spans


def _by_strip(rows: NDArray[np.integer], first_rows: NDArray[np.integer]) -> list[NDArray[np.intp]]:
    """For each strip, the places of the rows that lie in it, ascending."""
    strips = (np.searchsorted(first_rows, rows, "right") - 1).astype(np.uint16)
    ends = np.cumsum(np.bincount(strips, minlength=len(first_rows)))
    return np.split(np.argsort(strips, kind="stable"), ends[:-1])


@kernel
def _find_spans(
    entries: NDArray[np.uint32], start: int, segments: NDArray[np.int64], first_row: int, gone: Keys
) -> tuple[Spans, int]:
    """The spans of a tile that begins at `start` of its strip, and how many entries are gone."""
    first = np.searchsorted(segments[:, 0], start, "right") - 1
    last = np.searchsorted(segments[:, 0], start + len(entries))
    spans, count, found = np.empty((last - first, 3), np.int64), 0, 0
    for segment in range(first, last):
        low, column = max(segments[segment, 0] - start, 0), segments[segment, 1]
        high = segments[segment + 1, 0] - start if segment + 1 < last else len(entries)
        begin = np.searchsorted(gone, column + (entries[low] >> 16) << 32)
        end = np.searchsorted(gone, column + (entries[high - 1] >> 16) + 1 << 32)
        if count + (end - begin) + (last - segment) > len(spans):
            spans = np.concatenate((spans, np.empty((len(spans) + end - begin, 3), np.int64)))
        for key in gone[begin:end]:
            entry = np.uint32(((key >> 32) - column << 16) | ((key & ROW_MASK) - first_row))
            at = low + np.searchsorted(entries[low:high], entry)
            if at < high and entries[at] == entry:
                spans[count, 0], spans[count, 1], spans[count, 2] = low, at, column
                low, count, found = at + 1, count + 1, found + 1
        spans[count, 0], spans[count, 1], spans[count, 2] = low, high, column
        count += 1
    return spans[:count].copy(), found


@kernel
def _accumulate(
    entries: NDArray[np.uint32], weights: NDArray[Any], spans: Spans, source: Vector, sums: Vector
) -> None:
    for span in range(len(spans)):
        start, end, x = spans[span, 0], spans[span, 1], source[spans[span, 2] :]
        whole = end - (end - start) % _LINE
        for at in range(start, whole, _LINE):
            # The scattered sums keep the hardware's own prefetcher from running far enough ahead.
            prefetch(entries, at + _AHEAD)
            prefetch(x, int(entries[at] >> 16) + _AHEAD)
            _add_entries(entries[at:], weights[at:], _LINE, x, sums)
        _add_entries(entries[whole:], weights[whole:], end - whole, x, sums)


def _add_entries_source(
    entries: NDArray[np.uint32], weights: NDArray[Any], count: int, source: Vector, sums: Vector
) -> None:
    if len(weights):
        for i in range(count):
            sums[np.uint16(entries[i])] += weights[i] * source[np.uint32(entries[i] >> 16)]
    else:
        for i in range(count):
            sums[np.uint16(entries[i])] += source[np.uint32(entries[i] >> 16)]


_add_entries: Callable[..., None] = numba.njit(_add_entries_source, inline="always")


@kernel
def _scale_columns(
    source: Vector, positions: NDArray[np.int32], scales: Floats, start: int, scaled: Vector
) -> None:
    """S·x, by position in the tiles from `start` on. Empty positions or scales change nothing."""
    if not len(positions):
        by, x = scales[start:], source[start:]
        for i in range(len(scaled)):
            scaled[i] = by[i] * x[i]
        return
    moved = positions[start:]
    for i in range(len(scaled) if len(source) else 0):
        at = np.uint32(min(moved[i], len(source) - 1))  # A node that is gone may lie beyond.
        scaled[i] = scales[at] * source[at] if len(scales) else source[at]


@kernel
def _add_rows(
    sums: Vector,
    first_row: int,
    positions: NDArray[np.int32],
    scales: Floats,
    factor: float,
    target: Vector,
) -> None:
    if len(positions):
        moved = positions[first_row:]
        for i in range(len(sums)):
            if sums[i] != 0:  # A node that is gone has the position of some other node.
                at = np.uint32(moved[i])
                target[at] += factor * sums[i] * (scales[at] if len(scales) else 1.0)
    elif len(scales):
        into, by = target[first_row:], scales[first_row:]
        for i in range(len(sums)):
            into[i] += factor * by[i] * sums[i]
    else:
        into = target[first_row:]
        for i in range(len(sums)):
            into[i] += factor * sums[i]


@kernel
def _add_laplacian(
    sums: Vector, scales: Floats, factor: float, source: Vector, target: Vector
) -> None:
    """`_add_rows` and `_add_diagonal` at once, for a normalised Laplacian with unmoved rows."""
    for i in range(len(sums)):
        diagonal = 1.0 if scales[i] != 0 else 0.0
        target[i] += factor * (diagonal * source[i] - scales[i] * sums[i])


@kernel
def _add_diagonal(
    weights: Floats, normalized: bool, factor: float, source: Vector, target: Vector
) -> None:
    """A Laplacian's diagonal: the degrees, or if it is normalised, 1 where a scale is not 0."""
    for i in range(len(weights)):
        diagonal = 1.0 if normalized and weights[i] != 0 else weights[i]
        target[i] += factor * diagonal * source[i]


@kernel
def _unpack(
    entries: NDArray[np.uint32],
    stored: NDArray[Any],
    spans: Spans,
    first_row: int,
    out: tuple[NDArray[np.int32], NDArray[np.int32], Floats],
) -> int:
    """Returns how many entries were written."""
    count = 0
    for span in range(len(spans)):
        start, end, column = spans[span, 0], spans[span, 1], spans[span, 2]
        some, rows, cols, weights = (
            entries[start:end],
            out[0][count:],
            out[1][count:],
            out[2][count:],
        )
        # Each step is a plain loop of its own, which the compiler can vectorise.
        for i in range(len(some)):
            rows[i], cols[i] = first_row + (some[i] & 0xFFFF), column + (some[i] >> 16)
        factors = stored[start:end]
        for i in range(len(some)):
            weights[i] = factors[i] if len(stored) else 1.0
        count += len(some)
    return count


@kernel
def _apply_view(
    count: int,
    positions: Positions,
    scales: Floats,
    sign: float,
    out: tuple[NDArray[np.int32], NDArray[np.int32], Floats],
) -> None:
    """Empty positions or scales change nothing."""
    rows, cols, weights = out
    for side, moved in (rows, positions[0]), (cols, positions[1]):
        for i in range(count if len(moved) else 0):
            side[i] = moved[np.uint32(side[i])]
    if len(scales):
        for i in range(count):
            one, other = scales[np.uint32(rows[i])], scales[np.uint32(cols[i])]
            # In this order, an entry and its mirror image round alike, and underflow last.
            partial = sign * weights[i] * max(one, other)
            entry = partial * min(one, other)
            if entry == 0 and weights[i] != 0 and min(one, other) > 0:
                entry = np.copysign(LEAST_ENTRY, sign * weights[i])
            weights[i] = entry
    elif sign != 1:
        for i in range(count):
            weights[i] *= sign

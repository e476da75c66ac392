"""Batches of rows: cutting a stream into them, and the views that are local to a row.

A batch holds whole rows, but a sorted stream may give a long row in pieces, so that memory does not
follow the largest degree. The first piece has more than LONG_ROW entries. Each piece but the last
is a batch of its own, and the last one begins the next batch.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from streamspec._spool.entries import WeightRule
from streamspec.contracts import Batch, View

LONG_ROW = 1 << 14
"""Up to this many entries, a row is small beside the blocks that every pass holds."""
_BYTES_PER_ENTRY = 96  # Of a whole row: its pieces, their join, and the temporaries of a fold.


def whole_row_bytes(longest: int | None) -> int:
    """The state that it takes to hold rows of up to `longest` entries whole."""
    return _BYTES_PER_ENTRY * max((longest or 0) - LONG_ROW, 0)


class RowCutter:
    """Holds back each partition's last row until the next one begins."""

    def __init__(self) -> None:
        self._open: dict[int, list[Batch]] = {}
        self.held = 0
        """How many entries are held back."""

    def add(self, batch: Batch, partition: int) -> Iterator[Batch]:
        if len(batch) == 0:
            return
        held, last = self._open.setdefault(partition, []), batch.src[-1]
        others = batch.src[::-1] != last
        start = len(batch) - int(others.argmax()) if others.any() else 0
        if start or (held and held[-1].src[-1] != last):
            self.held -= sum(map(len, held))
            held.append(batch[:start])
            yield _drained(held)
        held.append(Batch.concatenate([batch[start:]]))  # A copy lets the batch be freed.
        self.held += len(batch) - start

    def open_rows(self) -> Iterator[Batch]:
        return map(Batch.concatenate, self._open.values())

    def release(self) -> Iterator[Batch]:
        """Returns the rows that are held back, and forgets them."""
        self.held = 0
        return map(_drained, filter(None, self._open.values()))


def whole_rows(parts: Iterable[tuple[Batch, int]]) -> Iterator[Batch]:
    cutter = RowCutter()
    for batch, partition in parts:
        yield from cutter.add(batch, partition)
    yield from cutter.release()


def rows_or_pieces(entries: Iterable[Batch]) -> Iterator[Batch]:
    """Whole rows, or pieces of long ones, from entries that are sorted by row."""
    cutter = RowCutter()
    for batch in entries:
        yield from cutter.add(batch, 0)
        if cutter.held > LONG_ROW:
            yield from cutter.release()
    yield from cutter.release()


def joined_pieces(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Whole rows, from rows and pieces. Batches without a piece pass without a copy."""
    held: list[Batch] = []
    for batch in filter(len, batches):
        if held and batch.src[0] != held[0].src[0]:
            yield _drained(held)
        if batch.src[0] == batch.src[-1]:
            held.append(batch)
        elif held:
            held.append(batch)
            yield _drained(held)
        else:
            yield batch
    if held:
        yield _drained(held)


def _drained(parts: list[Batch]) -> Batch:
    """The parts as one batch. The list is emptied, so that their memory is free at once."""
    batch = Batch.concatenate(parts)
    parts.clear()
    return batch


class LongDegrees:
    """The degrees of long rows, which no piece shows. They take a pass, once such a row is met."""

    def __init__(self, stored: Callable[[], Iterable[Batch]]) -> None:
        self._stored = stored
        self._degrees: dict[int, float] = {}

    def correct(self, degrees: NDArray[np.float64], rows: Batch, starts: NDArray[np.intp]) -> None:
        """Puts the whole row's degree in place of a piece's. `starts` are those of `rows`."""
        # A view may have dropped the piece's loop.
        if not self._degrees and len(starts) == 1 and len(rows) >= LONG_ROW:
            self._measure()
        if len(rows):
            degrees[0] = self._degrees.get(int(rows.src[0]), degrees[0])

    def _measure(self) -> None:
        for rows in filter(len, self._stored()):
            starts = row_starts(rows)
            degrees = np.add.reduceat(np.abs(rows.weight) * (rows.src != rows.dst), starts)
            long = np.diff(starts, append=len(rows)) > LONG_ROW // 2
            long[0] |= int(rows.src[0]) in self._degrees
            for row, degree in zip(rows.src[starts[long]].tolist(), degrees[long], strict=True):
                self._degrees[row] = self._degrees.get(row, 0.0) + degree


def row_starts(rows: Batch) -> NDArray[np.intp]:
    return np.flatnonzero(np.append(len(rows) > 0, rows.src[1:] != rows.src[:-1]))


def combined(rows: Batch, weights: str) -> Batch:
    """Each entry once, with columns ascending. Under `unit`, the weights are still the sums."""
    ascending = (rows.dst[1:] > rows.dst[:-1]) | (rows.src[1:] != rows.src[:-1])
    if ascending.all() and rows.weight.all():
        return Batch(rows.src, rows.dst, rows.weight)
    ordered = rows._order is not None
    rule = WeightRule("last" if weights == "last" else "sum", undirected=False, ordered=ordered)
    return rule.batch(rule.compact(rule.entries(rows), whole=True))


def as_stored(rows: Batch, rule: WeightRule) -> Batch:
    """Rows of A, from `combined` rows of a stream that lists an undirected edge both ways."""
    if rule.weights == "unit":
        return Batch(rows.src, rows.dst, np.ones(len(rows)))
    if rule.weights == "sum" and rule.undirected:
        return _off_diagonal_times(rows, 2.0)
    return rows


def plus_degrees(stored: Iterable[Batch], long: LongDegrees | None) -> Iterator[Batch]:
    """Rows of D + A without A's loops. The diagonal carries each degree to where it is needed.

    `long` is None if all rows are whole. Of a row in pieces, the first gets the diagonal.
    """
    previous = None
    for rows in stored:
        if len(rows := rows[rows.src != rows.dst]) == 0:
            continue
        starts = row_starts(rows)
        places = starts + np.add.reduceat(rows.dst < rows.src, starts, dtype=np.intp)
        ids, degrees = rows.src[starts], np.add.reduceat(np.abs(rows.weight), starts)
        if long:
            long.correct(degrees, rows, starts)
        new, previous = slice(int(ids[0] == previous), None), ids[-1]
        columns = zip((rows.src, rows.dst, rows.weight), (ids, ids, degrees), strict=True)
        yield Batch(*(np.insert(column, places[new], values[new]) for column, values in columns))


def laplacian(rows: Batch) -> Batch:
    """Rows of D - A, from rows of D + A."""
    return _off_diagonal_times(rows, -1.0)


def scaled_by_row(rows: Batch, long: LongDegrees | None) -> Batch:
    """Divides the rest of each row by the root of its diagonal entry, which is its degree."""
    starts = row_starts(rows)
    degrees = np.add.reduceat(np.where(rows.src == rows.dst, rows.weight, 0), starts)
    if long:
        long.correct(degrees, rows, starts)
    return _off_diagonal_times(rows, np.repeat(degrees**-0.5, np.diff(starts, append=len(rows))))


def scaled_by_column(rows: Batch, degrees: NDArray[np.float64]) -> Batch:
    return _off_diagonal_times(rows, degrees**-0.5)


def normalized(rows: Batch, view: View, long: LongDegrees | None) -> Batch:
    """Rows of a normalised view, from rows of D + A D^-½."""
    rows, diagonal = scaled_by_row(rows, long), rows.src == rows.dst
    if not view.laplacian:
        return rows[~diagonal]
    return Batch(rows.src, rows.dst, np.where(diagonal, 1.0, -rows.weight))


def _off_diagonal_times(rows: Batch, factor: float | NDArray[np.float64]) -> Batch:
    weight = np.multiply(rows.weight, factor, rows.weight.copy(), where=rows.src != rows.dst)
    return Batch(rows.src, rows.dst, weight)

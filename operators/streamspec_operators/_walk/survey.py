"""The first pass of a round: it draws the seeds and takes the sums that need no sampling."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Batch, Fold, Layout, kernel
from streamspec_operators._pieces.row_sampler import RowSample, RowSampler
from streamspec_operators._pieces.rows import Ids, Ints, Rows, row_starts
from streamspec_operators._spectrum import Floats
from streamspec_operators._walk.cliques import worths
from streamspec_operators._walk.index import SPREAD


@dataclass(frozen=True)
class Reading:
    """The walks see the matrix (A - centre·I) / unit, without the rows that are empty in A."""

    unit: float
    centre: float = 0.0

    def centred(self, batch: Batch) -> Batch:
        if self.centre == 0 or len(batch) == 0:
            return batch
        starts = row_starts(batch.src)[:-1]
        diagonal = batch.src == batch.dst
        weight = batch.weight - self.centre * diagonal
        if np.count_nonzero(diagonal) == len(starts):
            return Batch(batch.src, batch.dst, weight)
        bare = starts[~np.logical_or.reduceat(diagonal, starts)]
        src, dst = (np.insert(ids, bare, batch.src[bare]) for ids in (batch.src, batch.dst))
        return Batch(src, dst, np.insert(weight, bare, -self.centre))


@dataclass
class Sums:
    """Of the matrix as read, in its unit."""

    columns: Floats
    """Squared lengths of the columns, summed in buckets by `bucket_of`."""
    overlaps: Floats = field(default_factory=lambda: np.zeros(0))
    """Likewise Σᵢ |A[i, j]|·‖row i‖₁ for each column j."""
    rows: int = 0
    longest: int = 0
    largest_norm: float = 0.0
    """Not divided by the unit."""
    trace: float = 0.0
    worths: Floats = field(default_factory=lambda: np.zeros(2))
    """Of all rows, in cliques and alone, in units of `Reading.unit`ᵖ."""
    squares: float = 0.0


class Survey(Fold):
    """`weigh` gives logarithms of weights to use in place of the sampler's own."""

    layout = Layout.ROWS

    def __init__(
        self,
        sampler: RowSampler,
        reading: Reading,
        *,
        trace: bool = False,
        buckets: int = 0,
        symmetric: bool = False,
        power: int = 0,
        weigh: Callable[[Rows], Floats] | None = None,
    ) -> None:
        self._sampler, self._reading, self._trace, self._weigh = sampler, reading, trace, weigh
        self._power = power
        # The heavy columns of a symmetric matrix are known from its rows.
        self._sums = Sums(np.zeros(0 if symmetric else buckets), np.zeros(buckets))

    def update(self, batch: Batch) -> None:
        sums, unit = self._sums, self._reading.unit
        rows = Rows.of(batch := self._reading.centred(batch))
        self._sampler.add(rows, self._weigh(rows) if self._weigh else None)
        sums.rows += len(rows)
        sums.longest = max(sums.longest, int(rows.lengths.max(initial=0)))
        sums.largest_norm = max(sums.largest_norm, float(rows.norms.max(initial=0)))
        sums.squares += float(np.square(rows.norms / unit).sum())
        if self._trace:
            sums.trace += float((batch.weight[batch.src == batch.dst] / unit).sum())
        if buckets := len(sums.overlaps):
            entries = rows.starts, rows.cols, rows.values
            _add_to_columns(sums.columns, sums.overlaps, _shift(buckets), *entries, unit)
            sums.worths += worths(rows, self._power, unit, unit).sum(axis=1)

    def merge(self, other: Self) -> None:
        self._sampler.merge(other._sampler)
        mine, theirs = self._sums, other._sums
        self._sums = Sums(
            mine.columns + theirs.columns,
            mine.overlaps + theirs.overlaps,
            mine.rows + theirs.rows,
            max(mine.longest, theirs.longest),
            max(mine.largest_norm, theirs.largest_norm),
            mine.trace + theirs.trace,
            mine.worths + theirs.worths,
            mine.squares + theirs.squares,
        )

    def result(self) -> tuple[RowSample, Sums]:
        return self._sampler.result(), self._sums


def bucket_of(cols: Ids, buckets: int) -> Ids:
    """`buckets` is a power of two."""
    return (cols * SPREAD) >> _shift(buckets)


def look_up(keys: Ids, buckets: int, cols: Ids) -> tuple[Ints, NDArray[np.bool_]]:
    """Where each column is among `keys`, which are buckets if there are any, and whether it is."""
    wanted = bucket_of(cols, buckets) if buckets else cols
    at = np.searchsorted(keys[:-1], wanted)
    return at, keys[at] == wanted


def _shift(buckets: int) -> np.uint64:
    return np.uint64(65 - buckets.bit_length())


@kernel
def _add_to_columns(
    squares: Floats,
    overlaps: Floats,
    shift: np.uint64,
    starts: Ints,
    cols: Ids,
    values: Floats,
    unit: float,
) -> None:
    for row in range(len(starts) - 1):
        total = 0.0
        for at in range(starts[row], starts[row + 1]):
            total += abs(values[at])
        total /= unit
        for at in range(starts[row], starts[row + 1]):
            bucket, size = (cols[at] * SPREAD) >> shift, abs(values[at]) / unit
            overlaps[bucket] += size * total
            if len(squares):
                squares[bucket] += size * size

"""The first pass of a round: it draws the seeds and takes the sums that need no sampling."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamspec.contracts import Batch, Fold, Layout, kernel
from streamspec_operators._pieces.row_sampler import RowSample, RowSampler
from streamspec_operators._pieces.rows import Ids, Rows
from streamspec_operators._spectrum import Floats
from streamspec_operators._walk.index import SPREAD


@dataclass(frozen=True)
class Reading:
    """The walks see the matrix (A - centre·I) / unit, without the rows that are empty in A."""

    unit: float
    centre: float = 0.0

    def centred(self, batch: Batch) -> Batch:
        if self.centre == 0 or len(batch) == 0:
            return batch
        starts = np.flatnonzero(np.append(True, batch.src[1:] != batch.src[:-1]))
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
    rows: int = 0
    longest: int = 0
    largest_norm: float = 0.0
    """Not divided by the unit."""
    trace: float = 0.0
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
        weigh: Callable[[Rows], Floats] | None = None,
    ) -> None:
        self._sampler, self._reading, self._trace, self._weigh = sampler, reading, trace, weigh
        self._sums = Sums(np.zeros(buckets))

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
        if len(sums.columns):
            _add_squares(sums.columns, _shift(len(sums.columns)), rows.cols, rows.values, unit)

    def merge(self, other: Self) -> None:
        self._sampler.merge(other._sampler)
        mine, theirs = self._sums, other._sums
        self._sums = Sums(
            mine.columns + theirs.columns,
            mine.rows + theirs.rows,
            max(mine.longest, theirs.longest),
            max(mine.largest_norm, theirs.largest_norm),
            mine.trace + theirs.trace,
            mine.squares + theirs.squares,
        )

    def result(self) -> tuple[RowSample, Sums]:
        return self._sampler.result(), self._sums


def bucket_of(cols: Ids, buckets: int) -> Ids:
    """`buckets` is a power of two."""
    return (cols * SPREAD) >> _shift(buckets)


def _shift(buckets: int) -> np.uint64:
    return np.uint64(65 - buckets.bit_length())


@kernel
def _add_squares(buckets: Floats, shift: np.uint64, cols: Ids, values: Floats, unit: float) -> None:
    scale = 1 / unit
    for at in range(len(cols)):
        buckets[(cols[at] * SPREAD) >> shift] += (values[at] * scale) ** 2

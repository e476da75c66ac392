"""Finds the few stored rows that share a column with a passing one."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import kernel
from streamspec_operators._pieces.rows import Ids, Ints, Rows
from streamspec_operators._spectrum import Floats

# Odd, so the product is a bijection. It only spreads ids over tables; no estimate depends on it.
SPREAD = np.uint64(0x9E3779B97F4A7C15)


class ColumnIndex(NamedTuple):
    """Entries sorted by `key` = column · SPREAD, with a directory on the keys' top bits.

    `present` has 16 bits or more for each entry. It fits in a cache and rejects all but a
    sixteenth of the columns that are absent.
    """

    keys: Ids
    rows: NDArray[np.int32]
    values: Floats
    directory: NDArray[np.int32]
    present: NDArray[np.uint8]
    shift: np.uint64
    """key >> shift is a bit of `present`, and key >> shift + 5 a place in `directory`."""

    @staticmethod
    def of(rows: Rows, unit: float) -> "ColumnIndex":
        keys = rows.cols * SPREAD
        order = np.argsort(keys)
        keys = keys[order]
        bits = max(len(keys).bit_length(), 8) + 4
        places = (keys >> np.uint64(64 - bits)).view(np.int64)
        present = np.zeros(1 << (bits - 3), np.uint8)
        np.bitwise_or.at(present, places >> 3, (1 << (places & 7)).astype(np.uint8))
        directory = np.zeros((1 << (bits - 5)) + 1, np.int32)
        directory[1:] = np.cumsum(np.bincount(places >> 5, minlength=len(directory) - 1))
        owners = np.repeat(np.arange(len(rows), dtype=np.int32), rows.lengths)[order]
        values = rows.values[order] / unit
        return ColumnIndex(keys, owners, values, directory, present, np.uint64(64 - bits))


def link(rows: Rows, pairs: Ints, unit: float) -> Floats:
    """For each pair (j, l) of positions in `rows`: ⟨a_j, a_l⟩ and the entry A[j, l]."""
    order = np.lexsort((rows.cols, np.repeat(np.arange(len(rows)), rows.lengths)))
    return _link(rows.ids, rows.starts, rows.cols[order], rows.values[order] / unit, pairs)


@kernel
def _link(ids: Ids, starts: Ints, cols: Ids, values: Floats, pairs: Ints) -> Floats:
    links = np.zeros((len(pairs), 2))
    for pair in range(len(pairs)):
        left, right = pairs[pair, 0], pairs[pair, 1]
        other, stop = starts[right], starts[right + 1]
        for at in range(starts[left], starts[left + 1]):
            while other < stop and cols[other] < cols[at]:
                other += 1
            if other < stop and cols[other] == cols[at]:
                links[pair, 0] += values[at] * values[other]
            if cols[at] == ids[right]:
                links[pair, 1] = values[at]
    return links

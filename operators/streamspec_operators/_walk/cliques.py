"""Cliques: dense blocks that show in a row alone, so at any size of matrix and with no table.

In a clique of equal entries, a row stands for ‖row‖₂²·‖row‖₁ᵖ⁻² of the trace. Seeds are drawn by
‖row‖₂ᵖ, which is far less if the row is long and its entries are light.
"""

import math

import numpy as np

from streamspec.contracts import kernel
from streamspec_operators._pieces.row_sampler import RowSample
from streamspec_operators._pieces.rows import Ints, Rows
from streamspec_operators._spectrum import Floats

_DEVIATIONS = 4
_TOO_NOISY = 0.1  # A relative error that comes from a handful of lucky seeds.


def worths(rows: Rows, p: int, unit: float, bound: float) -> Floats:
    """For each row, its worth in a clique and alone. No singular value exceeds `bound`."""
    return _worths(rows.starts, rows.values, rows.norms, p, unit, bound)


@kernel
def _worths(
    starts: Ints, values: Floats, norms: Floats, p: int, unit: float, bound: float
) -> Floats:
    found = np.empty((2, len(norms)))
    for row in range(len(norms)):
        total = 0.0
        for at in range(starts[row], starts[row + 1]):
            total += abs(values[at])
        norm, total = norms[row] / unit, min(total, bound) / unit
        together = alone = norm * norm
        for _ in range(p - 2):
            together, alone = together * total, alone * norm
        found[0, row], found[1, row] = together, alone
    return found


def misjudged_worth(totals: Floats, terms: Floats, chances: Floats) -> float:
    """How much of the worth in cliques the seeds clearly lack, or owe to luck.

    `terms` are the seeds' `worths`, and `totals` their sums over all rows. Comparing the ratios of
    the two worths keeps the noise in the size of the sample out of it.
    """
    unsure = chances < 1
    rest, (together, alone) = totals - terms @ ~unsure, terms * unsure / chances
    ratio = together.sum() / (alone.sum() or 1)
    short = float(rest[0] - ratio * rest[1])
    error = math.sqrt((1 - chances) @ (together - ratio * alone) ** 2)
    if short > _DEVIATIONS * error + 1e-9 * totals[0]:
        return short
    return error if error > _TOO_NOISY * totals[0] else 0.0


def unseen_clusters(seeds: RowSample, p: int, unit: float, bound: float) -> float:
    """What a few rows like the seeds, but without one, could add if they formed a clique.

    A sample misses three rows' worth of probability one time in twenty. A clique of rows with k
    entries has k rows, which must all have been missed.
    """
    rows, chances = seeds.rows, seeds.probabilities
    if seeds.log_threshold == -math.inf:
        return 0.0
    sums = np.add.reduceat(np.abs(rows.values / unit), rows.starts[:-1])
    squares = np.maximum(np.square(rows.norms / unit), 1e-300)
    missed = (1 - chances) ** np.maximum(sums**2 / squares, 1)
    together, alone = worths(rows, p, unit, bound) / chances
    # Even if every seed was certain, rows were left out. None outweighs the lightest seed.
    return 3 * float(np.mean(together * missed) + p / 2 * alone.min())

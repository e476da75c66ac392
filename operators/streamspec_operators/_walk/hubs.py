"""Heavy columns, which break the paper's assumption that columns are sparse.

The rows that share a column c of squared length H close cycles worth H^(p/2) through it, however
light they are, and weights of ‖row‖ᵖ may give them no seed at all. Row i stands for about
Σ_c A[i, c]²·H^(p/2 - 1) of that, its pull. The pulls have a known total, so the seeds can be
tested against it, and drawn again with the pull added to their weights.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamspec_operators._pieces.row_sampler import RowSample
from streamspec_operators._pieces.rows import Ids, Rows
from streamspec_operators._spectrum import Floats
from streamspec_operators._walk.survey import Sums, bucket_of

_HEAVY = 4  # A hub's squared length is at least this many times that of the average row.
_DEVIATIONS = 6  # How far a bucket must stand out to be taken for a hub.


@dataclass(frozen=True)
class Hubs:
    """All in the unit of the largest row norm."""

    p: int
    unit: float
    keys: Ids
    """Ascending: the columns, or their buckets if there are any."""
    buckets: int
    rates: Floats
    """The pull of an entry of 1."""
    total: float
    squares: float
    hidden: float = 0.0
    """What a hub could add that is too small to be told from the other columns in its bucket."""

    @staticmethod
    def find(p: int, seeds: RowSample, sums: Sums, bound: float) -> "Hubs":
        """`bound` is the unit of `sums`, and no less than the norm of the matrix."""
        unit, buckets = sums.largest_norm, len(sums.columns)
        rescale = (bound / unit) ** 2
        squares = sums.squares * rescale
        heavy, hidden = _HEAVY * squares / sums.rows, 0.0
        if buckets:
            masses = sums.columns * rescale
            usual = np.median(masses)
            noise = _DEVIATIONS * 1.48 * float(np.median(np.abs(masses - usual)))
            keys = np.flatnonzero(masses - usual > max(heavy, noise)).astype(np.uint64)
            masses = masses[keys]
            worths, hidden = (masses - usual) ** (p / 2), min(noise, rescale) ** (p / 2)
        else:  # A symmetric matrix: its heavy columns are its heavy rows, and those are seeds.
            masses = np.square(seeds.rows.norms / unit)
            keys, chances = seeds.rows.ids[masses > heavy], seeds.probabilities[masses > heavy]
            masses = masses[masses > heavy]
            worths = masses ** (p / 2) / chances
        return Hubs(p, unit, keys, buckets, worths / masses, float(worths.sum()), squares, hidden)

    def pulls(self, rows: Rows) -> Floats:
        if len(self.keys) == 0 or len(rows) == 0:
            return np.zeros(len(rows))
        keys = bucket_of(rows.cols, self.buckets) if self.buckets else rows.cols
        at = np.searchsorted(self.keys[:-1], keys)
        pulls = np.square(rows.values / self.unit) * self.rates[at] * (self.keys[at] == keys)
        return np.add.reduceat(pulls, rows.starts[:-1])

    def weights(self, rows: Rows) -> Floats:
        """‖row‖ᵖ, the pull, and a share by ‖row‖² for hubs that are too many to be listed."""
        norms = rows.norms / self.unit
        return norms**self.p + self.pulls(rows) + norms**2 * (self.total / self.squares / 2)

    def log_weights(self, rows: Rows) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(self.weights(rows))

    def neglect(self, seeds: RowSample, tolerance: float) -> tuple[float, bool]:
        """How much pull the seeds clearly lack, and whether hubs alone may exceed the tolerance."""
        terms = self.pulls(seeds.rows) / seeds.probabilities
        short, error = self.total - terms.sum(), math.sqrt((1 - seeds.probabilities) @ terms**2)
        rows_alone = float(np.sum((seeds.rows.norms / self.unit) ** self.p / seeds.probabilities))
        # Both sums are lower bounds on the trace.
        grave = max(short, error) > self.p * tolerance * max(self.total, rows_alone)
        return max(float(short) - 2 * error, 0), bool(grave)


def unseen_clusters(seeds: RowSample, p: int, unit: float, bound: float) -> float:
    """What a few rows without a seed could add if they formed a clique.

    A sample misses three rows' worth of probability one time in twenty. In a clique, a row of k
    equal entries is worth ‖row‖₂²·‖row‖₁ᵖ⁻², and k such rows must all have been missed.
    """
    rows, chances = seeds.rows, seeds.probabilities
    if seeds.log_threshold == -math.inf:
        return 0.0
    sums = np.add.reduceat(np.abs(rows.values / unit), rows.starts[:-1])
    squares = np.maximum(np.square(rows.norms / unit), 1e-300)
    missed = (1 - chances) ** np.maximum(sums**2 / squares, 1)
    worths = squares * np.minimum(sums, bound / unit) ** (p - 2)
    # Even if every seed was certain, rows were left out. None outweighs the lightest seed.
    lightest = np.min(squares ** (p / 2) / chances)
    return 3 * float(np.mean(worths * missed / chances) + p / 2 * lightest)

"""From walks to an estimate with margins. Seeds have unequal chances and numbers of walks."""

import math
from dataclasses import astuple, dataclass, replace

import numpy as np
from scipy.special import stdtrit

from streamspec_operators._pieces.rows import Ints
from streamspec_operators._sample import RISK_SPENT
from streamspec_operators._spectrum import Floats

FEWEST_DRAWS = 32
"""With fewer, a variance says too little to bound anything."""


@dataclass(frozen=True)
class Tally:
    """Sums over rounds, each of which is weighted by its planned size."""

    size: float = 0
    draws: float = 0
    total: float = 0.0
    variance: float = 0.0
    third: float = 0.0
    unseen: float = 0.0
    """What outcomes could add that were too rare to occur."""

    @staticmethod
    def of(shares: Floats, chances: Floats, counts: Ints, size: int, *, hopped: bool) -> "Tally":
        """`shares` has `counts[i]` walks from the seed with `chances[i]`, in turn."""
        if len(shares) == 0:
            return Tally(size, math.inf)
        seed = np.repeat(np.arange(len(counts)), counts)
        terms = size * shares / (chances * counts)[seed]
        sums = np.bincount(seed, terms)
        variance, third = (float((1 - chances) @ sums**k) for k in (2, 3))
        if not hopped:
            draws = len(shares) if variance else math.inf
            return Tally(size, draws, sums.sum(), variance, third)
        # A seed's only walk has no mean to be compared with, and 0 errs on the safe side.
        errors = terms - np.where(counts > 1, sums / counts, 0)[seed]
        factors = (chances * counts / np.maximum(counts - 1, 1))[seed]
        variance += float(factors @ errors**2)
        third += float(factors @ errors**3)
        draws = len(shares) if (chances == 1).all() else len(chances)
        return Tally(size, draws, sums.sum(), variance, third, 3 * np.abs(terms).mean())

    def __add__(self, other: "Tally") -> "Tally":
        sums = Tally(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))
        return replace(sums, unseen=max(self.unseen, other.unseen))

    @property
    def mean(self) -> float:
        return float(self.total / self.size)

    def margins(self, confidence: float) -> tuple[float, float]:
        """Student's interval, longer on the side of the skew by the first Cornish-Fisher term."""
        if self.draws < FEWEST_DRAWS:
            return math.inf, math.inf
        quantile = float(stdtrit(self.draws - 1, 1 - RISK_SPENT * (1 - confidence) / 2))
        plain = quantile * math.sqrt(self.variance) + self.unseen
        skew = self.third / self.variance * (2 * quantile**2 + 1) / 6 if self.variance else 0.0
        return float(plain + max(-skew, 0)) / self.size, float(plain + max(skew, 0)) / self.size


def allot(weights: Floats, chances: Floats, size: int) -> Ints:
    """Walks for each seed: `size` shared by weight, and one at least. That is 2·size at most."""
    shares = weights / chances
    return np.maximum(size * shares / (shares.sum() or 1), 1).astype(np.int64)

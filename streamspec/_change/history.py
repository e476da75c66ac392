"""Recent moves, and the limit that they set for the next."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from streamspec._change.profile import LEVEL, Floats

LEAST_MOVES = 3
_REMEMBERED = 40
_LATELY = 7
_FAR_OUT = 3  # Times the median move.
_LEAST_SCALE = 0.01
_UNKNOWN_SCALE = 0.1


@dataclass(frozen=True)
class Move:
    roots: list[float]
    """The change in the root of each count."""
    growth: float
    """The change in the logarithm of the number of eigenvalues."""
    alert: bool = False


def remembered(moves: list[Move], latest: Move) -> list[Move]:
    return [*moves, latest][-_REMEMBERED:]


def score(move: Move, moves: list[Move], noise: float, count: int, sensitivity: float) -> float:
    """The largest part of `move`, as a multiple of its limit: a t-test with Bonferroni's rule."""
    if len(moves) < LEAST_MOVES:
        variances, growth, freedom = np.full(len(LEVEL), _UNKNOWN_SCALE**2), 0.0, _REMEMBERED
    else:
        usual = _usual(moves)
        variances = _variances(np.array([past.roots for past in usual]))
        growth, freedom = float(np.mean([past.growth**2 for past in usual])), 2 * len(usual)
    roots = np.abs(move.roots) / np.sqrt(variances + noise**2 + _LEAST_SCALE**2)
    size = abs(move.growth) / np.sqrt(growth + (_LEAST_SCALE + 1 / (count + 1)) ** 2)
    critical = -stdtrit(freedom, max(sensitivity / (2 * (len(LEVEL) + 1)), 1e-100))
    return float(max(roots.max(), size) / critical)


def _usual(moves: list[Move]) -> list[Move]:
    """A change must not hide the next one. But what happens most of the time is the new normal."""
    sizes = np.abs([move.roots for move in moves]).max(axis=1)
    limit = _FAR_OUT * max(np.median(sizes), np.median(sizes[-_LATELY:]))
    restless = 2 * sum(move.alert for move in moves[-_LATELY:]) > _LATELY
    near = [move for move, size in zip(moves, sizes, strict=True) if size <= limit]
    calm = [move for move in near if not move.alert]
    return near if restless or len(calm) < LEAST_MOVES else calm


def _variances(roots: Floats) -> Floats:
    """No bump counts as quieter than the mean of its width: an eigenvalue may wander under it."""
    own = np.square(roots).mean(axis=0)
    pooled = np.bincount(LEVEL, own) / np.bincount(LEVEL)
    variances: Floats = np.maximum(own, pooled[LEVEL])
    return variances

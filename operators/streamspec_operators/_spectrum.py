"""What every method must agree on about a matrix's spectrum."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Answer, Matrix

T = TypeVar("T")
Floats = NDArray[np.float64]
Nodes = tuple[NDArray[np.uint64], Floats]
"""Ids and their scores, for `Answer.nodes`."""

EPSILON = float(np.finfo(float).eps)
NEGLIGIBLE = 1e-6
"""The tolerance is relative to at least this much: for a log-det, per eigenvalue, and for a
density, times the norm. Else the identity, with log-det 0 and no width, could never meet it."""

ROUNDING_TOO_LARGE = "rounding error exceeds --tolerance"
NO_GAP = (
    "no gap parts the zero eigenvalues from the rest at working precision; "
    "add a shift, as in logdet:1e-6"
)
HIDDEN_BY_SCALE = (
    "the rows differ so much in scale that an eigenvalue may be lost among the zeros; "
    "scale the diagonal to 1, or add a shift, as in logdet:1e-6"
)
UNDERFLOW = "a weak link underflows when it is divided by the degrees; use --matrix laplacian"
LEAST_NORMAL = float(np.finfo(float).smallest_normal)
LEAST_SUBNORMAL = float(np.finfo(float).smallest_subnormal)
"""An entry of a normalised view that is below LEAST_NORMAL may be wrong by this much."""
GAP = 100
"""Eigenvalues up to a threshold count as 0 only if the next is this many times the threshold."""
NOT_POSITIVE_DEFINITE = Answer(
    status="undefined",
    reason="the matrix is not positive definite; a :SHIFT adds a multiple of the identity",
)
SINGULAR = Answer(
    status="undefined",
    reason="the matrix is singular, at least to working precision; try a shift, as in logdet:1",
)
SINGULAR_OR_INDEFINITE = Answer(
    status="undefined",
    reason="the matrix is singular to working precision, or not positive definite; add a :SHIFT",
)
NOT_SEMIDEFINITE = Answer(status="undefined", reason="the matrix has a negative eigenvalue")
LARGE = 1 << 17
"""From this many nodes on, blocks leave the cache and few probes are needed."""
PROBES_TO_RESOLVE = 4
"""The fewest that show single eigenvalues. They give one under a tenth of its weight once in 60."""
MOST_DENSITY_POINTS = 8192  # A record must fit in a Kafka request.
_MOST_NODES = 50
_BULK = 16  # Its width in mean distances from the median. A flat spectrum is 4 of those wide.


def live_size(matrix: Matrix) -> int:
    """How many eigenvalues or singular values the rows and columns in use have."""
    return min(len(matrix.row_ids), len(matrix.col_ids))


def padding(matrix: Matrix) -> int:
    """How many more there are, all 0, for the empty rows and columns that were declared."""
    return min(matrix.rows, matrix.cols) - live_size(matrix)


def unit_of(matrix: Matrix) -> float:
    """A power of 2 near the norm. Methods work on A / unit, where no square overflows."""
    return math.ldexp(1, max(math.frexp(max(map(abs, matrix.bounds)))[1] - 1, -1000))


def skew_of(matrix: Matrix) -> float:
    """How far the eigenvalues may move because a matrix is only taken to be symmetric."""
    return matrix.asymmetry if matrix.symmetric else 0.0


def lacks_scales(matrix: Matrix) -> bool:
    """Whether the view is normalised by degrees that the operator is not given."""
    return matrix.view.normalized and matrix.scales is None and matrix.shards is None


def by_node(matrix: Matrix, function: Callable[..., Any], *arguments: Any) -> Floats:
    """An elementwise function of arrays by position. On shards, all these arrays are handles."""
    result = matrix.shards.call(function, *arguments) if matrix.shards else function(*arguments)
    return cast(Floats, result)


def over_nodes(matrix: Matrix, function: Callable[..., T], *arguments: Any) -> list[T]:
    """A summary of each part of such arrays. One machine has one part. A part may be empty."""
    return matrix.shards.collect(function, *arguments) if matrix.shards else [function(*arguments)]


def linked_nodes(matrix: Matrix) -> int:
    """How many nodes of a normalised view have a degree."""
    if matrix.shards:
        shards = matrix.shards
        return sum(shards.collect(lambda own: int(np.count_nonzero(own.scales)), shards.own_rows))
    assert matrix.scales is not None
    return int(np.count_nonzero(matrix.scales > 0))


def masses_of(matrix: Matrix) -> Floats:
    """For a Laplacian view, the m for which it is m^-½ (D - A) m^-½."""
    if matrix.scales is None:
        return np.ones(len(matrix.row_ids))
    return (1 / np.where(matrix.scales > 0, matrix.scales, 1.0)) ** 2


def has_tiny_rows(diagonal: Floats, zero: float) -> bool:
    """Whether eigenvalues up to `zero` may be those of small rows, and not of a null space."""
    return bool(np.abs(diagonal[diagonal != 0]).min(initial=np.inf) < GAP * zero)


def density_cells(tolerance: float) -> int:
    """Enough that merging the points of a cell costs about a sixteenth of the tolerance."""
    return int(np.clip(5 / tolerance, 64, MOST_DENSITY_POINTS))


def density_scale(matrix: Matrix, points: Floats, masses: Floats, width: float) -> float:
    """What a density's tolerance is relative to: the spectrum's `width`, or that of its bulk.

    Hubs make the width so large that one point would pass for all the rest. A normalised view has
    no such outliers.
    """
    if matrix.view.normalized:
        return width
    median, deviation = _median_and_deviation(points, masses)
    bulk = _BULK * max(deviation, abs(median) / 4)
    return min(width, max(bulk, NEGLIGIBLE * float(np.abs(points).max()))) or width


def density_edges(
    matrix: Matrix, points: Floats, masses: Floats, ends: tuple[float, float], cells: int
) -> Floats:
    """Of cells between the `ends`: equal ones, or ones that grow away from the bulk."""
    width = ends[1] - ends[0] or 1.0
    if (scale := density_scale(matrix, points, masses, width)) >= width:
        return ends[0] + width / cells * np.arange(cells + 1.0)
    median, unit = _median_and_deviation(points, masses)[0], scale / _BULK
    first, last = (math.asinh((end - median) / unit) for end in (ends[0], ends[0] + width))
    return median + unit * np.sinh(np.linspace(first, last, cells + 1))


def _median_and_deviation(points: Floats, masses: Floats) -> tuple[float, float]:
    """The mean distance from the median is the least that any point mass errs by."""
    order = np.argsort(points := points.ravel())
    through = masses.ravel()[order].cumsum()
    median = float(points[order[np.searchsorted(through, through[-1] / 2)]])
    return median, float(masses.ravel() @ np.abs(points - median) / through[-1])


def heaviest_nodes(ids: NDArray[np.uint64], vector: Floats) -> Nodes:
    """The nodes with the largest shares of the vector's squared length. Ties go by id."""
    shares = vector**2
    shares /= shares.sum() or 1
    levels = np.rint(shares * (1e7 / (shares.max(initial=0) or 1)))  # Rounding must not part ties.
    least = np.partition(levels, -_MOST_NODES)[-_MOST_NODES] if len(ids) > _MOST_NODES else 0
    places = np.flatnonzero(levels >= max(least, 1))
    places = places[np.argsort(-levels[places], kind="stable")[:_MOST_NODES]]
    return ids[places], np.minimum.accumulate(shares[places])

"""Hutchinson's estimates zᵀ Tₖ(A) z, two for each pass, with no spectral bounds given.

The recurrence of Tₖ needs an interval around the spectrum beforehand, and diverges if that is
wrong. But m Lanczos steps span the same polynomials. So they are taken instead, the interval is
read from them, and their quadrature rule gives the same moments through degree 2m.
"""

import math
from collections.abc import Callable

import numpy as np

from streamspec_operators._chebyshev.density import Moments
from streamspec_operators._lanczos.measure import Measure
from streamspec_operators._spectrum import Floats

_FAR_FROM_ZERO = math.sqrt(2) - 1  # From here on, squares resolve singular values better.


def of_eigenvalues(measure: Measure, degree: int, *, basis: bool) -> Moments:
    """`degree` is at most twice the steps, unless the measure is exhausted."""
    centre, half = (measure.high + measure.low) / 2, (measure.high - measure.low) / 2
    return Moments(
        rows=chebyshev_rows(measure, centre, half, degree),
        basis=basis,
        place=lambda x: centre + half * x,
        stretch=half,
        inner=(measure.gauss.nodes.min(), measure.gauss.nodes.max()),
        blur=measure.blur,
    )


def of_singular_values(measure: Measure, degree: int, *, basis: bool) -> Moments:
    """The measure is of [[0, A], [Aᵀ, 0]], whose eigenvalues are ±σ."""
    squared, top = measure.squared, max(measure.high, -measure.low)
    inner = np.sqrt(np.maximum(squared.gauss.nodes, 0))
    place: Callable[[Floats], Floats]
    if squared.low > _FAR_FROM_ZERO**2 * squared.high and squared.steps > 1:
        degree = degree if measure.exhausted.all() else 2 * squared.steps
        squares, slope = of_eigenvalues(squared, degree, basis=basis), 0.5 / math.sqrt(squared.low)
        rows, place = squares.rows, lambda x: np.sqrt(squares.place(x))
        stretch, blur = slope * squares.stretch, slope * squares.blur
    else:
        rows, place = chebyshev_rows(measure, 0, top, degree), lambda x: top * np.abs(x)
        stretch, blur = top, measure.blur
    ends = inner.min(), inner.max()
    return Moments(rows=rows, basis=basis, place=place, stretch=stretch, inner=ends, blur=blur)


def chebyshev_rows(measure: Measure, centre: float, half: float, degree: int) -> Floats:
    """Each probe's moments of (A - centre) / half."""
    rule = measure.middle
    x = np.clip((rule.nodes - centre) / half, -1, 1)
    rows = np.empty((len(x), degree + 1))
    current, following = rule.weights, rule.weights * x
    for k in range(degree + 1):
        rows[:, k] = current.sum(axis=1)
        current, following = following, 2 * x * following - current
    return rows

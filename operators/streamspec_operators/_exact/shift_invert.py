"""The inverse of a sparse matrix that is shifted just beyond one end of its spectrum.

The nearer the pole lies to that end, the further apart the inverse puts the eigenvalues there.
A Cholesky factor exists only if the pole is beyond the end, so trying one tests a pole.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from streamspec.contracts import Layout, Matrix, Passes
from streamspec_operators._krylov.blocks import Allocate, NullSpace, VectorBlock
from streamspec_operators._krylov.eigenpairs import Eigenpairs, EndOperand
from streamspec_operators._krylov.rough_spectrum import RoughSpectrum, crowd
from streamspec_operators._sparse.cholesky import Cholesky
from streamspec_operators._spectrum import EPSILON, Floats, skew_of, unit_of

_ROUGH_STEPS = 12
_MOST_MOVES = 8
_ROUNDING_SHARE = 0.02  # Of the tolerance, after a pole has moved away.
_LEAST_MAGNIFICATION = 10  # A still farther pole would gain few digits, and slow the search.


class ShiftedInverse(EndOperand):
    """unit · |M - pole|⁻¹ off a null space, for a pole beyond one end of the spectrum."""

    blocks = 4.0

    def __init__(
        self,
        matrix: Matrix,
        factor: Cholesky,
        null: NullSpace | None,
        pole: float,
        sign: float,
        backward_error: float,
        perturbation: float,
    ) -> None:
        """`sign` is that of M - pole, and `backward_error` that of a single solve."""
        self.pole, self._sign, self.perturbation = pole, sign, perturbation
        self._factor, self._null, self._unit = factor, null, unit_of(matrix)
        self._backward_error = backward_error / self._unit
        # A factor exists, so no eigenvalue lies much nearer than rounding can tell.
        super().__init__(replace(matrix, bounds=(0.0, EPSILON**-2)))
        self.dimension -= null.nullity if null else 0

    def multiply(
        self, source: VectorBlock, target: VectorBlock, factor: float, layout: Layout
    ) -> Passes[None]:
        target.add_mapped(self._factor.solve, source, factor * self._unit)
        yield from ()

    def confine(self, block: VectorBlock) -> None:
        if self._null:
            block.add_projection(self._null, block, -1.0)

    def to_spectrum(self, values: Floats) -> Floats:
        return self.pole + self._sign * self._unit / np.maximum(values, EPSILON)

    def allowance(self, values: Floats, tolerance: float) -> Floats:
        share = tolerance * np.abs(self.to_spectrum(values)) / self._unit * values
        return values * np.minimum(share, 0.1)

    def rounding(self, values: Floats, steps: int) -> Floats:
        """A solve errs by A⁻¹E times its result, which may be as large as the first value."""
        roundoffs = 16 + 2 * steps + math.sqrt(len(self.probed_ids))
        return np.asarray(values[0] * (2 * self._backward_error * values + EPSILON * roundoffs))

    def farther_pole(self, pairs: Eigenpairs, tolerance: float) -> float | None:
        """One that would mend these pairs, if the nearness of this pole has blurred them.

        A value's error is that of a solve, times its distance from the pole over that of the first.
        Beside a hub, the backward error may even exceed the first value's distance.
        """
        allowed = self.allowance(pairs.values, tolerance)
        blurred = (4 * pairs.rounding > allowed) & (pairs.values > 0)
        if not blurred.any():
            return None
        nearest = 1 / pairs.values[0]
        with np.errstate(divide="ignore"):  # An eigenvalue of 0 allows no error.
            enough = nearest * pairs.rounding[blurred] / (_ROUNDING_SHARE * allowed[blurred])
        useful = np.minimum(enough, 1 / (_LEAST_MAGNIFICATION * pairs.values[blurred])).max()
        distance = min(max(float(useful), self._backward_error / _ROUNDING_SHARE), 1.0)
        return self.pole - self._sign * self._unit * distance if distance > 2 * nearest else None

    def seconds(self, width: int) -> float:
        return 2e-8 * width * len(self.probed_ids)


Invert = Callable[[float], ShiftedInverse | None]
"""Factors the matrix at a pole. None if that is not beyond the end."""


def first_poles(
    matrix: Matrix, diagonal: Floats, margin: float, *, largest: bool
) -> Iterator[float]:
    """Points that should lie `margin` or a little more beyond the end, the nearest first."""
    sign, ends = 1 if largest else -1, [matrix.bounds[largest]]
    if sign * ends[0] > 0 and (sign * diagonal).max() <= 0:
        ends.insert(0, 0.0)
    for end in ends:
        for growth in 1, 1e3:
            yield end + sign * (growth * margin + 2 * skew_of(matrix))


def inverse_near_end(
    invert: Invert, poles: Iterator[float], margin: float, count: int, allocate: Allocate
) -> Passes[ShiftedInverse | None]:
    """From the first pole that serves, it moves towards the end while that is crowded.

    It comes no nearer than `margin`. Only one factor is held at a time.
    """
    inverse = next(filter(None, map(invert, poles)), None)
    for _ in range(_MOST_MOVES):
        if inverse is None or (end := (yield from _crowded_end(inverse, count, allocate))) is None:
            break
        pole = inverse.pole
        if abs(pole - end) < 10 * margin:
            break
        del inverse
        nearer = end + (pole - end) / 10, end + (pole - end) / 3
        if (inverse := next(filter(None, map(invert, nearer)), None)) is None:
            return invert(pole)
    return inverse


def _crowded_end(inverse: ShiftedInverse, count: int, allocate: Allocate) -> Passes[float | None]:
    """About where the spectrum ends, if many eigenvalues lie under twice as far from the pole."""
    if inverse.dimension <= crowd(count):
        return None
    rough = RoughSpectrum(inverse, allocate, seed=0)
    for _ in range(_ROUGH_STEPS):
        yield from rough.step()
        near = rough.counts[rough.values >= rough.values[0] / 2]
        if near.sum() <= crowd(count):
            return None
    # No pole parts the copies of the first eigenvalue.
    return float(inverse.to_spectrum(rough.values)[0]) if near[1:].sum() > crowd(count) else None

"""Statistics of eigenvalues or singular values that are known, each to within `rounding`."""

from dataclasses import replace

import numpy as np
import scipy  # Its subpackages load on first use, which few jobs come to.

from streamspec.contracts import Answer, Matrix
from streamspec_operators._spectrum import (
    EPSILON,
    NEGLIGIBLE,
    NOT_POSITIVE_DEFINITE,
    ROUNDING_TOO_LARGE,
    SINGULAR,
    Floats,
)
from streamspec_operators._statistics.definitions import (
    Eigencount,
    ExponentialSum,
    KyFan,
    PseudoLogdet,
    Schatten,
    SpectralEntropy,
    StableRank,
    TraceInverse,
)
from streamspec_operators._statistics.user_function import FunctionError, UserFunction

_SLACK = 16 * EPSILON


class KnownSpectrum:
    def __init__(self, values: Floats, rounding: float, matrix: Matrix, tolerance: float) -> None:
        """The matrix's remaining values are exactly 0."""
        self._bounds, self._tolerance, self._rounding = matrix.bounds, tolerance, rounding
        zeros = min(matrix.rows, matrix.cols) - len(values)
        self._values = np.append(values, [0.0] * (zeros > 0))
        self._counts = np.append(np.ones(len(values)), [float(zeros)] * (zeros > 0))
        perturbations = np.outer(
            [0, -rounding, rounding], np.arange(len(self._values)) < len(values)
        )
        # Three rows: as found, least and greatest.
        self._perturbed: Floats = np.clip(
            self._values + perturbations, *np.add(matrix.bounds, (-rounding, rounding))
        )
        self._magnitudes: Floats = np.maximum(np.abs(self._values) + perturbations, 0)
        self._norm = float(self._magnitudes.max(initial=0))

    @property
    def has_negative_value(self) -> bool:
        return bool(self._values.min(initial=0) < -self._rounding)

    def schatten(self, definition: Schatten) -> Answer:
        p = definition.p
        if self._norm == 0 or p == np.inf:
            return self._between(*self._magnitudes.max(axis=1, initial=0))
        largest = np.maximum(self._magnitudes.max(axis=1), np.finfo(float).tiny)
        powers = (self._magnitudes / largest[:, None]) ** p @ self._counts
        return self._between(*largest * powers ** (1 / p))

    def ky_fan(self, definition: KyFan) -> Answer:
        return self._between(*np.sort(self._magnitudes)[:, -int(definition.k) :].sum(axis=1))

    def stable_rank(self, _: StableRank) -> Answer:
        squares = (self._magnitudes / self._norm) ** 2
        return self._between(*squares.sum(axis=1) / squares.max(axis=1)[[0, 2, 1]])

    def pseudo_logdet(self, _: PseudoLogdet) -> Answer:
        logs = np.log(self._magnitudes[:, self._values > self._rounding])
        size = max(np.abs(logs[0]).sum(), NEGLIGIBLE * len(self._values))
        return self._between(*logs.sum(axis=1), size=size)

    def trace_inverse(self, definition: TraceInverse) -> Answer:
        shift = definition.shift
        rounding, floor = self._rounding + _SLACK * abs(shift), self._bounds[0] + shift
        lowest = self._values.min(initial=np.inf) + shift
        if lowest <= rounding and floor <= 0:
            return SINGULAR if lowest >= -rounding else NOT_POSITIVE_DEFINITE
        return self._sum(definition.f(np.maximum(self._perturbed, self._bounds[0])))

    def eigencount(self, definition: Eigencount, error: float = np.inf) -> Answer:
        """`error` is a bound on the error of each value, which may be tighter than `rounding`."""
        widening = definition.widening(self._norm, self._rounding)
        start, end = definition.counted_range(self._bounds, widening)
        found = self._perturbed[0]
        least, greatest = np.clip(self._perturbed[1:], found - error, found + error)
        sides = (found, found), (least, greatest), (greatest, least)
        value, low, high = (self._counts[(a >= start) & (b <= end)].sum() for a, b in sides)
        return self._judged(Answer(value, low, high), (high - low) / 2 / max(value, 1))

    def user_function(self, definition: UserFunction) -> Answer:
        points = self._perturbed.copy()
        # A rounded zero counts as 0, where a root is defined and a logarithm is not.
        points[0, np.abs(points[0]) <= self._rounding] = 0
        try:
            terms = definition.f(np.clip(points, *self._bounds))
        except FunctionError as error:
            return Answer(status="failed", reason=str(error))
        if not (finite := np.isfinite(terms[0])).all():
            return definition.not_finite_at(points[0, ~finite][0])
        return self._sum(terms)

    def entropy(self, definition: SpectralEntropy) -> Answer:
        weights = (self._magnitudes / self._norm) ** definition.power
        shares = np.minimum(weights / weights.sum(axis=1)[[0, 2, 1], None], 1)
        terms = scipy.special.entr(shares)
        # A term is greatest at 1/e, which may lie between the least and the greatest share.
        terms[2, (shares[1] < 1 / np.e) & (shares[2] > 1 / np.e)] = 1 / np.e
        found = self._sum(terms, least_size=1)
        return self._judged(*definition.from_entropy(found, 0.0))

    def exponential(self, definition: ExponentialSum) -> Answer:
        if not len(self._values):
            return Answer(0.0, 0.0, 0.0)
        value, *ends = scipy.special.logsumexp(
            definition.exponent * self._perturbed, axis=1, b=self._counts
        )
        slack = _SLACK * (1 + abs(value))
        return self._judged(
            *definition.from_logarithms(value, min(ends) - slack, max(ends) + slack)
        )

    def _sum(self, terms: Floats, least_size: float = 0) -> Answer:
        rows = terms[0], np.fmin.reduce(terms), np.fmax.reduce(terms)
        size = max(np.abs(terms[0]) @ self._counts, least_size)
        return self._between(*(row @ self._counts for row in rows), size=size)

    def _between(self, *numbers: float, size: float | None = None) -> Answer:
        """From the value, its least and its greatest."""
        value, low, high = numbers
        size = value if size is None else size
        answer = Answer(value, low - _SLACK * size, high + _SLACK * size)
        return self._judged(answer, 0 if high == low else np.divide((high - low) / 2, size))

    def _judged(self, answer: Answer, error: float) -> Answer:
        if error <= self._tolerance or answer.status != "ok":
            return answer
        return replace(answer, status="unconverged", reason=ROUNDING_TOO_LARGE)

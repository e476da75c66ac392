"""Statistics of eigenvalues or singular values that are known, each to within `blur`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import entr, logsumexp

from streamspec.contracts import Answer, Matrix, Stat
from streamspec_operators._spectrum import (
    NEGLIGIBLE,
    NOT_POSITIVE_DEFINITE,
    NOT_SEMIDEFINITE,
    ROUNDING_TOO_LARGE,
    SINGULAR,
    Floats,
    FunctionError,
    counted_range,
    evaluate,
    exponent_of,
    forgiven_at_ends,
    from_logarithms,
    not_finite_at,
    shift_of,
)

_SLACK = 16 * float(np.finfo(float).eps)


class KnownSpectrum:
    def __init__(self, values: Floats, blur: float, matrix: Matrix, tolerance: float) -> None:
        """The matrix's remaining values are exactly 0."""
        self._bounds, self._tolerance, self._blur = matrix.bounds, tolerance, blur
        zeros = min(matrix.rows, matrix.cols) - len(values)
        self._values = np.append(values, [0.0] * (zeros > 0))
        self._counts = np.append(np.ones(len(values)), [float(zeros)] * (zeros > 0))
        moves = np.outer([0, -blur, blur], np.arange(len(self._values)) < len(values))
        # Three rows: as found, least and greatest.
        self._moved: Floats = np.clip(self._values + moves, *np.add(matrix.bounds, (-blur, blur)))
        self._sizes: Floats = np.maximum(np.abs(self._values) + moves, 0)
        self._norm = float(self._sizes.max(initial=0))

    def answer(self, stat: Stat) -> Answer:
        formulas: dict[str, Callable[[Stat], Answer]] = {
            "schatten": self._schatten,
            "ky-fan": self._ky_fan,
            "stable-rank": self._stable_rank,
            "pseudo-logdet": self._pseudo_logdet,
            "trace-inverse": self._trace_inverse,
            "eigencount": self._eigencount,
            "function": self._function,
            **dict.fromkeys(("entropy", "svd-entropy"), self._entropy),
            **dict.fromkeys(("estrada", "log-estrada", "heat-trace"), self._exponential),
        }
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            return formulas[stat.name](stat)

    def _schatten(self, stat: Stat) -> Answer:
        (p,) = stat.arguments
        if self._norm == 0 or p == np.inf:
            return self._between(*self._sizes.max(axis=1, initial=0))
        largest = np.maximum(self._sizes.max(axis=1), np.finfo(float).tiny)
        powers = (self._sizes / largest[:, None]) ** p @ self._counts
        return self._between(*largest * powers ** (1 / p))

    def _ky_fan(self, stat: Stat) -> Answer:
        return self._between(*np.sort(self._sizes)[:, -int(stat.arguments[0]) :].sum(axis=1))

    def _stable_rank(self, stat: Stat) -> Answer:
        squares = (self._sizes / self._norm) ** 2
        return self._between(*squares.sum(axis=1) / squares.max(axis=1)[[0, 2, 1]])

    def _pseudo_logdet(self, stat: Stat) -> Answer:
        if self._values.min(initial=0) < -self._blur:
            return NOT_SEMIDEFINITE
        logs = np.log(self._sizes[:, self._values > self._blur])
        size = max(np.abs(logs[0]).sum(), NEGLIGIBLE * len(self._values))
        return self._between(*logs.sum(axis=1), size=size)

    def _trace_inverse(self, stat: Stat) -> Answer:
        shift = shift_of(stat)
        blur, floor = self._blur + _SLACK * abs(shift), self._bounds[0] + shift
        lowest = self._values.min(initial=np.inf) + shift
        if lowest <= blur and floor <= 0:
            return SINGULAR if lowest >= -blur else NOT_POSITIVE_DEFINITE
        return self._sum(1 / np.maximum(self._moved + shift, floor))

    def _eigencount(self, stat: Stat) -> Answer:
        forgiven = forgiven_at_ends(stat, self._norm, self._blur)
        start, end = counted_range(stat, self._bounds, forgiven)
        found, least, greatest = self._moved
        sides = (found, found), (least, greatest), (greatest, least)
        value, low, high = (self._counts[(a >= start) & (b <= end)].sum() for a, b in sides)
        return self._judged(Answer(value, low, high), (high - low) / 2 / max(value, 1))

    def _function(self, stat: Stat) -> Answer:
        points = self._moved.copy()
        points[0, np.abs(points[0]) <= self._blur] = 0  # There, a root is defined and a log is not.
        try:
            terms = evaluate(stat, np.clip(points, *self._bounds))
        except FunctionError as error:
            return Answer(status="failed", reason=str(error))
        if not (finite := np.isfinite(terms[0])).all():
            return not_finite_at(points[0, ~finite][0])
        return self._sum(terms)

    def _entropy(self, stat: Stat) -> Answer:
        if stat.name == "entropy" and self._values.min() < -self._blur:
            return NOT_SEMIDEFINITE
        weights = (self._sizes / self._norm) ** (1 if stat.name == "entropy" else 2)
        shares = np.minimum(weights / weights.sum(axis=1)[[0, 2, 1], None], 1)
        return self._sum(entr(shares), least_size=1)

    def _exponential(self, stat: Stat) -> Answer:
        if not len(self._values):
            return Answer(0.0, 0.0, 0.0)
        value, *ends = logsumexp(exponent_of(stat) * self._moved, axis=1, b=self._counts)
        slack = _SLACK * (1 + abs(value))
        return self._judged(*from_logarithms(stat, value, min(ends) - slack, max(ends) + slack))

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

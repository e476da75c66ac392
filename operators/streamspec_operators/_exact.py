"""The dense matrix in one pass, then LAPACK. The interval is for rounding alone."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from streamspec.contracts import Answer, Batch, Cost, Fold, Layout, Operator, Passes, Stat, Task
from streamspec_operators._spectrum import (
    NEGLIGIBLE,
    NOT_POSITIVE_DEFINITE,
    ROUNDING_TOO_LARGE,
    SINGULAR,
    Floats,
    known_undefined,
    padding,
    shift_of,
)

_EPSILON = float(np.finfo(float).eps)
_MOST_POINTS = 8192  # A density record must fit in a Kafka request.


class Dense(Fold):
    layout = Layout.TILES
    concurrent = True

    def __init__(self, rows: int, cols: int) -> None:
        self._entries = np.zeros((rows, cols))

    def update(self, batch: Batch) -> None:
        flat = batch.src.astype(np.int64) * self._entries.shape[1] + batch.dst
        np.add.at(self._entries.reshape(-1), flat, batch.weight)

    def merge(self, other: Self) -> None:
        self._entries += other._entries

    def result(self) -> Floats:
        return self._entries


class Exact(Operator):
    """Dense eigenvalues or singular values by LAPACK, for small matrices."""

    stats = frozenset({"schatten", "logdet", "density", "trace-inverse", "estrada"})
    indexed = True

    @classmethod
    def cost(cls, task: Task) -> Cost:
        rows, cols = len(task.matrix.row_ids), len(task.matrix.col_ids)
        flops = rows * cols * min(rows, cols) * (1 if task.matrix.symmetric else 3)
        # The matrix, LAPACK's copy, and the scaled one for a badly scaled log-det.
        return Cost(memory=3 * 8 * rows * cols, passes=1, seconds=1e-10 * flops)

    def run(self, task: Task) -> Passes[Mapping[Stat, Answer]]:
        dense = yield Dense(len(task.matrix.row_ids), len(task.matrix.col_ids))
        solved = DenseSpectrum(dense, task)
        return {stat: solved.answer(stat) for stat in task.stats}


class DenseSpectrum:
    def __init__(self, dense: Floats, task: Task) -> None:
        if task.matrix.symmetric:  # It may be so only up to rounding.
            dense /= 2
            dense += dense.T
        self._dense, self._matrix, self._tolerance = dense, task.matrix, task.tolerance
        self._zeros = padding(task.matrix)

    def answer(self, stat: Stat) -> Answer:
        if undefined := known_undefined(stat, self._matrix):
            return undefined
        if stat.name == "schatten":
            return self._schatten(*stat.arguments)
        if stat.name == "trace-inverse":
            return self._trace_inverse(shift_of(stat))
        if stat.name == "estrada":
            return self._sum(np.exp, self._blur(self._values))
        return self._logdet(shift_of(stat)) if stat.name == "logdet" else self._density()

    @cached_property
    def _values(self) -> Floats:
        if self._matrix.symmetric:
            return np.linalg.eigvalsh(self._dense).astype(float)
        return np.linalg.svd(self._dense, compute_uv=False)[::-1].astype(float)

    def _blur(self, values: Floats) -> float:
        """How far rounding may move each value: LAPACK is backward stable."""
        steps = 8 + self._matrix.roundoff + math.sqrt(max(self._dense.shape))
        return 4 * _EPSILON * steps * float(np.abs(values).max(initial=0))

    def _schatten(self, p: float) -> Answer:
        sizes, blur = np.abs(self._values), self._blur(self._values)
        if blur == 0:
            return Answer(0.0, 0.0, 0.0)
        largest = sizes.max() + blur
        with np.errstate(over="ignore", invalid="ignore"):
            value, low, high = (
                largest * np.sum((np.maximum(sizes + moved, 0) / largest) ** p) ** (1 / p)
                for moved in (0, -blur, blur)
            )
            return self._judged(Answer(value, low, high), (high - low) / 2, value)

    def _logdet(self, shift: float) -> Answer:
        values = self._values + shift
        offset = self._zeros * math.log(shift) if self._zeros else 0.0
        blur = self._blur(self._values) + _EPSILON * abs(shift)
        diagonal = self._dense.diagonal() + shift
        floor = self._matrix.bounds[0] + shift
        if values.min(initial=np.inf) < 1e6 * blur and diagonal.min() > 0:
            # log det A = Σ log dᵢ + log det D^-½ A D^-½, which may be far better conditioned.
            scaled = self._dense / np.sqrt(diagonal)
            scaled /= np.sqrt(diagonal)[:, None]
            np.fill_diagonal(scaled, 1)
            values = np.linalg.eigvalsh(scaled).astype(float)
            offset, floor = offset + np.log(diagonal).sum(), floor / diagonal.max()
            # A shift that cancels against the diagonal leaves its rounding error behind.
            blur = self._blur(values) * max(1, abs(shift) / diagonal.min())
        if values.min(initial=np.inf) <= blur and floor <= 0:
            return SINGULAR if values.min() >= -blur else NOT_POSITIVE_DEFINITE
        logs = [np.log(np.maximum(values + moved, floor)) for moved in (0, -blur, blur)]
        value, low, high = (offset + terms.sum() for terms in logs)
        size = abs(offset) + np.abs(logs[0]).sum()
        slack = 8 * _EPSILON * size
        answer = Answer(value, low - slack, high + slack)
        return self._judged(answer, (high - low) / 2, max(size, NEGLIGIBLE * len(values)))

    def _trace_inverse(self, shift: float) -> Answer:
        blur, floor = (
            self._blur(self._values) + _EPSILON * abs(shift),
            self._matrix.bounds[0] + shift,
        )
        lowest = self._values.min(initial=np.inf) + shift
        if lowest <= blur and floor <= 0:
            return SINGULAR if lowest >= -blur else NOT_POSITIVE_DEFINITE
        return self._sum(lambda x: 1 / np.maximum(x + shift, floor), blur)

    def _sum(self, monotone: Callable[[Floats], Floats], blur: float) -> Answer:
        of_zeros = self._zeros * monotone(np.zeros(1))[0] if self._zeros else 0.0
        with np.errstate(over="ignore", invalid="ignore"):
            value, *ends = (
                of_zeros + monotone(self._values + moved).sum() for moved in (0, -blur, blur)
            )
            low, high = min(ends) * (1 - 8 * _EPSILON), max(ends) * (1 + 8 * _EPSILON)
            return self._judged(Answer(value, low, high), (high - low) / 2, value)

    def _density(self) -> Answer:
        values, blur = self._values, self._blur(self._values)
        counts = np.ones(len(values))
        if self._zeros:
            at = np.searchsorted(values, 0)
            values, counts = np.insert(values, at, 0), np.insert(counts, at, self._zeros)
        starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > blur)
        starts = starts[:: -(-len(starts) // _MOST_POINTS)]
        shares = counts / counts.sum()
        masses = np.add.reduceat(shares, starts)
        points = np.add.reduceat(shares * values, starts) / masses
        moved = shares @ np.abs(values - np.repeat(points, np.diff(starts, append=len(values))))
        answer = Answer(points=points, masses=masses, w1_bound=blur + moved)
        width = max(values[-1] - values[0], NEGLIGIBLE * np.abs(values).max())
        return self._judged(answer, blur + moved, width)

    def _judged(self, answer: Answer, error: float, size: float) -> Answer:
        if error <= self._tolerance * size:
            return answer
        return replace(answer, status="unconverged", reason=ROUNDING_TOO_LARGE)

"""The dense matrix in one pass, then LAPACK. The interval is for rounding alone."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy  # Its subpackages load on first use, which few jobs come to.

from streamspec.contracts import Answer, Batch, Cost, Fold, Layout, Operator, Passes, Stat, Task
from streamspec_operators._known_spectrum import KnownSpectrum
from streamspec_operators._spectrum import (
    NEGLIGIBLE,
    NOT_POSITIVE_DEFINITE,
    ROUNDING_TOO_LARGE,
    SINGULAR,
    SPECTRAL_STATS,
    Floats,
    hides_a_scale,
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

    stats = SPECTRAL_STATS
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
        if stat.name == "logdet":
            return self._logdet(shift_of(stat))
        if stat.name == "pseudo-logdet":
            return self._pseudo_logdet()
        if stat.name == "triangles":
            return self._triangles()
        return self._density() if stat.name == "density" else self._known.answer(stat)

    @cached_property
    def _known(self) -> KnownSpectrum:
        return KnownSpectrum(self._values, self._blur(self._values), self._matrix, self._tolerance)

    @cached_property
    def _values(self) -> Floats:
        if self._matrix.symmetric:
            return np.linalg.eigvalsh(self._dense).astype(float)
        return np.linalg.svd(self._dense, compute_uv=False)[::-1].astype(float)

    def _blur(self, values: Floats) -> float:
        """How far rounding may move each value: LAPACK is backward stable."""
        steps = 8 + self._matrix.roundoff + math.sqrt(max(self._dense.shape))
        return 4 * _EPSILON * steps * float(np.abs(values).max(initial=0))

    def _pseudo_logdet(self) -> Answer:
        """Rounding may get the nullity wrong. A graph's components give it."""
        answer, blur = self._known.answer(Stat("", "pseudo-logdet", ())), self._blur(self._values)
        if answer.value is None or not (zeros := np.count_nonzero(self._values <= blur)):
            return answer
        if self._matrix.view.endswith("laplacian"):
            lost = int(zeros) > _balanced_components(self._dense)
        else:
            lost = hides_a_scale(self._dense.diagonal(), blur)
        if lost:
            return Answer(answer.value, status="unconverged", reason=ROUNDING_TOO_LARGE)
        return answer

    def _triangles(self) -> Answer:
        edges = scipy.sparse.csr_array(self._dense)
        edges.setdiag(0)
        if (scales := self._matrix.scales) is not None:
            roots = scipy.sparse.diags_array(
                np.divide(1, scales, np.zeros_like(scales), where=scales > 0)
            )
            edges = scipy.sparse.csr_array(roots @ edges @ roots)
        if self._matrix.view.endswith("laplacian"):
            edges = -edges
        value, size = (
            float((part * (part @ part.toarray())).sum()) / 6 for part in (edges, abs(edges))
        )
        error = 4 * _EPSILON * (8 + self._matrix.roundoff + len(self._dense)) * size
        return self._judged(Answer(value, value - error, value + error), error, size)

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


def _balanced_components(laplacian: Floats) -> int:
    """Take two copies of each node, and let a negative edge cross. Only these come apart."""
    along, across = (scipy.sparse.csr_array(np.triu(s, 1)) for s in (laplacian < 0, laplacian > 0))
    cover = scipy.sparse.block_array([[along, across], [across, along]], dtype=float)
    labels = scipy.sparse.csgraph.connected_components(cover, directed=False)[1].reshape(2, -1)
    return len(np.unique(labels[:, labels[0] != labels[1]])) // 2

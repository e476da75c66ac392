"""Exact answers that share no code with the product, and a source that tests can script."""

from collections import defaultdict
from fractions import Fraction

import numpy as np
from scipy.stats import binom, wasserstein_distance

from streamspec.contracts import Batch, Chunk, Description, Source

VIEWS = ["raw", "adjacency", "laplacian", "normalized-adjacency", "normalized-laplacian"]
FALSE_ALARM_RATE = 1e-3


def live_entries(updates, weights="sum", undirected=True):
    """Weights are taken as the decimals that they print as, and summed exactly."""
    entries = defaultdict(Fraction)
    for src, dst, weight, *_ in updates:
        key = (min(src, dst), max(src, dst)) if undirected else (src, dst)
        entries[key] = Fraction(str(weight)) + (0 if weights == "last" else entries[key])
    return {key: 1.0 if weights == "unit" else float(w) for key, w in entries.items() if w}


def dense_view(updates, view, weights="sum"):
    entries = live_entries(updates, weights, undirected=view != "raw")
    rows, cols = {src for src, _ in entries}, {dst for _, dst in entries}
    if view != "raw":
        rows = cols = rows | cols
    row_of, col_of = ({node: i for i, node in enumerate(sorted(ids))} for ids in (rows, cols))
    matrix = np.zeros((len(rows), len(cols)))
    for (src, dst), weight in entries.items():
        matrix[row_of[src], col_of[dst]] = weight
        if view != "raw":
            matrix[row_of[dst], col_of[src]] = weight
    if view in ("raw", "adjacency"):
        return matrix
    np.fill_diagonal(matrix, 0)
    degree = np.abs(matrix).sum(axis=1)
    if view.endswith("laplacian"):
        matrix = np.diag(degree) - matrix
    if view.startswith("normalized"):
        root = np.sqrt(np.where(degree > 0, degree, 1))
        matrix = matrix / np.outer(root, root)
    return matrix


def spectrum(matrix):
    if matrix.shape[0] == matrix.shape[1] and np.allclose(matrix, matrix.T, rtol=1e-12, atol=0):
        return np.linalg.eigvalsh(matrix)
    return np.linalg.svd(matrix, compute_uv=False)


def with_eigenvalues(values, seed=0):
    basis, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values), len(values))))
    return (basis * values) @ basis.T


def true_value(stat, values):
    name, _, argument = stat.partition(":")
    if name == "schatten":
        top, p = np.abs(values).max(initial=0), float(argument)
        return top and top * np.sum((np.abs(values) / top) ** p) ** (1 / p)
    return np.log(values + float(argument or 0)).sum()


def holds(estimate, values):
    """Whether the estimate's bounds hold for a spectrum, up to the rounding of this check."""
    if estimate.stat == "density":
        error = wasserstein_distance(estimate.points, values, estimate.masses)
        return error <= estimate.w1_bound + 1e-13 * np.abs(values).max()
    truth = true_value(estimate.stat, values)
    slack = 1e-13 * abs(truth)
    return estimate.low - slack <= truth <= estimate.high + slack


def misses_allowed(trials, confidence=0.95):
    """Honest intervals miss more often than this with probability FALSE_ALARM_RATE at most."""
    return binom.ppf(1 - FALSE_ALARM_RATE, trials, 1 - confidence)


def assert_same_answers(first, second, rel=1e-9):
    assert [(e.stat, e.status, e.rows, e.nnz, e.updates, e.window_end) for e in first] == [
        (e.stat, e.status, e.rows, e.nnz, e.updates, e.window_end) for e in second
    ]
    for one, other in zip(first, second, strict=True):
        if one.value is not None:
            bounds = [(e.value, e.low, e.high) for e in (one, other)]
            np.testing.assert_allclose(*bounds, rtol=rel, atol=rel)


def random_updates(seed, nodes, count, deleted=0.3):
    """Positive weights, some of them taken back later from the other direction."""
    rng = np.random.default_rng(seed)
    ends = rng.integers(nodes, size=(count, 2)).tolist()
    updates = [(u, v, int(rng.integers(1, 30)) / 10) for u, v in ends]
    return updates + [(v, u, -w) for u, v, w in updates if rng.random() < deleted]


class ScriptedSource(Source):
    """Deals updates to partitions in turn. `before_chunk(source)` may raise, wait or edit them."""

    name = "scripted"

    def __init__(self, updates, chunk=1000, partitions=1, before_chunk=None, **description):
        self.log = [list(updates[number::partitions]) for number in range(partitions)]
        self.reads = self.chunks = 0
        self.closed = False
        self._chunk, self._before_chunk = chunk, before_chunk or (lambda source: None)
        self._description = Description(**description)

    def read(self, start, end=None):
        self.reads += 1
        for number, stop in (end or dict(enumerate(map(len, self.log)))).items():
            for at in range(start.get(number, 0), stop, self._chunk):
                self._before_chunk(self)
                self.chunks += 1
                part = self.log[number][at : min(at + self._chunk, stop)]
                src, dst, *numbers = zip(*part, strict=True)
                ids = (np.array(column, np.uint64) for column in (src, dst))
                batch = Batch(*ids, *(np.array(column, float) for column in numbers))
                yield Chunk(batch, at, at + len(part), number)

    def describe(self):
        return self._description

    def close(self):
        self.closed = True

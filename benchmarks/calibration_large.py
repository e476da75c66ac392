"""Families with known spectra that are large enough for `lanczos` to try a few probes."""

from functools import partial

import numpy as np
from scipy import sparse

from benchmarks.calibration_families import Family, Member, log_uniform


def _size(rng: np.random.Generator) -> int:
    return int(log_uniform(rng, 140_000, 500_000))


def _graph(src: np.ndarray, dst: np.ndarray, size: int) -> sparse.coo_array:
    return sparse.coo_array((np.ones(len(src)), (src, dst)), (size, size))


def grid(rng: np.random.Generator) -> Member:
    """A torus, from a narrow ribbon to a square. The spectrum is of its normalised Laplacian."""
    rows = int(log_uniform(rng, 3, 400))
    nodes = np.arange(rows * (_size(rng) // rows)).reshape(rows, -1)
    ahead = np.concatenate([np.roll(nodes, 1, axis).ravel() for axis in (0, 1)])
    cosines = (np.cos(2 * np.pi * np.arange(side) / side) for side in nodes.shape)
    spectrum = 1 - np.add.outer(*cosines).ravel() / 2
    return Member(_graph(np.tile(nodes.ravel(), 2), ahead, nodes.size), spectrum)


def hypercubes(rng: np.random.Generator) -> Member:
    """Hypercubes of one dimension on 2¹⁷ nodes, whose normalised Laplacian has a few spikes."""
    nodes, dimension = np.arange(1 << 17), int(rng.integers(1, 18))
    bits = (nodes[:, None] >> np.arange(dimension)) & 1
    src, axes = np.nonzero(bits)
    return Member(_graph(src, src ^ (1 << axes), len(nodes)), 2 * bits.mean(axis=1))


def blocks(rng: np.random.Generator, *, symmetric: bool) -> Member:
    """Copies of a few small dense blocks, which put most of f(A) off the diagonal."""
    order = int(rng.integers(2, 7))
    kinds = rng.normal(size=(int(log_uniform(rng, 1, 200)), order + (not symmetric), order))
    if symmetric:
        kinds = kinds @ kinds.transpose(0, 2, 1) / order
    values, copies = np.linalg.svd(kinds, compute_uv=False), _size(rng) // (len(kinds) * order)
    matrix = sparse.kron(sparse.eye_array(copies), sparse.block_diag(kinds), "coo")
    return Member(matrix, np.tile(values.ravel(), copies))


def hubs(rng: np.random.Generator, view: str) -> Member:
    """Stars with heavy-tailed sizes, and the spectrum of the adjacency matrix or a Laplacian."""
    leaves = np.minimum(rng.zipf(rng.uniform(1.5, 2.5), 200_000), 30_000)
    leaves = leaves[: np.searchsorted(np.cumsum(leaves + 1), _size(rng)) + 1]
    count, size = len(leaves), len(leaves) + leaves.sum()
    matrix = _graph(np.repeat(np.arange(count), leaves), np.arange(count, size), size)
    if view == "adjacency":
        return Member(matrix, np.r_[-np.sqrt(leaves), np.zeros(size - 2 * count), np.sqrt(leaves)])
    top = leaves + 1.0 if view == "laplacian" else np.full(count, 2.0)
    return Member(matrix, np.r_[np.zeros(count), np.ones(size - 2 * count), top])


def spike(rng: np.random.Generator, share: float | None = None) -> Member:
    """A diagonal, and one eigenvalue that adds `share` to Σ λ⁴ and that every other probe misses.

    A probe that misses it sees no noise at all, since signs take a diagonal exactly.
    """
    diagonal = rng.uniform(0.5, 1, _size(rng))
    top = ((share or log_uniform(rng, 1e-4, 10)) * (diagonal**4).sum()) ** 0.25
    matrix = sparse.block_diag([sparse.diags_array(diagonal), np.full((2, 2), top / 2)])
    return Member(sparse.coo_array(matrix), np.r_[diagonal, 0, top])


_NORMALIZED, _DEFAULT = "normalized-laplacian", ("schatten:4", "logdet:1", "density")
_OTHERS = "trace-inverse:0.5", "heat-trace:3", "entropy", "schatten:1"
_family = partial(Family, only=("lanczos",))
LARGE_FAMILIES = [
    _family("large-grid", grid, _NORMALIZED, _DEFAULT),
    _family("large-grid-fine", grid, _NORMALIZED, ("logdet:1",), tolerance=0.001),
    _family("large-grid-sums", grid, _NORMALIZED, _OTHERS, tolerance=0.02),
    _family("large-hypercubes", hypercubes, _NORMALIZED, _DEFAULT),
    _family("large-blocks", partial(blocks, symmetric=True), "raw", _DEFAULT[::2], tolerance=0.02),
    _family(
        "large-rectangles", partial(blocks, symmetric=False), "raw", _DEFAULT[::2], tolerance=0.02
    ),
    _family("large-hubs", partial(hubs, view=_NORMALIZED), _NORMALIZED, _DEFAULT),
    _family("large-hubs-adjacency", partial(hubs, view="adjacency"), "adjacency", _DEFAULT[:1]),
    _family("large-hubs-laplacian", partial(hubs, view="laplacian"), "laplacian", _DEFAULT[2:]),
    _family("large-spike", spike, "raw", _DEFAULT[:1]),
]

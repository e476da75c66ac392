"""Families of generated matrices for the calibration study. Each seed draws a new member.

Each family has a feature that a bound could overlook, at a random size and weight.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from scipy.spatial.distance import cdist

from benchmarks.truth import extended_pivots, laplacian_pseudo_logdet


@dataclass(frozen=True)
class Member:
    """One matrix of a family, with its exact answers."""

    matrix: np.ndarray | sparse.sparray
    spectrum: np.ndarray
    """Of the view. It gives the exact value of each statistic that is not in `truths`."""
    truths: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The value and the scale of the tolerance, where a dense spectrum is too coarse for them."""
    drawn: dict[str, str | Callable] = field(default_factory=dict)
    """The statistic that a label in `Family.stats` stands for, if it varies with the member."""


@dataclass(frozen=True)
class Family:
    """As a `Case`, but `draw` makes the matrix."""

    name: str
    draw: Callable[[np.random.Generator], Member]
    view: str
    stats: tuple[str, ...]
    """A label such as `schatten:P` begins with the name of the statistic that is drawn for it."""
    only: tuple[str, ...] = ()
    tolerance: float | None = None
    memory: str | None = None


def log_uniform(rng: np.random.Generator, low: float, high: float, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _small_graphs(rng: np.random.Generator) -> tuple[list[sparse.coo_array], np.ndarray]:
    """Their adjacency matrices, and all their eigenvalues."""
    count, order = int(log_uniform(rng, 500, 3000)), rng.integers(10, 21)
    blocks = np.triu(rng.random((count, order, order)) < rng.uniform(3, 5) / order, 1) * 1.0
    blocks += blocks.transpose(0, 2, 1)
    return [*map(sparse.coo_array, blocks)], np.linalg.eigvalsh(blocks).ravel()


def light_rectangles(rng: np.random.Generator) -> Member:
    """Small random graphs, and up to ten light blocks, tall or wide, with much of the trace."""
    graphs, background = _small_graphs(rng)
    p, count = 2 * rng.integers(3, 9), int(log_uniform(rng, 1, 11))
    top = (log_uniform(rng, 0.3, 5) * np.sum(background**p) / count) ** (1 / p)
    shapes = [rng.permutation([rng.integers(3, 21), rng.integers(20, 201)]) for _ in range(count)]
    blocks = [sparse.coo_array(np.full(shape, top / np.sqrt(shape.prod()))) for shape in shapes]
    matrix, spectrum = sparse.block_diag(graphs + blocks, "csr"), np.r_[background, [top] * count]
    return Member(matrix, spectrum, drawn={"schatten:P": f"schatten:{p}"})


def light_clique(rng: np.random.Generator) -> Member:
    """Small random graphs, and a clique whose rows are light but whose eigenvalue is large."""
    graphs, background = _small_graphs(rng)
    size, top = rng.integers(15, 81), rng.uniform(0.9, 1.8) * background.max()
    weight = top / (size - 1)
    parts = [*graphs, sparse.coo_array(weight * (1 - np.eye(size)))]
    spectrum = np.r_[background, top, np.full(size - 1, -weight)]
    drawn = {"schatten:P": f"schatten:{2 * rng.integers(4, 9)}"}
    return Member(sparse.block_diag(parts, format="csr"), spectrum, drawn=drawn)


def heavy_entries(rng: np.random.Generator) -> Member:
    """Small graphs, often singular, with a few heavy entries on one side of the diagonal.

    The largest singular values converge first, and rounding then makes Lanczos repeat them.
    """
    blocks = np.triu(rng.random((int(log_uniform(rng, 300, 1000)), 8, 8)) < 0.4, 1) * 1.0
    blocks += blocks.transpose(0, 2, 1) + np.eye(8)
    count = rng.integers(2, 7)
    blocks[:count, 0, 1] = log_uniform(rng, 100, 1000) * rng.uniform(0.3, 1, count)
    matrix = sparse.block_diag([*map(sparse.coo_array, blocks)], "csr")
    return Member(matrix, np.linalg.svd(blocks, compute_uv=False).ravel())


def random_graph(rng: np.random.Generator, size: int, degree: float) -> np.ndarray:
    """Connected, with weights 1."""
    upper = np.triu(rng.random((size, size)) < degree / size, 1) | np.eye(size, k=1, dtype=bool)
    return (upper | upper.T) * 1.0


def with_spectrum(rng: np.random.Generator, values: np.ndarray) -> np.ndarray:
    basis, _ = np.linalg.qr(rng.normal(size=(len(values), len(values))))
    matrix = (basis * values) @ basis.T
    return (matrix + matrix.T) / 2


def _with_logdet(matrix, spectrum: np.ndarray, logdet: float) -> Member:
    """Σ |log λ| is twice the sum over λ > 1, less the log-det."""
    scale = 2 * np.log(spectrum[spectrum > 1]).sum() - logdet
    return Member(matrix, spectrum, {"pseudo-logdet": (logdet, scale)})


def _graph_with_logdet(weights: np.ndarray, normalized: bool) -> Member:
    spectrum = np.linalg.eigvalsh(laplacian(weights, normed=normalized))
    logdet = laplacian_pseudo_logdet(weights, normalized=normalized)
    return _with_logdet(sparse.csr_array(weights), spectrum, logdet)


def weak_bridges(rng: np.random.Generator, normalized: bool = False) -> Member:
    """Random graphs, each tied to earlier ones by a few edges as light as 10⁻⁶⁰."""
    sizes = log_uniform(rng, 3, 300, rng.integers(2, 7)).astype(int)
    parts = [log_uniform(rng, 0.1, 10) * random_graph(rng, n, rng.uniform(2, 10)) for n in sizes]
    weights, starts = sparse.block_diag(parts).toarray(), np.cumsum(sizes) - sizes
    for start, size in zip(starts[1:], sizes[1:], strict=True):
        weight = log_uniform(rng, 1e-60 if rng.random() < 0.5 else 1e-16, 1e-6)
        for _ in range(rng.integers(1, 4)):
            one, other = rng.integers(start), start + rng.integers(size)
            weights[one, other] = weights[other, one] = weight * rng.uniform(0.1, 1)
    return _graph_with_logdet(weights, normalized)


def gaussian_neighbours(rng: np.random.Generator, normalized: bool = False) -> Member:
    """The nearest neighbours of points in a cloud, and of outliers alone or in small groups."""
    dimension = rng.integers(2, 6)
    points = [rng.normal(size=(rng.integers(150, 600), dimension))]
    for _ in range(rng.integers(1, 12)):
        centre = rng.normal(size=dimension)
        centre *= rng.uniform(4, 14) / np.linalg.norm(centre)
        points.append(centre + 0.3 * rng.normal(size=(rng.integers(1, 5), dimension)))
    distances = cdist(np.vstack(points), np.vstack(points))
    reach = np.sort(distances)[:, rng.integers(6, 16)]
    near = distances <= np.maximum.outer(reach, reach)
    weights = near * np.exp(-((distances / (np.median(reach) * rng.uniform(0.7, 2))) ** 2))
    np.fill_diagonal(weights, 0)
    return _graph_with_logdet(weights, normalized)


def narrow_feature(rng: np.random.Generator) -> Member:
    """A window or a bump about a unit wide, where a few heavy edges stretch the spectrum."""
    size = rng.integers(100, 700)
    weights = random_graph(rng, size, rng.uniform(2, 8))
    for node in rng.integers(size - 1, size=rng.integers(1, 6)):
        weights[node, node + 1] = weights[node + 1, node] = log_uniform(rng, 1e3, 1e6)
    centre, half_width = rng.uniform(-2, 2), log_uniform(rng, 0.1, 1)

    def window(x):
        return 1.0 * (np.abs(x - centre) < half_width)

    def bump(x):
        return np.exp(-(((x - centre) / half_width) ** 2))

    drawn = {"function": window if rng.random() < 0.5 else bump}
    return Member(sparse.csr_array(weights), np.linalg.eigvalsh(weights), drawn=drawn)


def single_precision(rng: np.random.Generator) -> Member:
    """A normalised adjacency matrix that was computed in float32, so is not quite symmetric."""
    size = rng.integers(100, 700)
    upper = np.triu(random_graph(rng, size, rng.uniform(3, 20)) * rng.uniform(1, 9, (size, size)))
    weights = (upper + upper.T).astype(np.float32)
    scales = weights.sum(axis=1) ** np.float32(-0.5)
    matrix = scales[:, None] * weights * scales
    drawn = {"eigencount:A:B": f"eigencount:-2:{rng.uniform(-0.3, 0):.3f}"}
    return Member(sparse.csr_array(matrix), np.linalg.eigvalsh(matrix.astype(float)), drawn=drawn)


def computed_inverse(rng: np.random.Generator) -> Member:
    """`inv` of a matrix with a condition number up to 10⁷."""
    values = log_uniform(rng, 1, log_uniform(rng, 1e4, 1e7), rng.integers(20, 120))
    inverse = np.linalg.inv(with_spectrum(rng, values))
    return Member(inverse, np.linalg.eigvalsh((inverse + inverse.T) / 2))


def jittered_kernel(rng: np.random.Generator) -> Member:
    """A Gaussian or a linear kernel, plus a multiple of I near the level of rounding."""
    points = rng.normal(size=(rng.integers(60, 300), rng.integers(1, 4)))
    kernel = np.exp(-cdist(points, points, "sqeuclidean") / log_uniform(rng, 1, 30))
    kernel = kernel if rng.random() < 0.7 else points @ points.T
    kernel += log_uniform(rng, 1e-14, 1e-10) * np.linalg.norm(kernel, 2) * np.eye(len(kernel))
    return _with_logdet(kernel, np.linalg.eigvalsh(kernel), np.log(extended_pivots(kernel)).sum())


def low_rank(rng: np.random.Generator) -> Member:
    """True zeros below a gap, which must not be mistaken for a jitter."""
    size = rng.integers(10, 300)
    values = np.zeros(size)
    rank = rng.integers(1, size)
    values[:rank] = log_uniform(rng, 1, rng.uniform(2, 100), rank)
    return Member(with_spectrum(rng, values), values)


def star(rng: np.random.Generator) -> Member:
    """One eigenvalue carries the heat trace, and the graph is so large that few probes are used."""
    leaves = rng.integers(132_000, 160_000)
    ends = np.zeros(leaves, int), np.arange(1, leaves + 1)
    half = sparse.coo_array((np.full(leaves, log_uniform(rng, 0.1, 10)), ends), (leaves + 1,) * 2)
    drawn = {"heat-trace:T": f"heat-trace:{rng.uniform(12, 40):.1f}"}
    return Member(sparse.csr_array(half + half.T), np.r_[0, np.ones(leaves - 1), 2], drawn=drawn)


def mixed_units(rng: np.random.Generator) -> Member:
    """A covariance matrix whose variables differ in scale by up to 10¹⁶."""
    size, span = rng.integers(5, 200), log_uniform(rng, 1e2, 1e8)
    samples = rng.normal(size=(size, int(size * rng.uniform(1.5, 5))))
    plain, units = np.cov(samples), log_uniform(rng, 1 / span, span, size)
    trace = (np.linalg.inv(plain).diagonal() / units**2).sum()
    logdet = np.linalg.slogdet(plain)[1] + 2 * np.log(units).sum()
    scale = np.abs(np.log(extended_pivots(plain) * units**2)).sum()
    truths = {"trace-inverse": (trace, trace), "logdet": (logdet, scale)}
    return Member(plain * np.outer(units, units), np.zeros(0), truths)


def features(rng: np.random.Generator, *, wide: bool = False) -> Member:
    """Rows whose spectrum falls as a power, far from the origin."""
    width = rng.integers(300, 600) if wide else rng.integers(5, 200)
    count = int(width * rng.uniform(0.3, 3)) + 2
    rotation = np.linalg.qr(rng.normal(size=(width, width)))[0]
    scales = np.arange(1, width + 1) ** -rng.uniform(0, 1)
    rows = (rng.normal(size=(count, width)) * scales) @ rotation + log_uniform(rng, 1, 1e8)
    shifted = rows - rows[0]
    values = np.linalg.svd(shifted - shifted.mean(axis=0), compute_uv=False) ** 2 / (count - 1)
    return Member(rows, np.append(values, np.zeros(width - len(values))))


def repeated_ends(rng: np.random.Generator) -> Member:
    """Each end has a few eigenvalues, each up to four times, beyond a gap of any size."""
    ends = [1 + log_uniform(rng, 1e-3, 3, 3).repeat(rng.integers(1, 5, 3)) for _ in range(2)]
    values = np.r_[-ends[0], rng.uniform(-1, 1, rng.integers(100, 300)), ends[1]]
    drawn = {f"{end}:K": f"{end}:{rng.integers(1, 9)}" for end in _ENDS}
    return Member(with_spectrum(rng, values), values, drawn=drawn)


def hubs(rng: np.random.Generator) -> Member:
    """The Laplacian of a sparse graph, with hubs that make its spectrum far wider than the bulk."""
    weights = random_graph(rng, rng.integers(400, 700), 3)
    for hub in range(rng.integers(1, 4)):
        weights[hub] = weights[:, hub] = rng.random(len(weights)) < rng.uniform(0.3, 1)
    return Member(sparse.csr_array(weights), np.linalg.eigvalsh(laplacian(weights)))


_OF_ROWS = "effective-rank", "logdet:0.01"
_ENDS = "top-eigenvalues", "bottom-eigenvalues"
_NORMALIZED, _PDET, _SUMS = "normalized-laplacian", ("pseudo-logdet",), ("logdet:2", "estrada")
_WALKS = "walk", "turnstile-walk"
FAMILIES = [
    Family("weak-bridges", weak_bridges, "laplacian", _PDET),
    Family("weak-bridges-normalized", partial(weak_bridges, normalized=True), _NORMALIZED, _PDET),
    Family("neighbours", gaussian_neighbours, "laplacian", _PDET),
    Family(
        "neighbours-normalized", partial(gaussian_neighbours, normalized=True), _NORMALIZED, _PDET
    ),
    Family("narrow-feature", narrow_feature, "raw", ("function",), tolerance=0.1),
    Family("float32-count", single_precision, "raw", ("eigencount:A:B",), tolerance=0.1),
    Family("float32-sums", single_precision, "raw", _SUMS),
    Family("float32-density", single_precision, "raw", ("density",), tolerance=0.1),
    Family("float32-coarse", single_precision, "raw", ("density",), ("sampled-matvec",), 0.3),
    Family("float32-norm", single_precision, "raw", ("schatten:4",)),
    Family("inverse", computed_inverse, "raw", ("logdet", "entropy")),
    Family("jittered-kernel", jittered_kernel, "raw", _PDET),
    Family("low-rank", low_rank, "raw", _PDET),
    Family("star", star, _NORMALIZED, ("heat-trace:T",), only=("lanczos",)),
    Family("heavy-entries", heavy_entries, "raw", ("schatten:1",), only=("lanczos",)),
    Family("mixed-units", mixed_units, "raw", ("trace-inverse", "logdet")),
    Family("features", features, "covariance", _OF_ROWS),
    Family(
        "wide-features",
        partial(features, wide=True),
        "covariance",
        _OF_ROWS,
        ("lanczos",),
        0.03,
        "4MB",
    ),
    Family("repeated-ends", repeated_ends, "raw", tuple(f"{end}:K" for end in _ENDS)),
    Family("hubs", hubs, "laplacian", ("density",), ("exact", "lanczos", "moment-matching"), 0.03),
    Family("light-clique", light_clique, "raw", ("schatten:P",), tolerance=0.05),
    Family(
        "light-clique-16MB", light_clique, "raw", ("schatten:P",), ("multi-seed",), 0.05, "16MB"
    ),
    Family("light-rectangles", light_rectangles, "raw", ("schatten:P",), _WALKS, 0.05),
]

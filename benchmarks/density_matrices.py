"""The matrices of Krishnan 2022, section 4.6, their spectra, and passes over them in memory."""

from itertools import pairwise

import numpy as np
from scipy import linalg, sparse, special, stats

from streamspec.contracts import Batch, Fold, Layout, Matrix, Stat, Task

_TILE_ENTRIES = 4096


class Case:
    """A symmetric matrix with its spectrum in [-1, 1]. It serves folds as the spool would."""

    def __init__(self, matrix, spectrum, probes=5):
        self.spectrum, self.probes, size = spectrum, probes, matrix.shape[0]
        used = np.flatnonzero(np.diff((matrix := sparse.csr_array(matrix)).indptr))
        matrix = matrix[used][:, used]
        ids, lengths = np.arange(len(used), dtype=np.uint64), np.diff(matrix.indptr)
        rows = np.repeat(np.arange(len(used), dtype=np.int32), lengths)
        entries = Batch(rows, matrix.indices.astype(np.int32), matrix.data)
        firsts = np.unique(matrix.indptr // _TILE_ENTRIES, return_index=True)[1]
        bounds = np.unique([*matrix.indptr[firsts], matrix.nnz])
        self._tiles = [entries[start:end] for start, end in pairwise(bounds)]
        self.matrix = Matrix(
            view="raw",
            rows=size,
            cols=size,
            entries_once=True,
            nnz=matrix.nnz,
            symmetric=True,
            bounds=(-1.0, 1.0),
            singular=len(used) < size,
            roundoff=lengths.max() ** 0.5,
            row_ids=ids,
            col_ids=ids,
        )

    def task(self, seed=0, tolerance=0.01):
        budget = {"confidence": 0.95, "memory": 1 << 29, "max_passes": 1000, "threads": 1}
        density = (Stat("density", "density", ()),)
        return Task(stats=density, matrix=self.matrix, seed=seed, tolerance=tolerance, **budget)

    def error(self, points, masses):
        return stats.wasserstein_distance(points, self.spectrum, masses)

    def drive(self, passes):
        """What the generator returns, and how many passes it took."""
        result, count = None, 0
        try:
            while True:
                asked = passes.send(result)
                single = isinstance(asked, Fold)
                result = self.serve(asked) if single else tuple(map(self.serve, asked))
                count += 1
        except StopIteration as finished:
            return finished.value, count

    def serve(self, fold):
        for tile in self._tiles:
            if fold.layout is Layout.ROWS:
                tile = Batch(tile.src.astype(np.uint64), tile.dst.astype(np.uint64), tile.weight)
            elif fold.only_rows is not None:
                wanted = fold.only_rows[tile.src[0] : tile.src[-1] + 1]
                if not wanted.any():
                    continue
                tile = tile if wanted.all() else tile[fold.only_rows[tile.src]]
            fold.update(tile)
        return fold.result()


def normalized(adjacency):
    scale = sparse.diags_array(np.maximum(adjacency.sum(axis=1), 1) ** -0.5)
    return sparse.csr_array(scale @ adjacency @ scale)


def clique_plus_bipartite(half=5000):
    links = sparse.csr_array(np.random.default_rng(0).random((half // 2,) * 2) < 0.05) * 1.0
    bipartite = normalized(sparse.block_array([[None, links], [links.T, None]]))
    singular = linalg.svdvals(bipartite[: half // 2, half // 2 :].toarray())
    clique = sparse.csr_array((1 - np.eye(half)) / (half - 1))
    spectrum = np.r_[1, np.full(half - 1, -1 / (half - 1)), singular, -singular]
    return Case(sparse.block_diag([clique, bipartite], "csr"), spectrum)


def hypercube(bits=14):
    nodes = np.repeat(np.arange(1 << bits), bits)
    others = nodes ^ np.tile(1 << np.arange(bits), 1 << bits)
    ones = np.arange(bits + 1)
    spectrum = np.repeat(1 - 2 * ones / bits, special.comb(bits, ones).round().astype(int))
    return Case(sparse.csr_array((np.full(len(nodes), 1 / bits), (nodes, others))), spectrum, 1)


def erdos(folder):
    lines = next(folder.rglob("*Erdos992.mtx")).read_text().splitlines()
    (size, *_), *edges = (line.split() for line in lines if not line.startswith("%"))
    ends = np.array(edges, dtype=int)[:, :2] - 1
    half = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(int(size),) * 2)
    matrix = normalized((half + half.T).sign())
    return Case(matrix, linalg.eigvalsh(matrix.toarray()))


def rotated(draw):
    values = draw(np.random.default_rng(0))
    basis = stats.ortho_group.rvs(len(values), random_state=0)
    matrix = (basis * values) @ basis.T
    return Case((matrix + matrix.T) / 2, values)


def communities(nodes):
    """The edges of four equal communities, which are 42% of all pairs."""
    src, dst = np.triu_indices(nodes, 1)
    chance = np.where(src % 4 == dst % 4, 0.78, 0.3)
    kept = np.random.default_rng(0).random(len(src)) < chance
    return sparse.coo_array((np.ones(kept.sum()), (src[kept], dst[kept])), (nodes, nodes))


def cases(folder):
    """By name, each built when it is called. The first three are graphs."""
    return {
        "cliquePlusRandBipartite": clique_plus_bipartite,
        "hypercube": hypercube,
        "Erdos992": lambda: erdos(folder),
        "gaussian": lambda: rotated(lambda r: (x := r.normal(size=1000)) / np.abs(x).max()),
        "uniform": lambda: rotated(lambda r: r.uniform(-1, 1, 1000)),
    }

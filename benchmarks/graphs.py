"""Generated inputs."""

import numpy as np
from scipy import sparse


def power_law_edges(nodes: int, edges: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Distinct edges of a Chung-Lu graph with degree exponent 2.5, ids and order shuffled."""
    random = np.random.default_rng(seed)
    cumulative = np.cumsum(np.arange(1, nodes + 1) ** (-2 / 3))
    draws = random.random((2, edges * 11 // 10)) * cumulative[-1]
    u, v = random.permutation(nodes)[np.searchsorted(cumulative, draws)]
    keys = np.unique((np.minimum(u, v) * nodes + np.maximum(u, v))[u != v])
    return np.divmod(random.permutation(keys)[:edges], nodes)


def adjacency(src: np.ndarray, dst: np.ndarray) -> sparse.csr_matrix:
    """Of the nodes that have an edge."""
    ids, positions = np.unique([src, dst], return_inverse=True)
    half = sparse.csr_matrix((np.ones(len(src)), tuple(positions)), shape=(len(ids), len(ids)))
    return half + half.T

"""The values at one end of a dense spectrum, and the nodes that carry their vectors."""

import numpy as np
import scipy  # Its subpackages load on first use, which few jobs come to.

from streamspec.contracts import Answer
from streamspec_operators._exact.dense.spectrum import DenseSpectrum
from streamspec_operators._extremes import WEAK_LINK, SpectrumEdge, nodes_of_zero
from streamspec_operators._spectrum import ROUNDING_TOO_LARGE, Nodes, heaviest_nodes, masses_of
from streamspec_operators._statistics import definitions


def extreme(dense: DenseSpectrum, definition: definitions.Extreme) -> Answer:
    matrix, step = dense.matrix, -1 if definition.largest else 1
    values = dense.values[::step][: int(definition.k)]
    rounding = dense.rounding + dense.skew
    ends, no_zeros = values + np.array([[0], [-rounding], [rounding]]), ""
    # Updates that cancel in the dense matrix may leave a trace, which would count as a link.
    if matrix.view.laplacian and matrix.entries_once and step == 1 and values[0] <= rounding:
        ends[:, : dense.signs.nullity], no_zeros = 0, WEAK_LINK
    places, resolved = range(len(dense.values))[::step], np.ones(len(values), bool)
    edge = SpectrumEdge(ends, resolved, lambda at: _nodes_of(dense, places[at]), no_zeros)
    edge = edge.beside(dense.entries.diagonal() if matrix.symmetric else None)
    return edge.answer(definition, matrix, dense.tolerance, ROUNDING_TOO_LARGE)


def _nodes_of(dense: DenseSpectrum, place: int) -> Nodes:
    """Those that carry the vector of a value; of a singular value, on the shorter side."""
    matrix, square, ids = dense.matrix, dense.entries, dense.matrix.col_ids
    if not matrix.symmetric:
        square = square / (np.abs(square).max() or 1)
        if len(matrix.row_ids) < len(ids):
            square, ids = square.T, matrix.row_ids
        square = square.T @ square
    elif matrix.view.laplacian and place < dense.signs.nullity:
        return nodes_of_zero(dense.signs.scaled(np.sqrt(masses_of(matrix))), matrix)
    vectors = scipy.linalg.eigh(square, subset_by_index=(place, place))[1]
    if not vectors.size:  # LAPACK may miss one value of a tight cluster.
        vectors = np.linalg.eigh(square)[1][:, place:]
    return heaviest_nodes(ids, vectors[:, 0].astype(float))

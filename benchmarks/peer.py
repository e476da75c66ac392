"""What a competent user would write: PyArrow to read, SciPy to build, and a library to estimate.

python -m benchmarks.peer EDGES.csv imate|scikit-primate [DEGREE] prints log det(L + I) for the
normalised Laplacian L. The ids are taken as row numbers, which spares the peer a node table.
"""

import sys

import numpy as np
from pyarrow import csv
from scipy import sparse


def symmetric(src, dst, weight, size):
    half = sparse.csr_matrix((weight, (src, dst)), shape=(size, size))
    return half + half.T


def read(path):
    src, dst = (column.to_numpy() for column in csv.read_csv(path).columns)
    return symmetric(src, dst, np.ones(len(src)), max(src.max(), dst.max()) + 1)


def shifted_laplacian(adjacency):
    degree = np.asarray(adjacency.sum(axis=1)).ravel()
    scale, matrix = 1 / np.sqrt(np.maximum(degree, 1)), adjacency.copy()
    matrix.data *= -np.repeat(scale, np.diff(matrix.indptr))
    matrix.data *= scale[matrix.indices]
    return matrix + sparse.diags(1.0 + (degree > 0), format="csr")


def logdet(matrix, library, degree=20):
    """imate has its defaults. scikit-primate gets the 10 probes at which imate's stop here."""
    if library == "imate":
        import imate

        return imate.logdet(matrix, method="slq", lanczos_degree=degree)
    from primate.operators import MatrixFunction
    from primate.trace import hutch

    logarithm = MatrixFunction(matrix.T, fun=np.log, deg=degree, orth=0)
    return hutch(logarithm, batch=10, converge="count", count=10, seed=0)


if __name__ == "__main__":
    path, library, *degree = sys.argv[1:]
    print(logdet(shifted_laplacian(read(path)), library, *map(int, degree)))

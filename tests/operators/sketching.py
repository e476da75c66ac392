"""Runs a sketch on a matrix without the engine, so that hundreds of seeds stay quick."""

import pickle

import numpy as np
from scipy import sparse

from streamspec.contracts import Batch, Fold, Matrix, Stat, Task
from streamspec_operators._sketches.bilinear import Bilinear
from streamspec_operators._sketches.cycles import CycleSketch
from streamspec_operators._sketches.multi_pass import MultiPassSketch
from streamspec_operators._sketches.schatten4 import Schatten4

OPERATORS = {
    "bilinear": Bilinear,
    "cycle-sketch": CycleSketch,
    "multi-pass-sketch": MultiPassSketch,
    "schatten4": Schatten4,
}
# Shape, singular value and count. The last are too small to stand out in a table of columns.
LIGHT_BLOCKS = [((120, 120), 54, 1), ((400, 15), 54, 1), ((40, 40), 26, 25)]


def beside_light_blocks(shape, value, count):
    """A matrix and its singular values. The blocks' rows are light, and no column is a hub."""
    block, values = np.full(shape, value / np.sqrt(np.prod(shape))), np.full(20_000, 10.0)
    matrix = sparse.block_diag([sparse.diags_array(values), *[block] * count], "csr")
    return matrix, np.append(values, [value] * count)


def batch_of(matrix):
    """In row order, with ids spread over 64 bits."""
    entries = sparse.csr_array(matrix).tocoo()
    ids = (index.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) for index in entries.coords)
    return Batch(*ids, entries.data.astype(float))


def task_for(matrix, method, powers, *, row_order=False, **options):
    """A symmetric matrix is declared positive semidefinite."""
    matrix = sparse.csr_array(matrix)
    rows, cols = matrix.shape
    facts = Matrix(
        view="raw",
        rows=rows,
        cols=cols,
        row_order=row_order,
        nnz=matrix.nnz,
        symmetric=rows == cols and (matrix != matrix.T).nnz == 0,
        bounds=(0.0, float(abs(matrix).sum())),
        singular=False,
        roundoff=1.0,
        row_ids=np.empty(0, np.uint64),
        col_ids=np.empty(0, np.uint64),
    )
    defaults = {"seed": 0, "tolerance": 0.05, "confidence": 0.95, "memory": 1 << 22}
    return Task(
        stats=tuple(Stat(f"schatten:{p}", "schatten", (float(p),)) for p in powers),
        matrix=facts,
        max_passes=50,
        threads=1,
        variant=method.partition(":")[2] or None,
        **defaults | options,
    )


def operator_for(method):
    return OPERATORS[method.partition(":")[0]]


def drive(method, task, *parts):
    """The answers. Each part after the first goes to a pickled twin of the fold and is merged."""

    def serve(fold):
        twins = [pickle.loads(pickle.dumps(fold.spawn())) for _ in parts[1:]]
        for receiver, part in zip([fold, *twins], parts, strict=True):
            receiver.update(part)
        for twin in twins:
            fold.merge(twin)
        return fold.result()

    passes, result = operator_for(method)().run(task), None
    try:
        while True:
            request = passes.send(result)
            result = serve(request) if isinstance(request, Fold) else tuple(map(serve, request))
    except StopIteration as finished:
        return [finished.value[stat] for stat in task.stats]


def schatten(matrix, p):
    values = np.linalg.svd(matrix, compute_uv=False)
    return values[0] * np.sum((values / values[0]) ** p) ** (1 / p)

"""The sparsifiers checked by SVD, and their two applications timed beside SciPy."""

import argparse
import time
from functools import partial

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import lsqr

import streamspec
from benchmarks.walk_experiments import table
from streamspec_operators.linalg import approximate_product, ridge

METHODS = ["sparsify-entries", "sparsify-rows"]


def decaying(rows, cols, power, seed=0):
    """No entry is 0. In each row, the sizes fall as rank^-power, in random places and signs."""
    random = np.random.default_rng(seed)
    sizes = random.permuted(np.tile(np.arange(1.0, cols + 1) ** -power, (rows, 1)), axis=1)
    return sizes * random.choice([-1, 1], sizes.shape)


def kernel(size, width):
    points = np.random.default_rng(0).random((size, 2))
    return 1 / (1 + (np.linalg.norm(points[:, None] - points, axis=2) / width) ** 4)


def timed(work):
    """The result, and the best CPU time of three."""
    seconds = []
    for _ in range(3):
        started, result = time.process_time(), work()
        seconds.append(time.process_time() - started)
    return result, min(seconds)


def sparsifiers(seeds, size=1000):
    matrices = {
        "Sizes 1/k": decaying(size, size, 1),
        "Sizes 1/k^1.5, 2000 × 500": decaying(2 * size, size // 2, 1.5),
        "Kernel": kernel(size, 0.03),
        "Gaussian": np.random.default_rng(0).normal(size=(size, size)),
    }
    rows = {}
    for name, matrix in matrices.items():
        norm = linalg.norm(matrix, 2)
        for error in (0.3, 0.1):
            cells = []
            for method in METHODS:
                runs = [
                    streamspec.sparsify(matrix, error=error, method=method, seed=seed)
                    for seed in range(seeds)
                ]
                true = np.array([linalg.norm(run.array - matrix, 2) / norm for run in runs])
                assert all(run.status == "ok" for run in runs)
                assert all(true <= [run.error_bound for run in runs])
                kept, passes = np.median([(run.kept, run.passes) for run in runs], axis=0)
                cells.append(f"{kept / matrix.size:.1%}, {true.max():.3f}, {passes:.0f}")
            rows[f"{name} | {runs[0].numerical_sparsity:.0f} | {error}"] = cells
    title = f"Entries kept, the largest true error of {seeds} seeds, passes"
    table(title, ["Matrix", "Numerical sparsity", "Target", *METHODS], rows)


def products(size=4000):
    pairs = {
        "Sizes 1/k²": (decaying(size, size, 2).T, decaying(size, size, 2, seed=1)),
        "Kernel": (kernel(size, 0.02),) * 2,
        "Gaussian": np.random.default_rng(0).normal(size=(2, size, size)),
    }
    rows = {}
    for name, (left, right) in pairs.items():
        exact, seconds = timed(partial(np.matmul, left, right))
        cells = [f"{seconds:.2f} s"]
        for norm, error in (("frobenius", 0.01), ("frobenius", 0.002), ("spectral", 0.1)):
            found, seconds = timed(partial(approximate_product, left, right, error, norm=norm))
            cells.append(f"{seconds:.2f} s, {linalg.norm(found - exact) / linalg.norm(exact):.1%}")
        rows[name] = cells
    head = ["Matrices", "`A @ B`", "Frobenius, 0.01", "Frobenius, 0.002", "Spectral, 0.1"]
    table("CPU time, and the Frobenius error over that norm of AB", head, rows)


def regressions():
    random = np.random.default_rng(0)
    problems = {
        "Sizes 1/k³, 4000 × 4000": (decaying(4000, 4000, 3), 1e-4),
        "Kernel, 4000 × 4000": (kernel(4000, 0.01), 1e-2),
        "Sizes 1/k², 20000 × 1000": (decaying(20000, 1000, 2), 1e-4),
        "Gaussian, 4000 × 2000": (random.normal(size=(4000, 2000)), 1e-4),
    }
    rows = {name: regression(*problem, random) for name, problem in problems.items()}
    table("CPU time, and the error of x", ["Matrix", "Cholesky", "`lsqr`", "`ridge`"], rows)


def regression(matrix, penalty, random):
    target, shift = random.normal(size=len(matrix)), penalty * np.eye(matrix.shape[1])
    solvers = [
        lambda: linalg.cho_solve(linalg.cho_factor(matrix.T @ matrix + shift), matrix.T @ target),
        lambda: lsqr(matrix, target, damp=penalty**0.5, atol=1e-8, btol=1e-8)[0],
        lambda: ridge(matrix, target, penalty),
    ]
    (exact, first), *others = map(timed, solvers)
    cells = [f"{s:.2f} s, {linalg.norm(x - exact) / linalg.norm(exact):.0e}" for x, s in others]
    return [f"{first:.2f} s", *cells]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["sparsifiers", "products", "regressions"])
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    parts = {"sparsifiers": partial(sparsifiers, arguments.seeds)}
    for name, part in (parts | {"products": products, "regressions": regressions}).items():
        if arguments.part in (None, name):
            part()


if __name__ == "__main__":
    main()

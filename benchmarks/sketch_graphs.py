"""What each sketch costs on the adjacency matrix of a real graph, and how often its interval holds.

Times are CPU times of a whole `estimate`, after one that compiles the kernels.
"""

import argparse
import statistics
import time
from pathlib import Path

import numpy as np
from scipy import sparse

import streamspec
from benchmarks.graphs import adjacency

METHODS = [
    "lanczos",
    "schatten4",
    "bilinear",
    "bilinear:jl",
    "multi-pass-sketch",
    "bilinear:gaussian",
    "cycle-sketch",
]


def read_graph(path):
    ends = np.sort(np.loadtxt(path, dtype=np.int64, usecols=(0, 1)), axis=1)
    return adjacency(*np.unique(ends[ends[:, 0] != ends[:, 1]], axis=0).T)


def true_norm(matrix, p):
    if sparse.issparse(matrix):
        return np.square(sparse.linalg.matrix_power(matrix, p // 2).data).sum() ** (1 / p)
    return np.trace(np.linalg.matrix_power(matrix.T @ matrix, p // 2)) ** (1 / p)


def low_rank():
    """Dense, 3000 × 3000: rank 10 and as much noise again."""
    random = np.random.default_rng(0)
    signal = random.normal(size=(3000, 10)) @ random.normal(size=(10, 3000))
    return signal + random.normal(size=signal.shape) * 10**0.5


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "graph", type=Path, nargs="?", help="an edge list from SNAP; else a dense low-rank matrix"
    )
    parser.add_argument("--p", type=int, default=4, choices=(4, 6))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--memory", default="1GB")
    parser.add_argument("--tolerance", type=float, default=0.01)
    parser.add_argument("--methods", nargs="+", default=METHODS)
    arguments = parser.parse_args()
    matrix, p = read_graph(arguments.graph) if arguments.graph else low_rank(), arguments.p
    truth = true_norm(matrix, p)
    print(f"{matrix.shape[0]:,} rows, {matrix.size:,} entries, schatten:{p} = {truth:.6g}")
    print("| Method | Passes | State | Time | Half-width | Held | `ok` | `ok` and held |")
    print("|---|---|---|---|---|---|---|---|")
    for method in arguments.methods:
        options = {"method": method, "memory": arguments.memory, "tolerance": arguments.tolerance}
        try:
            streamspec.estimate(matrix[:50, :50], f"schatten:{p}", **options)
            start = time.process_time()
            runs = [
                streamspec.estimate(matrix, f"schatten:{p}", seed=seed, **options)[0]
                for seed in range(arguments.seeds)
            ]
        except streamspec.InputError as error:
            print(f"| `{method}` | {error} |")
            continue
        seconds = (time.process_time() - start) / len(runs)
        held = np.array([e.low <= truth <= e.high for e in runs])
        ok = np.array([e.status == "ok" for e in runs])
        width = statistics.median((e.high - e.low) / 2 / truth for e in runs)
        print(
            f"| `{method}` | {runs[0].passes} | {runs[0].state_bytes / 1e6:.1f} MB "
            f"| {seconds:.2f} s | {width:.1%} | {held.sum()} | {ok.sum()} | {(ok & held).sum()} |",
            flush=True,
        )


if __name__ == "__main__":
    main()

"""Accuracy, coverage and state of multi-seed and row-sampling, as in docs/experiments.md.

python -m benchmarks.sampling DATA

DATA is a folder with graphs/as20000102.txt, from SNAP.
"""

import sys
from pathlib import Path

import numpy as np
from scipy import sparse

import streamspec

TOLERANCE = 0.05
CASES = [  # Method, matrix, p, --memory, seeds. "in rows" adds --order row.
    ("multi-seed", "band", 4, "8MB", 100),
    ("multi-seed", "band", 6, "16MB", 20),
    ("multi-seed", "as20000102", 4, "4MB", 100),
    ("multi-seed:3", "as20000102", 6, "4MB", 100),
    ("multi-seed", "as20000102", 6, "4MB", 20),
    ("row-sampling", "band", 4, "64MB", 100),
    ("row-sampling", "as20000102", 4, "16MB", 100),
    ("row-sampling", "spiked band", 4, "32MB", 20),
    ("row-sampling", "band", 6, "64MB", 20),
    ("row-sampling", "band in rows", 6, "64MB", 20),
]


def load(name, data):
    if name.endswith("band"):
        rng, n = np.random.default_rng(0), 50_000
        diagonals = rng.normal(1, 0.5, (3, n))
        if name != "band":
            diagonals[0, rng.choice(n, 5)] = 300
        return sparse.diags_array(list(diagonals), offsets=[0, 1, 2], shape=(n, n + 2)).tocsr()
    ids, ends = np.unique(np.loadtxt(data / "graphs" / f"{name}.txt"), return_inverse=True)
    ends = ends.reshape(-1, 2)
    edges = sparse.coo_array((np.ones(len(ends)), ends.T), shape=(len(ids), len(ids))).tocsr()
    return (edges + edges.T).sign()


def true_norm(matrix, p):
    half = matrix
    for step in range(1, p // 2):
        half = half @ (matrix.T if step % 2 else matrix)
    return np.square(half.data).sum() ** (1 / p)


def main(data):
    print("| Method | Matrix | p | `--memory` | State, MB | Error | Half-width | `ok` | Held |")
    print("|---" * 9 + "|")
    for method, name, p, memory, seeds in CASES:
        matrix = load(name.removesuffix(" in rows"), Path(data))
        truth = true_norm(matrix, p)
        options = {"stats": [f"schatten:{p}"], "memory": memory, "tolerance": TOLERANCE}
        options["order"] = "row" if name.endswith(" in rows") else "any"
        runs = [
            streamspec.estimate(matrix, method=method, seed=seed, **options)[0]
            for seed in range(seeds)
        ]
        value, low, high = np.array([(e.value, e.low, e.high or np.inf) for e in runs]).T / truth
        width = np.median(high - low) / 2
        print(
            f"| `{method}` | {name} | {p} | {memory}",
            f"{max(e.state_bytes for e in runs) / 1e6:.1f}",
            f"{np.sqrt(np.mean((value - 1) ** 2)):.2%}",
            f"{width:.1%}" if np.isfinite(width) else "unbounded",
            sum(e.status == "ok" for e in runs),
            f"{np.sum((low <= 1) & (high >= 1))} of {seeds} |",
            sep=" | ",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])

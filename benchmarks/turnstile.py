"""`turnstile-walk` without a spool, on streams in which a fifth of the updates cancel.

`coverage` counts how often its intervals hold on real graphs; `state` shows how its state grows.
"""

import argparse
import statistics
import time
from pathlib import Path

import numpy as np
import pyarrow as pa

import streamspec
from benchmarks.graphs import adjacency
from benchmarks.sketch_graphs import read_graph, true_norm


def stream_of(matrix):
    """The graph's edges, shuffled among others that get +0.1, +0.2 and -0.3."""
    random, edges = np.random.default_rng(0), matrix.tocoo()
    ends = np.array([edges.row, edges.col])[:, edges.row < edges.col]
    gone = random.integers(matrix.shape[0], size=(2, ends.shape[1] // 12))
    weight = np.append(np.ones(ends.shape[1]), np.repeat([0.1, 0.2, -0.3], gone.shape[1]))
    order = random.permutation(len(weight))
    src, dst = np.hstack([ends, gone, gone, gone])[:, order]
    return pa.table({"src": src, "dst": dst, "weight": weight[order]})


def row(name, matrix, p, seeds, **options):
    stream, truth, start = stream_of(matrix), true_norm(matrix, p), time.process_time()
    options |= {"matrix": "adjacency", "method": "turnstile-walk", "no_spool": True}
    found = [
        streamspec.estimate(stream, stats=[f"schatten:{p}"], seed=seed, **options)[0]
        for seed in range(seeds)
    ]
    cells = [
        name,
        p,
        options["memory"],
        sum(e.status == "ok" for e in found),
        sum(e.low <= truth and (e.high is None or truth <= e.high) for e in found),
        f"{statistics.fmean((e.value / truth - 1) ** 2 for e in found) ** 0.5:.2%}",
        statistics.median_low(e.passes for e in found),
        f"{max(e.state_bytes for e in found) / 1e6:.1f} MB",
        f"{(time.process_time() - start) / seeds:.1f}",
    ]
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["coverage", "state"])
    parser.add_argument("graphs", type=Path, nargs="*", help="edge lists from SNAP")
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--powers", type=int, nargs="+", default=[4, 6])
    parser.add_argument("--memory", nargs="+", default=["1GB"])
    parser.add_argument("--tolerance", type=float, default=0.01)
    given = parser.parse_args()
    if given.table == "coverage":
        graphs = ((path.stem, read_graph(path)) for path in given.graphs)
    else:
        graphs = ((f"n = {n:,}", four_regular(n)) for n in (10**4, 10**5, 10**6))
    print("| Graph | p | `--memory` | `ok` | Held | RMS error | Passes | State | CPU seconds |")
    for name, matrix in graphs:
        for p in given.powers:
            for memory in given.memory:
                row(name, matrix, p, given.seeds, memory=memory, tolerance=given.tolerance)


def four_regular(nodes):
    """Two random cycles through all nodes."""
    tours = np.array([np.random.default_rng(seed).permutation(nodes) for seed in range(2)])
    ends = np.sort([tours.ravel(), np.roll(tours, 1, axis=1).ravel()], axis=0)
    return adjacency(*np.divmod(np.unique(ends[0] * nodes + ends[1]), nodes))


if __name__ == "__main__":
    main()

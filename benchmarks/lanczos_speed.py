"""16 probes × 20 Lanczos steps for log det(L + I), against imate, on the same cores in one run.

imate has the matrix in memory. streamspec streams it from its spool through the coordinator, as
in any job. Neither is timed while it builds the matrix.
"""

import argparse
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

import imate
import numpy as np
import pyarrow as pa
from scipy import sparse
from scipy.sparse.csgraph import laplacian

import streamspec
from benchmarks.graphs import adjacency, power_law_edges
from streamspec import _plugins
from streamspec._options import Options
from streamspec.contracts import Answer
from streamspec_operators._lanczos import Lanczos
from streamspec_operators._lanczos.measure import Measure
from streamspec_operators._lanczos.probes import fill_random
from streamspec_operators._lanczos.recurrence import Recurrence, unit_of

PROBES, STEPS = 16, 20


def ours(task, dtype):
    matrix, unit = task.matrix, unit_of(task.matrix)
    with ThreadPoolExecutor(task.threads) as pool:
        recurrence = Recurrence(matrix, PROBES, dtype, pool)
        fill_random(recurrence.block, matrix.row_ids, task.seed, 0)
        for _ in range(STEPS):
            yield from recurrence.step()
    measure = Measure(recurrence.alpha, recurrence.beta, (0, 2 / unit), 0, None)
    return matrix.rows * measure.gauss.integrate(lambda x: np.log1p(unit * x)).mean()


def peer(matrix, threads):
    size = {"min_num_samples": PROBES, "max_num_samples": PROBES, "lanczos_degree": STEPS}
    return imate.logdet(matrix, method="slq", num_threads=threads, **size)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=10**6)
    parser.add_argument("--edges", type=int, default=10**7)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    src, dst = power_law_edges(arguments.nodes, arguments.edges)
    shifted = laplacian(adjacency(src, dst), normed=True)
    shifted = sparse.csr_matrix(shifted + sparse.eye(shifted.shape[0]))
    seconds, values = {}, {}

    class Contest(Lanczos):
        """The two take turns, so that a noisy neighbour slows both alike."""

        def run(self, task):
            for dtype in (np.float64, np.float32):
                yield from ours(task, dtype)  # Compiles the kernels and lays out the spool.
                theirs, name = shifted.astype(dtype), dtype.__name__
                for _ in range(arguments.repeats):
                    start = time.perf_counter()
                    values[name, "streamspec"] = yield from ours(task, dtype)
                    middle = time.perf_counter()
                    values[name, "imate"] = peer(theirs, task.threads)
                    times = middle - start, time.perf_counter() - middle
                    seconds.setdefault(name, []).append(times)
            return dict.fromkeys(task.stats, Answer(0, 0, 0))

    _plugins.operators()["contest"] = Contest
    edges = pa.table({"src": src, "dst": dst})
    (result,) = streamspec.estimate(edges, "logdet:1", method="contest")
    assert result.status == "ok", result.reason

    print(f"{result.rows:,} nodes, {len(src):,} edges, {Options().thread_count} threads")
    print("| Precision | streamspec | imate | Ratio | streamspec's log-det | imate's |")
    print("|---|---|---|---|---|---|")
    for name, times in seconds.items():
        own, other = map(statistics.median, zip(*times, strict=True))
        both = " | ".join(f"{values[name, tool]:,.0f}" for tool in ("streamspec", "imate"))
        print(f"| {name} | {own:.2f} s | {other:.2f} s | {other / own:.1f}× | {both} |")


if __name__ == "__main__":
    main()

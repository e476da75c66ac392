"""`walk` and `series` on generated row-order streams of growing size. Linux only.

A stream is the Cartesian product of two random weighted graphs, B ⊗ I + I ⊗ C, with about eight
entries a row off the diagonal. Its eigenvalues are all sums of one of B's and one of C's, so LAPACK
gives the exact answers. Each run has a process of its own, and times are medians of
CPU times.
"""

import argparse
import math
import multiprocessing
import re
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv
from scipy import sparse

import streamspec
from streamspec.contracts import Batch, Chunk, Description, ReadOptions, Source
from streamspec_connectors._files import FileConnector

OPTIONS = {"order": "row", "no_spool": True, "matrix": "raw"}
CHUNK_ROWS = 8000


def factors(n, dominant):
    """Two graphs with n rows in their product. If `dominant`, each is a Laplacian plus 4·I."""
    first = next(size for size in range(math.isqrt(n), 0, -1) if n % size == 0)
    random, graphs = np.random.default_rng(0), []
    for size in (first, n // first):
        src = np.tile(np.arange(size), 2)
        dst = (src + random.integers(1, size, len(src))) % size
        half = sparse.csr_array((random.integers(2, 7, len(src)) / 4, (src, dst)), (size, size))
        graph = half + half.T
        graphs.append(sparse.diags_array(graph.sum(1) + 4) - graph if dominant else graph)
    return [sparse.csr_array(graph) for graph in graphs]


class Product(Source):
    """Makes its rows as they are read. Offsets count rows."""

    def __init__(self, n, dominant):
        self._outer, self._inner = factors(n, dominant)
        self._n = n

    def read(self, start, end=None):
        size = self._inner.shape[0]
        step, stop = max(CHUNK_ROWS // size, 1) * size, end[0] if end else self._n
        for first in range(start.get(0, 0), stop, step):
            last = min(first + step, stop)
            batch = self._rows(first // size, last // size)
            yield Chunk(batch, first, last, offsets=batch.src.view(np.int64))

    def _rows(self, first, last):
        size = self._inner.shape[0]
        band = sparse.eye_array(last - first, self._outer.shape[0], k=first)
        rows = sparse.kron(self._outer[first:last], sparse.eye_array(size), "csr")
        rows = (rows + sparse.kron(band, self._inner, "csr")).tocoo()
        return Batch(
            rows.row.astype(np.uint64) + first * size, rows.col.astype(np.uint64), rows.data
        )

    def describe(self):
        return Description(graph=False)


class Timed(Source):
    """Notes the CPU time of the process at the start of each scan."""

    def __init__(self, source):
        self._source, self.starts = source, []

    def read(self, start, end=None):
        self.starts.append(time.process_time())
        return self._source.read(start, end)

    def describe(self):
        return self._source.describe()


def measure(n, stat, method, tolerance, path, megabytes):
    """The estimate, peak megabytes, seconds for a bare scan, and each reading in such scans."""
    options = {**OPTIONS, "stats": stat, "method": method, "tolerance": tolerance}
    options["memory"] = f"{megabytes}MB"
    streamspec.estimate(Product(10_000, method == "series"), **options)  # Loads the kernels.
    source = Product(n, method == "series")
    if path:
        source = FileConnector().source(str(path), ReadOptions(memory=megabytes * 100_000))
    before = time.process_time()
    for _ in source.read({}):
        pass
    bare = time.process_time() - before
    (estimate,) = streamspec.estimate(timed := Timed(source), **options)
    readings = np.diff([*timed.starts, time.process_time()])
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return estimate, int(peak) / 1024, bare, readings / bare


def exact(n, stat):
    outer, inner = (np.linalg.eigvalsh(f.toarray()) for f in factors(n, stat == "logdet"))
    values = np.add.outer(outer, inner)
    return np.log(values).sum() if stat == "logdet" else (values**6).sum() ** (1 / 6)


def write_csv(n, path):
    with path.open("wb") as file:
        for chunk in Product(n, False).read({}):
            table = pa.table(
                {name: getattr(chunk.batch, name) for name in ("src", "dst", "weight")}
            )
            csv.write_csv(table, file, csv.WriteOptions(include_header=chunk.start == 0))


def report(n, stat, method, tolerance, repeats, path=None, megabytes=64):
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        runs = [
            pool.apply(measure, (n, stat, method, tolerance, path, megabytes))
            for _ in range(repeats)
        ]
    (e, *_), *figures = zip(*runs, strict=True)
    peak, bare, (first, *passes) = (np.median(each, axis=0) for each in figures)
    truth = exact(n, stat)
    cells = [
        f"`{method}`, `{stat}`" + (f", CSV, `--memory {megabytes}MB`" if path else ""),
        f"{n:,}",
        f"{e.status}, {'holds' if e.low <= truth <= e.high else 'misses'}",
        f"{e.value / truth - 1:+.2%} ± {(e.high - e.low) / 2 / truth:.2%}",
        f"{e.state_bytes / 1e6:.1f} MB",
        f"{peak:.0f} MB",
        f"{bare:.2f} s",
        f"{first:.1f}",
        ", ".join(f"{scans:.1f}" for scans in passes),
    ]
    print(f"| {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, default=[10**5, 10**6, 10**7])
    parser.add_argument("--csv", type=int, default=10**6, help="the size also read from a file")
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parser.parse_args()
    print("| Run | n | Interval | Error | State | Process | Bare scan | First reading | Passes |")
    print("|---|---|---|---|---|---|---|---|---|")
    for n in arguments.sizes:
        report(n, "schatten:6", "walk", 0.01, arguments.repeats)
    if arguments.csv:
        with tempfile.TemporaryDirectory() as folder:
            write_csv(arguments.csv, path := Path(folder, "product.csv"))
            for megabytes in (64, 1000):
                report(
                    arguments.csv, "schatten:6", "walk", 0.01, arguments.repeats, path, megabytes
                )
    for n in arguments.sizes:
        report(n, "logdet", "series", 0.02, arguments.repeats)


if __name__ == "__main__":
    main()

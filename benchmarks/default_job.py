"""The job that a user gets with no options, against the script of `script_peer`.

Each measurement prints its figures, and returns its rows of the table of targets.
"""

import json
import statistics
import subprocess
import sys
import time
from functools import partial

import numpy as np
from pyarrow import csv

import streamspec
from benchmarks import fresh_epoch, script_peer
from benchmarks.lanczos_speed import RowsFetched, copied_bytes_a_second
from benchmarks.processes import measure, table
from benchmarks.whole_process import TOLERANCE, in_turns
from streamspec.contracts import Answer, Cost, Operator, Product

MEMORIES = "1GB", "256MB"
_IMPORTS = "import numpy, scipy.sparse, scipy.linalg, numba"
_ON_ROADS = "1×", "3×"
"""The least ratio and the goal on a road graph, where the script's products are cheapest."""


def targets(rows):
    table("The default job against its targets", ["Measure", "Found", "Must reach", "Goal"], *rows)


def ours(path, *options):
    process = measure("streamspec", "estimate", path, "--json", *options)
    statuses = {json.loads(line)["status"] for line in process.output.splitlines()}
    assert statuses == {"ok"}, process.output
    return process


def whole_process(path, repeats):
    runs = {f"`--memory {size}`": partial(ours, path, "--memory", size) for size in MEMORIES}
    runs["script"] = partial(measure, "benchmarks.script_peer", path)
    next(iter(runs.values()))()  # Compiles the kernels that only large inputs use.
    found = in_turns(runs, repeats)
    seconds, megabytes = found["script"]
    table(
        f"{path.stem}: `estimate` with no options, whole process",
        ["", "Time", "Peak memory", "Speed, to the script's", "Memory, to the script's"],
        *(
            (name, f"{s:.1f} s", f"{mb:.0f} MB", f"{seconds / s:.2f}×", f"{mb / megabytes:.2f}")
            for name, (s, mb) in found.items()
        ),
    )
    aims = _ON_ROADS if "road" in path.stem else ("1.2×, in 0.5", "3×, in 0.25")
    return [
        (
            f"{path.stem}, {name}: speed and memory",
            f"{seconds / s:.2f}×, in {mb / megabytes:.2f}",
            *aims,
        )
        for name, (s, mb) in found.items()
        if name != "script"
    ]


def after_edits(path, repeats):
    """Against the script's estimate alone, on a matrix that it has already built."""
    src, dst = (column.to_numpy() for column in csv.read_csv(path).columns)
    changes, adjacency = list(fresh_epoch.edits(src, dst, repeats + 1)), script_peer.read(path)
    jobs = {"The default statistics": {}}
    jobs[f"`logdet:1` at {TOLERANCE}"] = {"stats": "logdet:1", "tolerance": TOLERANCE}
    rows, judged = [], []
    for name, job in jobs.items():
        aims = ("20×", "60×") if job else ("1.5×", "4×")
        if "road" in path.stem:
            aims = ("", "") if job else _ON_ROADS
        for size in MEMORIES:
            # The first of these epochs may compile.
            own = statistics.median(
                fresh_epoch.our_epochs(src, dst, changes, memory=size, **job)[0][1:]
            )
            theirs = _seconds(partial(script_peer.default_statistics, adjacency), repeats)
            rows.append((name, size, f"{own:.3f} s", f"{theirs:.2f} s", f"{theirs / own:.1f}×"))
            judged.append(
                (f"{path.stem}, `--memory {size}`, after edits: {name}", rows[-1][-1], *aims)
            )
    header = "", "`--memory`", "streamspec", "The script's estimate", "Ratio"
    table(f"{path.stem}: an epoch after {fresh_epoch.EDITS:,} edits", header, *rows)
    return judged


def product_bandwidth(path):
    """A product must move the tiles, its input once for each strip, and its output twice.

    Scaling the two vectors moves the input twice more, and the scales twice in double precision.
    """
    judged = []

    class Timing(Operator):
        stats, indexed = frozenset({"bandwidth"}), True

        @classmethod
        def cost(cls, task):
            return Cost(memory=0, passes=22, seconds=0)

        def run(self, task):
            (source, target), seconds = np.ones((2, 1, task.matrix.rows), np.float32), []
            for _ in range(21):
                start = time.perf_counter()
                yield Product(source, target)
                seconds.append(time.perf_counter() - start)
            moved = 4 * (task.matrix.nnz + (yield RowsFetched())) + 32 * task.matrix.rows
            each, most = statistics.median(seconds), copied_bytes_a_second(task.threads)
            print(
                f"\n{path.stem}: a product with one vector moves {moved / 1e6:.0f} MB in "
                f"{1000 * each:.1f} ms, {moved / each / most:.0%} of {most / 1e9:.1f} GB/s."
            )
            share = f"{moved / each / most:.0%}"
            judged.append((f"{path.stem}: the product, of the bandwidth", share, "50%", "80%"))
            return dict.fromkeys(task.stats, Answer(0, 0, 0))

    (result,) = streamspec.estimate(path, "bandwidth", method=Timing)
    assert result.status == "ok", result.reason
    return judged


def against_imports(path, repeats):
    commands = (
        [sys.executable, "-m", "streamspec", "estimate", path],
        [sys.executable, "-c", _IMPORTS],
    )
    runs = [partial(subprocess.run, each, capture_output=True, check=True) for each in commands]
    runs[0]()
    turns = [[_seconds(run, 1) for run in runs] for _ in range(3 * repeats)]
    own, theirs = map(statistics.median, zip(*turns, strict=True))
    print(f"\n{path.name}: `estimate` takes {own:.2f} s, {own / theirs:.2f} times `{_IMPORTS}`.")
    return [(f"{path.name}: time, to the imports'", f"{own / theirs:.2f}", "1.7", "1.2")]


def _seconds(work, repeats):
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds)

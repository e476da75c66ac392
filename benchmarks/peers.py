"""Every comparison of docs/performance.md in one run: python -m benchmarks.peers DATA

DATA/graphs holds road-NE.gr.xz, ca-GrQc.txt and out.opsahl-powergrid. It needs about 12 GB of disk.
"""

import argparse
import lzma
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import default_job, fresh_epoch, kafka_speed, lanczos_speed, whole_process
from benchmarks.graphs import power_law_draws, power_law_edges, write_edges

PARTS = "default", "large", "lanczos", "text", "fresh", "kafka", "start"


def road_edges(path):
    with lzma.open(path, "rt") as lines:
        return np.loadtxt(lines, np.int64, skiprows=1).T - 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--nodes", type=int, default=10**6)
    parser.add_argument("--edges", type=int, default=10**7)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--library-repeats", type=int, default=1, help="these take minutes each")
    parser.add_argument("--quix-python", default=sys.executable, help="a Python with quixstreams")
    given = parser.parse_args()
    graphs = {
        "power-law": lambda: power_law_edges(given.nodes, given.edges),
        "road-NE": lambda: road_edges(given.data / "graphs/road-NE.gr.xz"),
    }
    judged = []
    with tempfile.TemporaryDirectory() as folder:
        on_graphs = {"default", "lanczos", "text", "fresh"} & {*given.only}
        for name, edges in graphs.items() if on_graphs else ():
            write_edges(path := Path(folder, f"{name}.csv"), [edges()])
            if "default" in given.only:
                judged += default_job.whole_process(path, given.repeats)
                judged += default_job.after_edits(path, given.repeats)
                judged += default_job.product_bandwidth(path)
            if "lanczos" in given.only:
                lanczos_speed.against_imate(path, given.library_repeats)
            degree = whole_process.least_degree(path) if {"text", "fresh"} & on_graphs else None
            if "text" in given.only:
                whole_process.against_peers(path, degree, given.library_repeats)
            if "fresh" in given.only:
                fresh_epoch.against_peers(path, degree, given.library_repeats)
        if "large" in given.only:
            sizes = given.edges, 10 * given.edges
            paths = [Path(folder, f"{size}-updates.csv") for size in sizes]
            for size, path in zip(sizes, paths, strict=True):
                write_edges(path, power_law_draws(given.nodes, size))
            judged += default_job.whole_process(paths[1], repeats=1)
            whole_process.by_size(paths, given.repeats)
        if "kafka" in given.only:
            kafka_speed.against_peers(given.edges // 10, given.repeats, given.quix_python)
        if "start" in given.only:
            judged += default_job.against_imports(
                given.data / "graphs/out.opsahl-powergrid", given.repeats
            )
            whole_process.cold_and_warm(given.data / "graphs/ca-GrQc.txt", given.repeats)
    if judged:
        default_job.targets(judged)


if __name__ == "__main__":
    main()

"""The default job on Dask workers: python -m benchmarks.cluster [--only PART ...]. Linux only."""

import argparse
import json
import os
import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

import streamspec
from benchmarks.graphs import power_law_draws, write_edges
from benchmarks.processes import measure, table
from tests.cluster.workers import running_cluster
from tests.faults.jobs import Trap

# Starting a Dask worker puts a slow setting for malloc into this process's environment.
_ENVIRONMENT = dict(os.environ)
_MB = 2**20
_NODES, _UPDATES = 400_000, 4_000_000


@dataclass(frozen=True)
class Job:
    records: list
    peak: float
    before: float
    seconds: float
    """Those before the passes, and those of the passes."""
    once: int
    between: int
    coordinator: int
    """The bytes that the workers sent before the passes and in them, and the coordinator's."""

    @property
    def passes(self):
        return max(record["passes"] for record in self.records)


def job(client, path, **options):
    arguments = client.scheduler.address, path, json.dumps(options)
    process = measure("benchmarks.cluster_job", *arguments, environment=_ENVIRONMENT)
    return Job(peak=process.megabytes, **json.loads(process.output))


def graph(folder, nodes, updates):
    if not (path := folder / f"power-law-{nodes}-{updates}.csv").exists():
        write_edges(path, power_law_draws(nodes, updates))
    return path


def degrees_of(nodes, updates):
    u, v = np.concatenate(list(power_law_draws(nodes, updates)), axis=1)
    keys = np.sort((np.minimum(u, v) * nodes + np.maximum(u, v))[u != v])
    keys = keys[np.append(True, keys[1:] != keys[:-1])]
    return np.bincount(np.concatenate(np.divmod(keys, nodes)))


def copies(degrees, workers):
    """The expected pairs of a node and another worker that holds one of its edges.

    An edge lies with its lesser end, and a node has 0 to d lesser neighbours with equal chances.
    """
    missed = (1 - (1 - 1 / workers) ** (degrees + 1)) * workers / (degrees + 1)
    return (workers - 1) * float((1 - missed).sum())


def difference(alone, shared):
    """The largest relative one, over the values and the ends of their intervals."""
    pairs = zip(alone, shared.records, strict=True)
    ends = [(getattr(a, end), b[end]) for a, b in pairs for end in ("value", "low", "high")]
    return f"{max(abs(one - other) / abs(one) for one, other in ends):.0e}"


def traffic(folder, given):
    path, degrees = graph(folder, _NODES, _UPDATES), degrees_of(_NODES, _UPDATES)
    alone, rows = streamspec.estimate(path), []
    for workers in 2, 4, 8:
        with running_cluster(workers) as client:
            whole = job(client, path)
            client.run(
                Trap("pass fed", 20 * workers).set, workers=[doomed := min(client.nthreads())]
            )
            killed = job_with_loss(client, path)
            assert doomed not in client.nthreads()
        ghosts = copies(degrees, workers)
        once = 9 * _UPDATES * (workers - 1) / workers + 28 * ghosts
        rows.append(
            (
                workers,
                *(f"{size / _MB:.1f} MB" for size in (whole.once, once)),
                *(f"{size / _MB:.2f} MB" for size in (whole.between / whole.passes, 8 * ghosts)),
                f"{whole.coordinator / whole.passes / workers / 1000:.1f} kB",
                *(difference(alone, each) for each in (whole, killed)),
            )
        )
    header = "Workers", "Once", "Model", "A pass", "Model", "Coordinator, a pass and worker"
    title = f"{_UPDATES:,} updates on {_NODES:,} nodes, {whole.passes} passes"
    table(title, (*header, "Off one machine", "With a worker killed"), *rows)
    for workers in 16, 64:
        print(f"With {workers} workers, {copies(degrees, workers) / _NODES:.1f} copies a node.")


def job_with_loss(client, path):
    """In this process, since the counters of a lost worker go with it."""
    estimates = streamspec.estimate(path, cluster=client.scheduler.address)
    return Job([each.to_dict() for each in estimates], *[0] * 6)


def memory(folder, given):
    rows = []
    with running_cluster(4) as client:
        for nodes in 100_000, 4_000_000:
            found = job(client, path := graph(folder, nodes, 3 * nodes))
            each = found.coordinator / found.passes / 4
            rows.append(
                (f"{found.records[0]['rows']:,}", f"{found.peak:.0f} MB", f"{each / 1000:.1f} kB")
            )
        table("The coordinator of four workers", ("Nodes", "Peak", "A pass and worker"), *rows)
        options = {"memory": "256MB", "method": "lanczos", "stats": "logdet:1"}
        shared = {"cluster": client.scheduler.address, "memory": "128MB"}
        for changes in {}, shared, shared | {"tolerance": 1e-5}:  # The last needs double precision.
            try:
                streamspec.estimate(path, **options | changes)
            except streamspec.InputError as refusal:
                print(f"\nWith {options | changes}: {refusal}")
        (record,) = job(client, path, **options).records
        print("Four workers give", *(f"{k}={record[k]}" for k in ("status", "low", "high")))


def hold_to(core):
    for thread in psutil.Process().threads():
        os.sched_setaffinity(thread.id, {core})


def timed(path, small, workers):
    """Each worker is held to one core, as if it had a machine of its own."""
    with running_cluster(workers) as client:
        for core, worker in zip(sorted(os.sched_getaffinity(0)), client.nthreads(), strict=False):
            client.run(hold_to, core, workers=[worker])
        job(client, small)  # It loads the kernels.
        os.sync()  # Or the disk is still busy with the run before.
        return job(client, path)


def speed(folder, given):
    path, small = graph(folder, 10**6, given.updates), graph(folder, _NODES, _UPDATES // 8)
    rounds = [[timed(path, small, workers) for workers in (1, 2)] for _ in range(given.repeats)]
    one, two = (
        [statistics.median(getattr(each, name) for each in jobs) for name in ("before", "seconds")]
        for jobs in zip(*rounds, strict=True)
    )
    table(
        f"{given.updates:,} updates on 1,000,000 nodes, {rounds[0][0].passes} passes",
        ("Part", "One worker", "Two", "Speed"),
        *(
            (part, f"{a:.1f} s", f"{b:.1f} s", f"{a / b:.2f}×")
            for part, a, b in zip(("Reading and layout", "The passes"), one, two, strict=True)
        ),
    )


def on_disk(processes):
    """The bytes in their open files that have no name, as those of a spool."""
    total = 0
    for process in processes:
        for descriptor in Path(f"/proc/{process}/fd").iterdir():
            with suppress(OSError):
                status = descriptor.stat()
                total += 512 * status.st_blocks * (status.st_nlink == 0)
    return total


def job_and_disk(client, path, **options):
    workers, fullest = client.run(os.getpid).values(), 0
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(job, client, path, **options)
        while wait([running], 0.02).not_done:
            fullest = max(fullest, on_disk(workers))
    return running.result(), fullest


def methods(folder, given, updates=10**6):
    path, rows = graph(folder, updates // 10, updates), []
    with running_cluster(2) as client:
        for method, stat, view in [
            ("lanczos", "logdet:1", "normalized-laplacian"),
            ("walk", "schatten:6", "normalized-laplacian"),
            ("schatten4", "schatten:4", "adjacency"),
            ("bilinear", "schatten:4", "adjacency"),
        ]:
            options = {"method": method, "stats": stat, "matrix": view, "tolerance": 0.05}
            # A small budget keeps the updates on disk, as those of a large graph are.
            memory = "1GB" if method == "bilinear" else "32MB"
            found, disk = job_and_disk(client, path, memory=memory, **options)
            sizes = found.once + found.between, found.coordinator / found.passes
            moved = (f"{size / _MB:.2f} MB" for size in sizes)
            rows.append((method, found.passes, *moved, f"{disk / updates:.0f} B"))
    header = "Method", "Passes", "Sent by the workers", "Coordinator, a pass", "Disk, an update"
    table("10⁶ updates on 10⁵ nodes, two workers", header, *rows)


PARTS = {"traffic": traffic, "memory": memory, "speed": speed, "methods": methods}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--updates", type=int, default=10**8, help="for the part `speed`")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", type=Path, help="keeps the generated graphs")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for part in given.only:
            PARTS[part](given.folder or Path(folder), given)


if __name__ == "__main__":
    main()

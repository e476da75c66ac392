"""From a text file to `logdet:1`: against the peers, at ten times the size, and from cold."""

import json
import os
import tempfile
from functools import partial
from itertools import count
from pathlib import Path
from statistics import median

import streamspec
from benchmarks import peer
from benchmarks.processes import measure, table

TOLERANCE = 0.001


def ours(path, memory, **keywords):
    options = "--stat", "logdet:1", "--tolerance", TOLERANCE, "--memory", memory, "--json"
    process = measure("streamspec", "estimate", path, *options, **keywords)
    assert json.loads(process.output)["status"] == "ok", process.output
    return process


def in_turns(runs, repeats):
    """The median seconds and megabytes of each. Turns let a noisy neighbour slow all alike."""
    rounds = [[run() for run in runs.values()] for _ in range(repeats)]
    return {
        name: (median(each.seconds for each in done), median(each.megabytes for each in done))
        for name, done in zip(runs, zip(*rounds, strict=True), strict=True)
    }


def least_degree(path):
    """The fewest Lanczos steps at which imate is within the tolerance, found with hindsight."""
    (truth,) = streamspec.estimate(path, "logdet:1", tolerance=TOLERANCE / 5)
    matrix = peer.shifted_laplacian(peer.read(path))
    return next(
        degree
        for degree in count(2)
        if abs(peer.logdet(matrix, "imate", degree) / truth.value - 1) <= TOLERANCE
    )


def interpreter_megabytes(folder):
    (triangle := folder / "triangle.txt").write_text("1 2\n2 3\n3 1\n")
    return [ours(triangle, "1GB").megabytes for _ in range(2)][-1]  # The first may compile.


def against_peers(path, degree, repeats):
    theirs = partial(measure, "benchmarks.peer", path)
    runs = {
        "streamspec, `--memory 256MB`": partial(ours, path, "256MB"),
        "imate, defaults": partial(theirs, "imate"),
        f"imate, degree {degree}": partial(theirs, "imate", degree),
        "scikit-primate": partial(theirs, "scikit-primate"),
    }
    ours(path, "256MB")  # Compiles the kernels that only large inputs use.
    found = in_turns(runs, repeats)
    seconds, megabytes = next(iter(found.values()))
    table(
        f"{path.stem}: from text to the log-det",
        ["", "Time", "Peak memory", "Time, to ours", "Memory, to ours"],
        *(
            (name, f"{s:.1f} s", f"{mb:.0f} MB", f"{s / seconds:.1f}×", f"{mb / megabytes:.1f}×")
            for name, (s, mb) in found.items()
        ),
    )


def by_size(paths, repeats):
    runs = {path.stem: partial(ours, path, "512MB") for path in paths}
    found, own = in_turns(runs, repeats), interpreter_megabytes(paths[0].parent)
    least = next(iter(found.values()))[0]
    table(
        f"`logdet:1` at `--memory 512MB`. The interpreter's own is {own:.0f} MB.",
        ["Input", "Time", "Ratio", "Peak above the interpreter"],
        *(
            (name, f"{s:.1f} s", f"{s / least:.1f}×", f"{mb - own:.0f} MB")
            for name, (s, mb) in found.items()
        ),
    )


def cold_and_warm(path: Path, repeats):
    def first_run():
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            return measure("streamspec", "estimate", path, environment=environment)

    runs = {
        "`estimate`, first run": first_run,
        "`estimate`, kernels cached": partial(measure, "streamspec", "estimate", path),
        "`--help`": partial(measure, "streamspec", "--help"),
    }
    rows = ((name, f"{s:.2f} s") for name, (s, _) in in_turns(runs, repeats).items())
    table(f"{path.stem}, with the default statistics", ["", "Time"], *rows)

"""What `change` flags: python -m benchmarks.change_alerts blocks|large|as-733|college [DATA]"""

import argparse
import math
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa

import streamspec
from benchmarks.block_streams import BlockStream, Model

SEED = 2024
BLOCKS = [
    # The model, the view, and how many epochs.
    (Model(200, 20, 2, 0.9, 0.05), "normalized-laplacian", 210),
    (Model(300, 12, 3, 0.9, 1.0), "normalized-laplacian", 210),
    (Model(400, 12, 4, 0.7, 0.1), "normalized-laplacian", 210),
    (Model(400, 16, 8, 0.85, 0.02), "normalized-laplacian", 210),
    (Model(400, 6, 3, 0.9, 0.1), "normalized-laplacian", 210),
    (Model(300, 20, 3, 0.9, 0.1), "adjacency", 210),
    (Model(300, 20, 3, 0.9, 0.1), "laplacian", 210),
    (Model(5000, 16, 2, 0.9, 0.02), "normalized-laplacian", 110),
    (Model(5000, 12, 4, 0.9, 0.1), "normalized-laplacian", 110),
]


def changes(source, **options):
    return list(streamspec.run(source, ["change"], until_end=True, threads=1, **options))


def blocks():
    print("nodes degree blocks inside churn view method flagged false")
    for number, (model, view, epochs) in enumerate(BLOCKS):
        events = range(10, epochs, 10)
        found = changes(BlockStream(model, epochs, events, SEED + number), matrix=view, every="1s")
        assert len({each.nnz for each in found}) == 1
        planted = [found[epoch].alert for epoch in events]
        quiet = [
            each.alert for each in found if each.epoch not in events and each.value is not None
        ]
        counts = (f"{sum(alerts)}/{len(alerts)}" for alerts in (planted, quiet))
        print(*vars(model).values(), view, found[-1].method, *counts, flush=True)


def large(nodes=132_000, size=30, events=range(8, 68, 3)):
    """At each event, one small clique loses nine tenths of its links to a random graph, or gets
    them back. That moves one eigenvalue and few edges, and a little churn goes on throughout."""
    random = np.random.default_rng(SEED)
    background = random.integers(nodes, size=(2, 4 * nodes))
    parts = [(*background, 1, 0)]
    for epoch in range(1, events.stop):
        parts += [(*background[:, 500 * epoch : 500 * (epoch + 1)], -1, epoch)]
        parts += [(*random.integers(nodes, size=(2, 500)), 1, epoch)]
    for number, (away, back) in enumerate(zip(events[::2], events[1::2], strict=True)):
        first = nodes + number * size
        links = np.array([first + np.arange(size**2) % size, random.integers(nodes, size=size**2)])
        parts += [(*(first + np.array(np.triu_indices(size, 1))), 1, 0), (*links, 1, 0)]
        parts += [(*links[:, size**2 // 10 :], *when) for when in ((-1, away), (1, back))]
    columns = np.hstack([np.broadcast_arrays(*part) for part in sorted(parts, key=lambda p: p[3])])
    log = pa.table(dict(zip(("src", "dst", "weight", "time"), columns, strict=True)))
    found = changes(log, every="1s", tolerance=0.02)
    planted = [found[epoch].alert for epoch in events]
    quiet = [each.alert for each in found if each.epoch not in events and each.value is not None]
    print(found[-1].method, *(f"{sum(alerts)}/{len(alerts)}" for alerts in (planted, quiet)))


def as_733(data):
    """A day counts as a jump if its edges differ from the day before by a tenth."""
    found = changes(data / "temporal/as-733-changes.txt.gz", every="1d", tolerance=0.05)
    pairs = list(pairwise(found))
    jumps = [new for old, new in pairs if abs(math.log(new.nnz / old.nnz)) > math.log(1.1)]
    others = [new for _, new in pairs if new not in jumps and new.value]
    for old, new in pairs:
        if new.alert or new in jumps:
            show(old, new)
    print(f"flagged {sum(each.alert for each in jumps)} of {len(jumps)} jumps", end=", and ")
    print(f"{sum(each.alert for each in others)} of {len(others)} other days that score above 0")


def college(data):
    path = data / "temporal/CollegeMsg.txt.gz"
    found = changes(path, columns="src,dst,time", every="1d", window="7d")
    for old, new in pairwise(found):
        if new.alert:
            show(old, new)
    print(f"{sum(each.alert for each in found)} alerts in {len(found)} days")


def show(old, new):
    day = datetime.fromtimestamp(new.window_end / 1000 - 1, UTC).date()
    sizes = f"nodes {old.rows} -> {new.rows}, edges {old.nnz // 2} -> {new.nnz // 2}"
    print(day, f"{new.value:6.2f}", sizes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    studies = parser.add_subparsers(required=True)
    studies.add_parser("blocks").set_defaults(study=blocks)
    studies.add_parser("large").set_defaults(study=large)
    for name, study in ("as-733", as_733), ("college", college):
        (real := studies.add_parser(name)).set_defaults(study=study)
        real.add_argument("data", type=Path, help="the folder with temporal/")
    given = vars(parser.parse_args())
    given.pop("study")(**given)


if __name__ == "__main__":
    main()

"""Follow a feed of ever-new nodes through a sliding window, and watch what the job holds.

python -m benchmarks.soak [--updates 50000000]. Linux only.
"""

import argparse
import os
import re
import tempfile
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

import streamspec
from streamspec.contracts import Batch, Chunk, Source, node_ids

_A_SECOND, _CHUNK, _PARTITIONS = 10_000, 20_000, 2
_MOST_GROWTH = 1.15


class EverNewNodes(Source):
    """Each edge joins two of the latest 50,000 nodes, and every fifth update brings a new one."""

    name, growing = "soak", True

    def read(self, start, end=None):
        for partition in range(_PARTITIONS):
            first = start.get(partition, 0)
            places = np.arange(first, first + _CHUNK) * _PARTITIONS + partition
            back = np.random.default_rng([partition, first]).integers(50_000, size=(2, _CHUNK))
            src, dst = (node_ids(places // 5 + 10**12 - steps) for steps in back)
            batch = Batch(src, dst, np.ones(_CHUNK), places / _A_SECOND)
            yield Chunk(batch, first, first + _CHUNK, partition)


def holdings() -> tuple[float, float, int]:
    """Resident MB, MB in open files, nameless ones too, and the number of descriptors."""
    resident = int(re.search(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    descriptors, disk = list(Path("/proc/self/fd").iterdir()), 0
    for descriptor in descriptors:
        with suppress(OSError):
            disk += os.fstat(int(descriptor.name)).st_blocks * 512 * (int(descriptor.name) > 2)
    return resident / 1024, disk / 2**20, len(descriptors)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--updates", type=int, default=50_000_000)
    total, started = parser.parse_args().updates, time.perf_counter()
    peaks, fifth, ended = np.zeros((5, 4)), 0, threading.Event()
    with tempfile.TemporaryDirectory() as state:

        def watch() -> None:
            while not ended.wait(0.05):
                with suppress(FileNotFoundError):
                    stored = sum(path.stat().st_size for path in Path(state).rglob("*")) / 2**20
                    peaks[fifth] = np.maximum(peaks[fifth], [*holdings(), stored])

        (watcher := threading.Thread(target=watch)).start()
        options = {"every": "10s", "window": "60s", "memory": "128MB", "state": state}
        with closing(streamspec.run(EverNewNodes(), "logdet:1", **options)) as estimates:
            for estimate in estimates:
                assert estimate.status == "ok", estimate
                if (read := sum(span["end"] for span in estimate.cut.values())) >= total:
                    break
                fifth = 5 * read // total
        ended.set()
        watcher.join()

    print(f"{read:,} updates, {estimate.epoch + 1} epochs, {time.perf_counter() - started:.0f} s")
    print("| Peak in fifth | Resident MB | Open files, MB | Descriptors | State directory, MB |")
    print("|---|---|---|---|---|")
    for number, row in enumerate(peaks, 1):
        print(f"| {number} | {' | '.join(f'{value:.0f}' for value in row)} |")
    assert (peaks[-1] <= _MOST_GROWTH * peaks[:2].max(axis=0)).all(), "something grows"


if __name__ == "__main__":
    main()

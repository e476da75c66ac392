"""Dask clusters of separate processes, which listen on 127.0.0.1 alone."""

import os
from contextlib import contextmanager, suppress
from pathlib import Path

import dask
from distributed import Client, LocalCluster

_HERE = "127.0.0.1"


@contextmanager
def running_cluster(workers, **keywords):
    """Yields a client. A worker that dies is started again, with an empty disk."""
    addresses = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], f"{_HERE}:0")
    with (
        # Else a worker is given up for good if it is down again 15 seconds after a death.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1d"}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=_HERE,
            memory_limit=0,
            **addresses | keywords,
        ) as cluster,
        Client(cluster, set_as_default=False, security=keywords.get("security")) as client,
    ):
        yield client


def spooled_bytes():
    """Of this process's nameless files."""
    total = 0
    for descriptor in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            status = os.fstat(int(descriptor.name))
            total += status.st_size if status.st_nlink == 0 and int(descriptor.name) > 2 else 0
    return total

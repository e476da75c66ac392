"""Uses `estimate`, `run` and `Tracker` in a process that lacks what only POSIX or Linux has.

With the argument "keep", nothing is removed. Either way it prints its results as JSON.
"""

import contextlib
import ctypes
import importlib
import json
import mmap
import os
import select
import signal
import sys
import tempfile
from pathlib import Path

import numpy as np
import numpy.testing  # NumPy 2.0 starts a process here, which on Linux takes POSIX's calls.

ONLY_POSIX = {
    os: """pread preadv pwrite pwritev readv writev sendfile fork register_at_fork fdatasync lockf
        posix_fadvise posix_fallocate sched_getaffinity sysconf statvfs getuid mkfifo
        O_TMPFILE O_NONBLOCK O_DIRECTORY O_CLOEXEC""",
    mmap: "MAP_PRIVATE MAP_SHARED MAP_ANONYMOUS PROT_READ PROT_WRITE MADV_DONTNEED MADV_HUGEPAGE",
    select: "poll epoll",
    signal: "SIGHUP SIGPIPE SIGKILL SIGUSR1 SIGALRM alarm setitimer pthread_sigmask",
}


def refuse(error):
    def call(*arguments):
        raise error

    return call


def remove_posix():
    for module, names in ONLY_POSIX.items():
        for name in names.split():
            vars(module).pop(name, None)
    sys.modules.update(dict.fromkeys(["fcntl", "resource", "termios", "pwd", "grp"]))
    importlib.reload(tempfile)  # It has already seen O_TMPFILE.
    select.select = refuse(OSError("only sockets can be selected"))
    load = ctypes.CDLL.__init__
    ctypes.CDLL.__init__ = lambda self, name, *rest, **more: load(self, name + "", *rest, **more)

    def forbid_folders(event, arguments):
        by_os_open = event == "open" and arguments[1] is None
        if by_os_open and Path(arguments[0]).is_dir():
            raise PermissionError("a folder cannot be opened")

    sys.addaudithook(forbid_folders)


if sys.argv[1:] != ["keep"]:
    remove_posix()

import pyarrow as pa  # noqa: E402

import streamspec  # noqa: E402
from streamspec._spool import heap  # noqa: E402


def values(estimates):
    return [each.value for each in estimates]


def refusal(**options):
    try:
        next(streamspec.run("log.txt", "schatten:2", until_end=True, **options))
    except streamspec.InputError as error:
        return str(error)


found = {}
ends = np.random.default_rng(0).integers(3000, size=(2, 40_000))
with pa.ipc.new_file("edges.arrow", (table := pa.table(list(ends), ["src", "dst"])).schema) as file:
    file.write(table)
found["arrow"] = values(streamspec.estimate("edges.arrow", "components", memory="2MB"))
found["pipe"] = values(streamspec.estimate("-", "schatten:2"))

# The second run finds the state of the first, and a file that has grown.
job = {"every": "10s", "until_end": True, "state": "state", "to": "out.jsonl"}
for start in 0, 20:
    with Path("log.txt").open("a") as log:
        log.writelines(f"n{at} n{at + 1} 1 {at}\n" for at in range(start, start + 20))
    with contextlib.closing(streamspec.run("log.txt", "schatten:2", **job)) as estimates:
        first = next(estimates)
        found["locks"] = refusal(state="state"), refusal(to="out.jsonl")
        found[f"from {start}"] = values([first, *estimates])
found["written"] = len(Path("out.jsonl").read_text().splitlines())

# A few changes to a large graph are looked up in the spool, by ranges.
with streamspec.Tracker("schatten:2", matrix="adjacency", weights="sum") as tracker:
    for updates in ends.T, ends.T[::4000]:
        tracker.update(map(tuple, updates.tolist()))
        found.setdefault("tracker", []).extend(values(tracker.estimate()))

# Only jobs that are too large for a test reach these.
heap.trim_after(1 << 30), heap.reuse_blocks(1 << 30), heap.own_pages(1 << 20, float).fill(1)
print(json.dumps(found))

"""One job as the coordinator of a cluster. It prints what its passes took, as JSON. Linux only.

python -m benchmarks.cluster_job ADDRESS FILE OPTIONS_AS_JSON
"""

import json
import os
import socket
import struct
import sys
import time
from contextlib import suppress

import streamspec
from streamspec._cluster.worker_group import WorkerGroup
from streamspec._solver.driver import Driver

_BYTES_ACKED = 120  # Their offset in Linux's `tcp_info`. The bytes received follow.


def socket_bytes(_=None):
    """What this process's open connections have sent, and received."""
    sent = received = 0
    for descriptor in map(int, os.listdir("/proc/self/fd")):  # noqa: PTH208
        with suppress(OSError, struct.error):
            if not os.readlink(f"/proc/self/fd/{descriptor}").startswith("socket:"):  # noqa: PTH115
                continue
            with socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as own:
                info = own.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 256)
            one, other = struct.unpack_from("QQ", info, _BYTES_ACKED)
            sent, received = sent + one, received + other
    return sent, received


def main():
    address, path, options = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
    run, solve, groups, marks = WorkerGroup.run, Driver.solve, [], []

    def running(group, step, **how):
        groups[:] = [group]
        return run(group, step, **how)

    def mark():
        # The function travels by value, since the workers need not have this module.
        workers = sum(sent for sent, _ in run(groups[0], socket_bytes))
        marks.append((time.perf_counter(), workers, sum(socket_bytes())))

    def solving(driver, *arguments, **keywords):
        mark()
        outcomes = solve(driver, *arguments, **keywords)
        mark()
        return outcomes

    WorkerGroup.run, Driver.solve, start = running, solving, time.perf_counter()
    estimates = streamspec.estimate(path, cluster=address, **options)
    seconds, between, coordinator = (
        last - first for first, last in zip(marks[0], marks[-1], strict=True)
    )
    found = {"before": marks[0][0] - start, "once": marks[0][1], "seconds": seconds}
    found |= {"between": between, "coordinator": coordinator}
    print(json.dumps(found | {"records": [each.to_dict() for each in estimates]}))


if __name__ == "__main__":
    main()

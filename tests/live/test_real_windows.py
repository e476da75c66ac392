"""Every sliding window of two real logs, from the file and while it arrives in a topic."""

import signal
import subprocess

import numpy as np
import pytest
from scipy import sparse

from tests.command import STREAMSPEC, records, run
from tests.kafka.clients import eventually

DAY = 86_400
LOGS = {
    "CollegeMsg.txt.gz": (None, "src,dst,time", 4 * DAY, 7 * DAY),
    "soc-sign-bitcoinotc.csv.gz": (",", "src,dst,weight,time", 20 * DAY, 50 * DAY),
}


def exact_record(log, end, width):
    """Of the Laplacian, whose degrees sum absolute weights."""
    log = log[(end - width <= log[:, -1]) & (log[:, -1] < end)]
    weighted, ends = log.shape[1] == 4, log[:, :2].astype(int).T
    weights, size = log[:, 2] if weighted else np.ones(len(log)), ends.max(initial=0) + 1
    half = sparse.csr_array((weights, tuple(ends)), shape=(size, size))
    (adjacency := half + half.T).eliminate_zeros()
    adjacency = adjacency if weighted else adjacency.sign()
    degrees = abs(adjacency).sum(axis=1)
    laplacian = sparse.diags_array(degrees) - adjacency
    norm = ((laplacian @ laplacian).data ** 2).sum() ** 0.25
    return 1000 * end, len(log), np.count_nonzero(degrees), adjacency.nnz, pytest.approx(norm)


@pytest.mark.parametrize("live", [False, True], ids=["from the file", "live through Kafka"])
@pytest.mark.parametrize("name", LOGS)
def test_every_sliding_window_matches_an_exact_recomputation(request, data, tmp_path, name, live):
    path, (separator, columns, every, width) = data / "temporal" / name, LOGS[name]
    output = tmp_path / "out.jsonl"
    options = ["--every", f"{every}s", "--window", f"{width}s", "--to", str(output)]
    options += ["--stat", "schatten:4", "--matrix", "laplacian", "--method", "exact"]
    log = np.loadtxt(path, delimiter=separator)
    first, last = (int(time // every + 1) * every for time in (log[:, -1].min(), log[:, -1].max()))
    ends = range(first, last + 1, every)
    if live:
        topic = request.getfixturevalue("broker").topic(partitions=3, retention_ms=-1)
        options += ["--state", str(tmp_path / "state"), "--idle-timeout", "1h"]
        with subprocess.Popen([STREAMSPEC, "run", topic, *options]) as job:
            eventually(lambda: (tmp_path / "state/checkpoint").exists() or job.poll())
            run("publish", path, topic, "--columns", columns, "--rate", len(log) / 3)
            eventually(lambda: output.read_text().count("\n") >= len(ends) - 3 or job.poll())
            job.send_signal(signal.SIGTERM)
        run("run", topic, *options, "--until-end")  # For the windows that nothing follows.
    else:
        run("run", path, "--columns", columns, *options, "--until-end")

    fields = "window_end", "updates", "rows", "nnz", "value"
    found = [tuple(map(record.get, fields)) for record in records(output.read_text())]
    assert found == [exact_record(log, end, width) for end in ends]

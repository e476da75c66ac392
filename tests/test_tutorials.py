"""Each tutorial runs as it is written, and prints what it says."""

import socket
import subprocess
import uuid
from contextlib import contextmanager
from urllib.error import URLError
from urllib.request import urlopen

import matplotlib
import pytest

from tests.command import records
from tests.monitor.feeds import eventually
from tests.pages import ENVIRONMENT, assert_shows, examples, run_example


@pytest.mark.parametrize("page", ["docs/tutorial-notebook.md", "docs/tutorial-embeddings.md"])
def test_a_tutorial_in_python_prints_what_it_shows(page, tmp_path):
    matplotlib.use("Agg")
    cells, names = [each for each in examples(page) if each.language == "python"], {}
    assert sum(cell.output is not None for cell in cells) >= 3
    for cell in cells:
        run_example(cell, tmp_path, names)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


@contextmanager
def left_running(example, folder, name):
    """Yields the file that gets the command's output."""
    with (folder / name).open("w") as output:
        command = ["bash", "-c", f"exec {example.code}"]
        process = subprocess.Popen(command, cwd=folder, env=ENVIRONMENT, stdout=output)
    try:
        yield folder / name
    finally:
        process.terminate()
        process.wait()


def page_at(url):
    try:
        with urlopen(url, timeout=30) as reply:
            return reply.read().decode()
    except URLError:
        return ""


def test_the_kafka_tutorial_pages_for_the_scan_and_for_nothing_else(tmp_path, broker):
    topic, dashboard_port = f"calls-{uuid.uuid4().hex}", free_port()
    own = {"127.0.0.1:9092/calls": f"{broker.address}/{topic}", "8099": free_port()}
    own["8050"] = dashboard_port

    def localised(example):
        for written, used in own.items():
            example = example._replace(code=example.code.replace(written, used))
        return example

    steps = map(localised, examples("docs/tutorial-kafka.md"))
    _install, _broker, traffic, quiet, receiver, pager, job, scan, dashboard = steps
    (tmp_path / "traffic.py").write_text(traffic.code)
    (tmp_path / "pager.py").write_text(receiver.code)
    run_example(quiet, tmp_path)
    results = tmp_path / "estimates.jsonl"
    with left_running(pager, tmp_path, "pages") as pages, left_running(job, tmp_path, "job"):
        eventually(lambda: results.exists() and results.stat().st_size)
        run_example(scan._replace(output=None), tmp_path)
        eventually(lambda: "ended" in pages.read_text())
    assert_shows(scan, pages.read_text())
    assert sum(bool(record["alert"]) for record in records(results.read_text())) == 1
    with left_running(dashboard, tmp_path, "dashboard"):
        metrics = f"http://127.0.0.1:{dashboard_port}/metrics"
        eventually(lambda: 'streamspec_alerts_total{job="calls"} 1' in page_at(metrics))

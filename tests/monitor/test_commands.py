"""Monitoring through the installed command."""

import json
import subprocess

import pytest

from benchmarks.block_streams import BlockStream, Model
from tests.command import STREAMSPEC, records, run
from tests.monitor.feeds import eventually, get, samples

EPOCHS, SPLIT = 16, 12
JOB = "run", "calls.csv", "--every", "1s", "--stat", "change", "--stat", "logdet:1"


@pytest.fixture(scope="module")
def lines():
    """The text of each epoch."""
    chunks = BlockStream(Model(150, 16, 3, 0.9, 0.1), EPOCHS, [SPLIT], seed=1).read({})
    columns = ((c.batch.src, c.batch.dst, c.batch.weight, c.batch.time) for c in chunks)
    return ["".join(f"{u},{v},{w},{t}\n" for u, v, w, t in zip(*c, strict=True)) for c in columns]


def verdicts(text):
    return [(r["epoch"], r["value"], r["alert"]) for r in records(text) if r["stat"] == "change"]


def test_a_killed_job_keeps_its_history_and_serves_its_metrics(lines, tmp_path):
    """The split comes too soon after the restart for a job that had to learn again."""
    source, output = tmp_path / "calls.csv", tmp_path / "out.jsonl"
    source.write_text("".join(lines[:SPLIT]))
    job = *JOB, "--state", "state", "--to", output
    command = [STREAMSPEC, *map(str, job), "--metrics-port", "0"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        try:
            url = process.stderr.readline().split()[-1].removesuffix("/metrics")
            eventually(lambda: samples(url).get(("streamspec_epoch", "calls")) == SPLIT - 2)
            assert samples(url)["streamspec_alert", "calls", "change"] == 0
            assert not json.loads(get(f"{url}/healthz")[1])["jobs"]["calls"]["stale"]
        finally:
            process.kill()
    with source.open("a") as file:
        file.write("".join(lines[SPLIT:]))
    run(*job, "--until-end", cwd=tmp_path)

    found = verdicts(output.read_text())
    assert found == verdicts(run(*JOB, "--until-end", cwd=tmp_path).stdout)
    assert [epoch for epoch, _, alert in found if alert] == [SPLIT]

    run("report", output)
    assert f'"records":{2 * EPOCHS}' in output.with_suffix(".html").read_text()


def test_estimate_draws_the_density_that_was_not_asked_for(tmp_path):
    arguments = "estimate", "-", "--stat", "schatten:4", "--plot", tmp_path / "density.png"
    run(*arguments, input="1 2\n2 3\n")
    assert (tmp_path / "density.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        (("report", "missing.jsonl"), "There is no file"),
        (("report", "edges.jsonl"), "holds no estimates"),
        (("report", "edges.jsonl", "-o", "edges.jsonl"), "also the input"),
        (("estimate", "edges.jsonl", "--plot", "density.gif"), ".png"),
        (("dashboard", "edges.jsonl", "--stale-after", "0s"), "above 0"),
    ],
)
def test_a_wrong_call_is_explained(arguments, cure, tmp_path):
    (tmp_path / "edges.jsonl").write_text('{"src": 1, "dst": 2}\n')
    assert cure in run(*arguments, cwd=tmp_path, status=2).stderr

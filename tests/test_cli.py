import gzip
import math
import os
import pty
import signal
import subprocess
import sys
from functools import partial

import pytest

from tests.command import STREAMSPEC, records, run

FIELDS = """v job epoch stat matrix method seed status reason value low high confidence
points masses w1_bound bins alert rows cols nnz updates rejected late early lag
window_start window_end cut passes fraction_read state_bytes seconds
group lows highs tests cause nodes published final"""
IMPORT_TIMES = {"PYTHONPROFILEIMPORTTIME": "1"}


@pytest.fixture
def triangle(tmp_path):
    path = tmp_path / "triangle.txt.gz"
    path.write_bytes(gzip.compress(b"a b 1 10\nb c 1 20\nc a 1 70\n"))
    return path


def test_estimate_prints_a_record_for_each_default_statistic(triangle):
    found = records(run("estimate", triangle, "--matrix", "laplacian", "--json").stdout)
    assert [record["stat"] for record in found] == ["schatten:4", "logdet:1", "density"]
    assert all(list(record) == FIELDS.split() for record in found)
    assert (found[1]["job"], found[1]["value"]) == ("triangle", pytest.approx(math.log(16)))


@pytest.mark.parametrize(("encoding", "bar"), [("utf-8", "█"), ("ascii", "#")])
def test_the_table_has_values_reasons_and_a_plot(triangle, encoding, bar):
    stats = "--stat", "schatten:1", "--stat", "logdet", "--stat", "density"
    result = run("estimate", triangle, *stats, env={**os.environ, "PYTHONIOENCODING": encoding})
    assert ["schatten:1", "3", "[3,", "3]", "ok", "exact", "1"] in map(
        str.split, result.stdout.splitlines()
    )
    assert "logdet undefined: the matrix is singular" in result.stdout
    assert bar in result.stdout
    assert result.stderr.splitlines()[-1].startswith("Read triangle")
    assert result.stderr.endswith("weights sum: 3 updates, 3 nodes, 6 entries.\n")


def test_run_writes_to_every_sink(triangle, tmp_path):
    first, second = tmp_path / "a.jsonl", tmp_path / "b.jsonl"
    sinks = "--to", first, "--to", second
    result = run("run", triangle, "--every", "1m", "--until-end", "--stat", "schatten:2", *sinks)
    assert not result.stdout
    assert first.read_text() == second.read_text()
    found = [(record["window_end"], record["nnz"]) for record in records(first.read_text())]
    assert found == [(60_000, 4), (120_000, 6)]


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 0)])
def test_run_follows_standard_input_until_a_signal(stop, status):
    command = [STREAMSPEC, "run", "-", "--every", "2", "--stat", "schatten:2"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    heed = partial(signal.signal, stop, signal.SIG_DFL)  # A shell's background job ignores SIGINT.
    with subprocess.Popen(command, text=True, preexec_fn=heed, **pipes) as job:
        for count, lines in ((2, "1 2\n2 3\n"), (4, "3 4\n4 5\n")):
            print(lines, end="", file=job.stdin, flush=True)
            assert records(job.stdout.readline())[0]["updates"] == count
        job.send_signal(stop)
        assert (job.wait(), job.stderr.read().strip().splitlines()[1:]) == (status, [])


def test_a_closed_pipe_ends_the_job_quietly():
    script = f"seq 100000 | sed 's/^/0 /' | '{STREAMSPEC}' run - --every 1"
    script += " | head -n 1; exit ${PIPESTATUS[2]}"
    result = subprocess.run(["bash", "-c", script], capture_output=True, text=True)
    assert (len(records(result.stdout)), result.returncode) == (1, 0)
    assert result.stderr.splitlines()[1:] == []


def test_a_malformed_line_stops_the_run_with_its_place_and_cause(tmp_path):
    (path := tmp_path / "edges.txt").write_text("# comment\n1 2 1\n2 3 heavy\u202e\n")
    result = run("estimate", path, status=2)
    assert all(part in result.stderr for part in ("edges.txt", "line 3", "heavy"))
    assert "\u202e" not in result.stderr
    assert not result.stdout


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        ("--stat schatten", "schatten:4"),
        ("--stat schatten:-1", "P > 0"),
        ("--stat rank", "density"),
        ("--method magic", "lanczos"),
        ("--matrix hessian", "adjacency"),
        ("--memory lots", "256MB"),
        ("--tolerance 0", "between 0 and 1"),
        ("--columns src,weight", "dst"),
        ("--every soon", "30s"),
        ("--to results.csv", ".jsonl"),
    ],
)
def test_a_wrong_call_exits_with_2_and_a_hint(triangle, arguments, hint):
    assert hint in run("run", triangle, *arguments.split(), status=2).stderr


def test_help_loads_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "streamspec", "run", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "streamspec._options" in result.stderr
    assert "numpy" not in result.stderr


def test_an_unknown_statistic_is_refused_before_a_numerical_library_is_loaded():
    result = run("estimate", "-", "--stat", "rank", status=2, env=os.environ | IMPORT_TIMES)
    assert "no statistic 'rank'" in result.stderr
    assert "streamspec._options" in result.stderr
    assert "numpy" not in result.stderr


def test_a_terminal_gets_progress(triangle):
    screen, terminal = pty.openpty()
    environment = {**os.environ, "TERM": "xterm"}
    command = [STREAMSPEC, "estimate", triangle, "--json"]
    result = subprocess.run(command, stdout=subprocess.PIPE, stderr=terminal, env=environment)
    shown = os.read(screen, 1 << 16)
    os.close(screen), os.close(terminal)
    assert b"starting" in shown
    assert len(records(result.stdout)) == 3


def test_a_source_cannot_be_its_own_sink(tmp_path):
    (path := tmp_path / "edges.jsonl").write_text("[1, 2]\n")
    result = run("run", path, "--until-end", "--to", "edges.jsonl", cwd=tmp_path, status=2)
    assert "also the source" in result.stderr
    assert path.read_text() == "[1, 2]\n"

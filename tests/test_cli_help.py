"""--help and its examples, shell completion, and the commands that only describe a job."""

import os
import re
import shlex
import subprocess
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
from typer.main import get_command
from typer.testing import CliRunner

import streamspec
from streamspec import _plugins
from streamspec._cli.commands import app
from streamspec.contracts import Batch, Description, Names, node_ids
from streamspec_connectors._decode.records.packed import encode_packed
from tests.command import STREAMSPEC

COMMANDS = get_command(app).commands
EDGES = "a b 1 10\nb c 1 20\nc a 1 70\n"


def output_of(*arguments, **keywords):
    return CliRunner().invoke(app, arguments, catch_exceptions=False, **keywords).stdout


def help_of(*command):
    return re.sub(r"\x1b\[[\d;]*m", "", output_of(*command, "--help"))  # CI may force colours.


def example_of(*command):
    _, found, example = help_of(*command).rpartition("Example:")
    assert found
    program, *arguments = shlex.split(example)
    assert program == "streamspec"
    return arguments


@pytest.mark.parametrize("command", [(), *zip(COMMANDS)], ids=" ".join)
def test_help_shows_no_python_type_and_ends_with_an_example_that_parses(command):
    assert not re.search(r"<\w.*>", help_of(*command))
    assert output_of(*command, "-h") == output_of(*command, "--help")
    name, *arguments = example_of(*command)
    assert (name,) == (command or ("demo",))
    COMMANDS[name].make_context(name, arguments)


def test_the_examples_that_need_no_server_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "edges.txt", "monday.txt", "tuesday.txt":
        Path(name).write_text(EDGES)
    for name in COMMANDS:
        if name not in ("publish", "dashboard", "demo"):
            assert CliRunner().invoke(app, example_of(name), catch_exceptions=False).exit_code == 0
    assert {"estimates.jsonl", "sparse.mtx", "report.html"} <= set(map(str, Path().iterdir()))


def test_the_version_is_that_of_the_package():
    assert streamspec.__version__ == metadata.version("streamspec")
    assert output_of("--version") == f"streamspec {streamspec.__version__}\n"


def test_bash_completes_commands_options_and_values():
    script = """
        source <(streamspec --show-completion; true)
        for line in 'est' 'run --half' 'plan x --matrix norm' 'run x --stat log' 'run --method la'
        do
            COMP_WORDS=(streamspec $line); COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
            _streamspec_completion streamspec; echo "${COMPREPLY[@]}"; unset IFS
        done
    """
    path = f"{Path(STREAMSPEC).parent}:{os.environ['PATH']}"
    offered = subprocess.check_output(["bash", "-ec", script], env=os.environ | {"PATH": path})
    assert offered.decode().splitlines() == [
        "estimate",
        "--half-life",
        "normalized-laplacian normalized-adjacency",
        "log-estrada logdet",
        "lanczos",
    ]


def test_each_statistic_of_a_built_in_method_has_an_entry_point():
    """The command refuses any other name before it loads a method."""
    offered = {name for method in _plugins.operators().values() for name in method.stats}
    assert offered - {"function"} <= set(_plugins.statistics())


@pytest.fixture
def two_sites(tmp_path):
    rows = [f"{at},{at + 1},{at},{'big' if at < 400 else 'small'}\n" for at in range(403)]
    (path := tmp_path / "calls.csv").write_text("src,dst,time,site\n" + "".join(rows))
    return str(path)


def test_plan_shows_the_largest_group(two_sites):
    lines = output_of("plan", two_sites, "--group-by", "site", "--stat", "logdet:1").splitlines()
    assert lines[:2] == ["The largest group of 2", "normalized-laplacian: 401 x 401, symmetric"]
    assert sum("taken" in line for line in lines) == 1


def test_plan_names_a_group_that_no_method_fits(two_sites):
    with pytest.raises(streamspec.InputError, match=r"group 'big'.*--memory"):
        output_of("plan", two_sites, "--group-by", "site", "--method", "exact", "--memory", "1MB")


def test_inspect_reads_as_a_job_with_a_half_life_would(two_sites):
    assert "weights unit" in output_of("inspect", two_sites)
    shown = output_of("inspect", two_sites, "--half-life", "1h")
    assert "weights sum" in shown
    assert shown.endswith("--half-life 1h --every 1m --until-end\n")


@pytest.mark.parametrize("sides", [(), ("--bipartite",)])
def test_inspect_shows_the_names_in_a_packed_batch(sides, tmp_path):
    names = Names()
    src, dst = node_ids(["ann", "bob"], names), node_ids(["bob", 7], names)
    packed = encode_packed(Batch(src, dst, np.ones(2), names=names), Description())
    (path := tmp_path / "calls.msgpack").write_bytes(packed)
    assert re.search(r"\nann +bob +1\nbob +7 +1\n", output_of("inspect", str(path), *sides))


@pytest.mark.parametrize(
    ("source", "keywords", "advice"),
    [
        ([(1, 2)], {"stats": "stable_rank"}, "There is no .* Did you mean 'stable-rank'"),
        ([(1, 2)], {"stats": "density,components"}, "Give each statistic by itself"),
        ([(1, 2)], {"window": "1d"}, r"an option of run\(\)"),
        ([(1, 2)], {"fields": "src=a,dst=b,dst=c"}, "names a role twice"),
        ([np.ones((9, 5))], {}, 'pass matrix="covariance"'),
    ],
)
def test_a_likely_slip_gets_its_cure(source, keywords, advice):
    with pytest.raises((streamspec.InputError, TypeError), match=advice):
        streamspec.estimate(source, **keywords)


def test_none_stands_for_the_default_of_any_keyword():
    keywords = dict.fromkeys(["seed", "max_passes", "time_unit", "method", "memory", "tolerance"])
    (found,) = streamspec.estimate([(1, 2)], "schatten:2", **keywords)
    assert (found.status, found.seed) == ("ok", 0)
    assert found.value == pytest.approx(2)

"""The examples in the README and the docs run, and their links lead somewhere."""

import os
import re
import subprocess
import sys

import pytest

from tests.command import records, run
from tests.pages import ROOT, assert_shows, examples, run_example

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def links(page):
    """Each link within the repository, as its file and its anchor."""
    found = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text())
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """What it prints, and its records."""
    path = tmp_path_factory.mktemp("demo") / "demo.jsonl"
    return run("demo", "--to", path).stdout, records(path.read_text())


def test_the_readme_shows_the_alerts_that_the_demo_prints(demo):
    shown = examples("README.md")[0]
    assert "host-1337" in shown.output
    assert_shows(shown, demo[0])


def test_the_demo_shows_a_change_that_its_intervals_cannot_explain_and_names_a_scanner(demo):
    _, published = demo
    assert min(r["epoch"] for r in published if r["alert"]) == 8
    found = [r for r in published if r["stat"].startswith("logdet")]
    before, after = found[:8], found[-4:]
    assert len({record["nnz"] for record in found}) == 1
    assert max(r["low"] for r in before) < min(r["high"] for r in before)
    assert max(r["high"] for r in after) < min(r["low"] for r in before)
    (scan,) = (r for r in published if r["alert"] and r["epoch"] == 17)
    assert scan["nodes"][0]["id"] == "host-1337"
    assert "host-1337" in scan["cause"]


def test_the_readme_runs(tmp_path):
    for example in examples("README.md")[1:]:
        run_example(example, tmp_path)
    assert [r["nnz"] for r in records((tmp_path / "estimates.jsonl").read_text())] == [4, 6, 4]


@pytest.mark.parametrize("page", ["groups", "input", "sparsify", "statistics"])
def test_the_first_example_of_a_page_runs(page, tmp_path):
    run_example(examples(f"docs/{page}.md")[0], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_and_make_targets_exist(page):
    for target, anchor in links(page):
        assert target.exists()
        assert not anchor or anchor in anchors(target)
    for target in re.findall(r"(?:^|`)make ([\w-]+)", page.read_text(), re.MULTILINE):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text()


def test_the_index_lists_every_page():
    index = ROOT / "docs" / "README.md"
    assert {target for target, _ in links(index)} | {index} == set(ROOT.glob("docs/*.md"))


def test_the_plugin_example_installs_as_a_package_of_its_own_and_conforms(tmp_path):
    project, statistic, operator, check = (each.code for each in examples("docs/plugins.md"))
    (tmp_path / "my_plugin.py").write_text(statistic + operator)
    (tmp_path / "pyproject.toml").write_text(f'{project}broken = "no:Thing"')
    site = tmp_path / "site"
    subprocess.run([sys.executable, "-m", "pip", "install", "--target", site, tmp_path], check=True)
    environment = {**os.environ, "PYTHONPATH": str(site)}
    subprocess.run([sys.executable, "-c", check], env=environment, check=True)

    listing = run("plugins", env=environment)
    assert all(word in listing.stdout for word in ("kafka", "lanczos", "Sums the diagonal."))
    assert "broken" in listing.stderr
    arguments = "estimate", "-", "--stat", "trace", "--matrix", "laplacian", "--json"
    (record,) = records(run(*arguments, input="1 2\n2 3\n", env=environment).stdout)
    assert (record["method"], record["value"]) == ("diagonal", 4)
    arguments = "estimate", "-", "--stat", "resolvent:3", "--json"
    (record,) = records(run(*arguments, input="1 2\n", env=environment).stdout)
    assert record["value"] == pytest.approx(1 / 3 + 1)

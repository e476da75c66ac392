import os
import re

import numpy as np
import pytest
from scipy import sparse

import streamspec
from tests.command import run

NODES = 100_000
# A ring: its normalised Laplacian has the eigenvalues 1 - cos(2πk/n).
RING = sparse.coo_array((np.ones(NODES), (np.arange(NODES), np.roll(np.arange(NODES), 1))))
EIGENVALUES = 1 - np.cos(2 * np.pi * np.arange(NODES) / NODES)


def estimate(stat, **options):
    (result,) = streamspec.estimate(RING, stat, matrix="normalized-laplacian", **options)
    return result


@pytest.mark.parametrize(
    ("stat", "options", "method", "truth"),
    [
        ("logdet:1", {}, "lanczos", np.log1p(EIGENVALUES).sum()),
        ("logdet:1", {"memory": "6MB"}, "series", np.log1p(EIGENVALUES).sum()),
        ("schatten:6", {"memory": "6MB"}, "walk", np.linalg.norm(EIGENVALUES, 6)),
        ("schatten:4", {"max_passes": 1}, "schatten4", np.linalg.norm(EIGENVALUES, 4)),
    ],
)
def test_auto_takes_the_fastest_method_that_fits(stat, options, method, truth):
    result = estimate(stat, confidence=0.999, **options)
    assert (result.method, result.status, result.rows) == (method, "ok", NODES)
    assert result.low <= truth <= result.high


@pytest.mark.parametrize(
    ("stat", "method"), [("schatten:1", "auto"), ("density", "auto"), ("logdet:1", "lanczos")]
)
def test_an_impossible_request_names_the_smallest_budget_that_works(stat, method):
    with pytest.raises(streamspec.InputError, match="smallest that works") as refusal:
        estimate(stat, method=method, memory="1MB")
    megabytes = int(re.search(r"--memory (\d+)MB", str(refusal.value))[1])
    assert estimate(stat, method=method, memory=f"{megabytes}MB").status == "ok"
    # With so little memory the number of nodes is known, but one megabyte may be rounding.
    with pytest.raises(streamspec.InputError):
        estimate(stat, method=method, memory=f"{max(megabytes - 2, 1)}MB")


def test_too_few_passes_name_the_least_that_work():
    with pytest.raises(streamspec.InputError, match="--max-passes 2, with lanczos"):
        estimate("schatten:1", max_passes=1)


@pytest.mark.parametrize(
    ("stat", "method", "options", "reason"),
    [
        ("schatten:1.5", "bilinear", {}, "whole number"),
        ("schatten:6", "walk", {"no_spool": True}, "--order row"),
        ("schatten:6", "walk:fast", {}, "no variant"),
    ],
)
def test_a_method_that_is_not_valid_says_why(stat, method, options, reason):
    with pytest.raises(streamspec.InputError, match=reason):
        streamspec.estimate([(0, 1, 1)], stat, matrix="adjacency", method=method, **options)


def test_plan_prints_each_candidate_with_its_needs_and_verdict():
    edges = "".join(f"{node} {node + 1}\n" for node in range(5000))
    arguments = "plan", "-", "--stat", "schatten:3", "--memory", "100MB"
    lines = run(*arguments, input=edges, env={**os.environ, "COLUMNS": "200"}).stdout.splitlines()
    verdicts = {words[1]: " ".join(words[2:]) for words in map(str.split, lines[3:])}
    assert lines[0] == "normalized-laplacian: 5,001 x 5,001, symmetric"
    assert re.fullmatch(r"2 \d+MB taken: .*", verdicts["lanczos"])
    assert re.fullmatch(r"1 (\d+MB) refused: needs --memory \1", verdicts["exact"])
    assert verdicts["walk"].endswith("fits, but is slower")
    assert verdicts["multi-seed"] == "refused: p must be even"


@pytest.mark.parametrize(
    ("method", "cure"), [("bilinear:x", "gaussian, jl"), ("sampled-matvec:2", "Leave it out")]
)
def test_a_wrong_variant_is_explained_in_words(method, cure):
    with pytest.raises(streamspec.InputError, match=cure):
        streamspec.estimate([(0, 1)], "density", method=method)

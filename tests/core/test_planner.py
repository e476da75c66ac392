import itertools
import os
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import streamspec
from streamspec import _plugins
from streamspec._solver.planner import plan
from streamspec._solver.statistics import MethodChoice
from streamspec.contracts import Cost, Matrix, Operator, Stat, Task, View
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
        ("schatten:4", {"max_passes": 1}, "multi-seed", np.linalg.norm(EIGENVALUES, 4)),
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


def task_of(stat, size, degree, view="normalized-laplacian", **options):
    """A task on a graph of which only the sizes are given."""
    ids = np.broadcast_to(np.uint64(0), size)
    matrix = Matrix(
        **dict.fromkeys(("rows", "cols"), size),
        **dict.fromkeys(("row_ids", "col_ids"), ids),
        view=view,
        nnz=size * degree,
        longest_row=10 * degree,
        symmetric=True,
        singular=False,
        bounds=View(view).spectrum_bounds or (-10.0 * degree, 10.0 * degree),
        roundoff=10.0,
    )
    name, _, argument = stat.partition(":")
    stats = (Stat(stat, name, (float(argument),) if argument else ()),)
    usual = {"tolerance": 0.01, "confidence": 0.95, "memory": 1 << 30, "max_passes": 1000}
    return Task(stats=stats, matrix=matrix, seed=0, threads=1, **usual | options)


def fastest(stat, size, degree, without=None, **options):
    task, name = task_of(stat, size, degree, **options), stat.partition(":")[0]
    costs = {n: kind.cost(task) for n, kind in _plugins.operators().items() if name in kind.stats}
    fitting = {
        method: cost.seconds
        for method, cost in costs.items()
        if not isinstance(cost, str) and max(cost.memory, cost.enough_memory) <= task.memory
        if cost.passes <= task.max_passes and method != without
    }
    return min(fitting, key=fitting.get)


@pytest.mark.parametrize("stat", ["schatten:3", "schatten:4", "logdet:1", "logdet:0.001"])
@pytest.mark.parametrize("tolerance", [0.2, 0.01, 0.001])
def test_lanczos_is_predicted_to_beat_the_methods_that_save_memory(stat, tolerance):
    for size, degree in itertools.product([5000, 100_000, 3_000_000], [1, 10, 300]):
        for memory in 1 << 30, 200 * size + 300_000:
            options = {"tolerance": tolerance, "memory": memory, "without": "exact"}
            assert fastest(stat, size, degree, **options) == "lanczos"


@pytest.mark.parametrize(
    ("stat", "size", "options", "method"),
    [
        ("logdet:1", 2000, {}, "exact"),
        ("logdet:1", 5000, {}, "lanczos"),
        ("logdet:1", 1_000_000, {}, "lanczos"),
        ("triangles", 1_000_000, {}, "exact"),
        ("pseudo-logdet", 4000, {}, "exact"),
        ("schatten:4", 100_000, {"max_passes": 1}, "schatten4"),
        ("density", 20_000, {}, "moment-matching"),
        ("density", 20_000, {"memory": 8_000_000}, "lanczos"),
        ("density", 140_000, {}, "lanczos"),
        ("density", 1_000_000, {}, "lanczos"),
        ("density", 1_000_000, {"view": "adjacency"}, "lanczos"),
        ("density", 1_000_000, {"max_passes": 50}, "moment-matching"),
        ("density", 1_000_000, {"tolerance": 0.001}, "moment-matching"),
    ],
)
def test_the_predicted_times_rank_the_methods(stat, size, options, method):
    assert fastest(stat, size, 10, **options) == method


def test_an_iteration_gets_no_longer_than_an_exact_method_that_waits_for_memory():
    class Factor(Operator):
        stats = frozenset({"a", "b"})

        @classmethod
        def cost(cls, task):
            return Cost(memory=90, passes=1, seconds=5, exact=True)

    class Iteration(Operator):
        stats = frozenset({"a", "b"})

        @classmethod
        def cost(cls, task):
            return Cost(memory=20, passes=2, seconds=1 if task.stats[0].name == "a" else 50)

    task = task_of("a", 10, 1, memory=100)
    task = replace(task, stats=(*task.stats, Stat("b", "b", ())))
    methods = MethodChoice({"factor": Factor, "iteration": Iteration})
    tasks = plan(task, methods, lambda indexed, own: own, indexed=True).tasks
    assert {name: each.seconds for name, each in tasks.items()} == {"iteration": 5}

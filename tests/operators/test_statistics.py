"""Every statistic, through `exact` and `lanczos`, against formulas on a dense spectrum."""

import math
from functools import cache, partial

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag

import streamspec
from benchmarks.truth import value_of
from tests.reference import VIEWS, dense_view, spectrum, with_eigenvalues

TRIANGLE = [(0, 1, 1), (1, 2, 1), (2, 0, 1)]
OF_ANY = ["schatten:inf", "svd-entropy", "ky-fan:1", "ky-fan:5", "ky-fan:9999", "stable-rank"]
OF_ANY += ["effective-rank"]
OF_SYMMETRIC = ["estrada", "log-estrada", "heat-trace:0.5", np.cos, abs]
OF_SEMIDEFINITE = ["pseudo-logdet", "entropy", "trace-inverse:0.5", "logdet:0.1", math.sqrt]


@pytest.fixture(params=["exact", "lanczos"])
def estimate(request):
    """Some 300 intervals are checked, so all of them hold with probability 0.997."""
    return partial(streamspec.estimate, method=request.param, confidence=0.99999)


def assert_hold(results, stats, values):
    for stat, result in zip(stats, results, strict=True):
        truth = value_of(stat, values)
        slack = 1e-11 * max(abs(truth), 1)
        assert result.status == "ok", result
        assert result.low - slack <= truth <= result.high + slack, (truth, result)


@cache
def forest(nodes=600):
    """Weighted, with a hub, a loop on a lone node, and many small components."""
    rng = np.random.default_rng(0)
    graph = nx.disjoint_union_all(
        [nx.powerlaw_cluster_graph(nodes, 3, 0.5, seed=0), *map(nx.path_graph, [2, 3, 4] * 10)]
    )
    return [(u, v, int(rng.integers(1, 5)) / 4) for u, v in graph.edges] + [(-1, -1, 1), (3, 3, 2)]


def clean(values):
    return np.where(np.abs(values) < 1e-11, 0, values)


@pytest.mark.parametrize("view", ["adjacency", "laplacian", "normalized-laplacian"])
def test_a_graph_of_many_components(estimate, view):
    stats = [*OF_ANY, *OF_SYMMETRIC, *(OF_SEMIDEFINITE if "laplacian" in view else [])]
    stats += ["eigencount:0.3:inf"]
    values = np.append(clean(spectrum(dense_view(forest(), view))), [0] * 9)
    results = estimate(forest(), stats, matrix=view, nodes=len(values), tolerance=0.05)
    assert_hold(results, stats, values)


@pytest.mark.parametrize("shape", [(900, 600), (30, 70), (40, 40)])
def test_an_unsymmetric_matrix_has_the_statistics_of_singular_values(estimate, shape):
    matrix = sparse.random_array(
        shape, density=6 / shape[0], random_state=np.random.default_rng(0)
    ).toarray()
    matrix[:, 0] = 0.5
    stats = [*OF_ANY, "schatten:6", "eigencount:1:100", "eigencount:-1:1.5"]
    results = estimate(sparse.coo_array(matrix), stats, tolerance=0.05)
    assert_hold(results, stats, spectrum(matrix))
    for result in estimate(matrix[:9], [*OF_SYMMETRIC, *OF_SEMIDEFINITE, "triangles"]):
        assert (result.status, result.reason) == ("undefined", "the matrix is not symmetric")


@pytest.mark.parametrize("view", VIEWS[1:])
def test_triangles_are_weighted_and_ignore_loops_in_every_view(estimate, view):
    edges = dense_view(forest(), "adjacency")
    np.fill_diagonal(edges, 0)
    (result,) = estimate(forest(), "triangles", matrix=view, tolerance=0.05)
    assert result.status == "ok"
    assert result.low <= np.trace(edges @ edges @ edges) / 6 <= result.high


def test_the_triangle(estimate):
    stats = [
        "pseudo-logdet",
        "logdet:1",
        "eigencount:0:0",
        "eigencount:3:3",
        "triangles",
        "entropy",
    ]
    results = estimate(TRIANGLE, stats, matrix="laplacian")
    for result, truth in zip(results, [np.log(9), np.log(16), 1, 2, 1, np.log(2)], strict=True):
        assert result.status == "ok", result
        assert result.low <= truth <= result.high


@pytest.mark.parametrize("view", ["laplacian", "normalized-laplacian"])
@pytest.mark.parametrize("no_spool", [False, True])
def test_the_pseudo_log_det_knows_balanced_signs_and_deleted_bridges(estimate, view, no_spool):
    balanced, frustrated = [(0, 1, -1), (1, 2, -2), (2, 0, 1)], [(3, 4, 1), (4, 5, 1), (5, 3, -1)]
    updates = [*balanced, *frustrated, (6, 7, 3), (0, 6, 1), (0, 6, -1)]
    results = estimate(updates, "pseudo-logdet", matrix=view, no_spool=no_spool)
    assert_hold(results, ["pseudo-logdet"], spectrum(dense_view(updates, view)))


@pytest.mark.parametrize("zeros", [0, 1, 40])
def test_the_pseudo_log_det_of_a_matrix_whose_null_space_is_not_known(estimate, zeros):
    values = np.r_[[0] * zeros, np.linspace(0.1, 5, 150)]
    stats = ["pseudo-logdet", "entropy"]
    assert_hold(estimate(with_eigenvalues(values), stats), stats, values)


def test_what_needs_a_semidefinite_matrix_is_undefined_for_another(estimate):
    matrix = with_eigenvalues(np.r_[-1e-3, 0, np.linspace(1, 2, 98)])
    results = estimate(matrix, ["pseudo-logdet", "entropy", "trace-inverse", np.log])
    assert [result.status for result in results] == ["undefined"] * 4


def test_overflow_is_reported_and_the_logarithm_is_given(estimate):
    stats = ["estrada", "log-estrada", "heat-trace:1"]
    matrix = with_eigenvalues(np.r_[np.linspace(900, 1000, 50), 2000])
    plain, logarithm, heat = estimate(matrix, stats)
    assert (plain.status, plain.value) == ("failed", None)
    assert "10^869" in plain.reason
    assert "log-estrada" in plain.reason
    assert logarithm.low <= 2000 <= logarithm.high
    assert (heat.low, heat.value) == (0, 0)
    assert 0 < heat.high < 1e-300


@pytest.mark.parametrize("nodes", [None, 4])
def test_a_zero_matrix(estimate, nodes):
    stats = ["schatten:inf", "ky-fan:2", "triangles", "pseudo-logdet", "estrada", "eigencount:0:1"]
    results = estimate([], [*stats, np.cos, "entropy", "stable-rank"], nodes=nodes)
    assert [r.value for r in results] == pytest.approx([0] * 4 + [nodes or 0] * 3 + [None] * 2)
    assert [r.status for r in results] == ["ok"] * 7 + ["undefined"] * 2


def test_functions_keep_their_names_and_one_that_raises_fails_alone(estimate):
    stats = [lambda x: x > 1, lambda x: x.missing, np.polynomial.Polynomial([0, 0, 1])]
    step, broken, square = estimate(TRIANGLE, stats, matrix="laplacian")
    assert (step.stat, square.stat) == ("<lambda>", "Polynomial")
    assert step.low <= 2 <= step.high
    assert square.low <= 18 <= square.high
    assert broken.status == "failed"
    assert "AttributeError" in broken.reason


@pytest.mark.parametrize("function", [np.cumsum, lambda x: x / x.sum()])
def test_a_function_of_the_whole_array_has_no_trace(estimate, function):
    (found,) = estimate(TRIANGLE, [function], matrix="laplacian")
    assert found.status == "failed"
    assert "each number by itself" in found.reason


@pytest.mark.parametrize(
    "stat",
    ["ky-fan:0", "ky-fan:2.5", "ky-fan:inf", "eigencount:2:1", "heat-trace:-1", "function"],
)
def test_a_statistic_with_wrong_numbers_is_refused(stat):
    with pytest.raises(streamspec.InputError, match="Write"):
        streamspec.estimate(TRIANGLE, stat)


def test_zero_eigenvalues_add_nothing_to_the_lower_bound_of_a_root(estimate):
    values = np.r_[np.zeros(595), 1:6]
    (result,) = estimate(with_eigenvalues(values), "schatten:1", tolerance=0.05)
    assert_hold([result], ["schatten:1"], values)


def test_the_logarithm_of_a_sum_is_bounded_by_its_largest_term(estimate):
    (result,) = estimate(with_eigenvalues(np.linspace(1, 2, 60)) * 1e150, "log-estrada")
    assert result.status == "ok"
    assert result.low <= 2e150 <= result.high


def test_a_huge_eigenvalue_does_not_move_the_ends_of_a_count(estimate):
    stats, truths = ["eigencount:0:5.5", "eigencount:-inf:0", "eigencount:3:8"], [5, 0, 6]
    for result, truth in zip(estimate(np.diag([*range(1, 41), 1e11]), stats), truths, strict=True):
        assert (result.status, result.low, result.high) == ("ok", truth, truth)
    (lost,) = estimate(np.diag([*range(1, 41), 1e16]), stats[0])
    assert lost.status == "unconverged"
    assert lost.low <= 5 <= lost.high


@pytest.mark.parametrize(
    ("source", "view"),
    [
        (block_diag(np.ones((2, 2)), np.diag([*range(1, 41), 1e16])), "raw"),
        ([(0, 1, -1), (1, 2, 1e-15), (2, 3, 1)], "laplacian"),
        ([(0, 1, 1), (1, 2, 1), (2, 0, -1e-15)], "laplacian"),
    ],
)
def test_a_pseudo_log_det_that_rounding_has_cut_short_is_not_ok(estimate, source, view):
    (result,) = estimate(source, "pseudo-logdet", matrix=view)
    assert (result.status, result.reason) == ("unconverged", "rounding error exceeds --tolerance")

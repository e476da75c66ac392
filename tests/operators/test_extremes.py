"""The ends of the spectrum and the components, by every route, against dense spectra."""

from functools import partial

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import streamspec
from streamspec_operators._exact import operator as exact
from streamspec_operators._exact.shift_invert import ShiftedInverse
from streamspec_operators._krylov.filtered import FilteredOperand
from streamspec_operators._lanczos import ends
from streamspec_operators._sparse.cholesky import Cholesky
from tests.reference import dense_view, spectrum, with_eigenvalues

GRAPH_VIEWS = ["adjacency", "laplacian", "normalized-laplacian", "normalized-adjacency"]


@pytest.fixture(params=["dense", "shift-invert", "lanczos"])
def estimate(request, monkeypatch):
    """Some 200 answers are checked, and each is wrong with probability at most 10⁻⁶."""
    if request.param == "shift-invert":
        monkeypatch.setattr(exact, "LOADING", -1.0)
    method = "lanczos" if request.param == "lanczos" else "exact"
    return partial(streamspec.estimate, method=method, confidence=0.99999)


def edges_of(*graphs):
    return [(u, v, 1) for u, v in nx.disjoint_union_all(graphs).edges]


def assert_ends(estimate, source, values, count, tolerance=1e-6, **options):
    stats, values = [f"top-eigenvalues:{count}", f"bottom-eigenvalues:{count}"], np.sort(values)
    top, bottom = estimate(source, stats, tolerance=tolerance, **options)
    slack = 1e-13 * np.abs(values).max()
    for result, truths, at in (top, values[-count:], -1), (bottom, values[:count], 0):
        assert result.status == "ok", result
        assert np.all((result.lows <= truths + slack) & (truths - slack <= result.highs)), result
        assert result.points == pytest.approx(truths, rel=tolerance, abs=slack)
        assert result.masses is None
        own = result.points[at], result.lows[at], result.highs[at]
        assert (result.value, result.low, result.high) == own


@pytest.mark.parametrize("view", GRAPH_VIEWS)
def test_copies_of_a_graph_repeat_each_eigenvalue(estimate, view):
    edges = edges_of(*[nx.powerlaw_cluster_graph(40, 2, 0.5, seed=0)] * 3, nx.path_graph(2))
    assert_ends(estimate, edges, spectrum(dense_view(edges, view)), 7, matrix=view)


@pytest.mark.parametrize(
    "graph", [nx.hypercube_graph(7), nx.complete_graph(70), nx.star_graph(200), nx.cycle_graph(60)]
)
def test_the_symmetry_of_a_graph_repeats_its_eigenvalues(estimate, graph):
    edges = edges_of(graph)
    assert_ends(estimate, edges, spectrum(dense_view(edges, "laplacian")), 10, matrix="laplacian")


@pytest.mark.parametrize("tolerance", [0.05, 1e-3])
@pytest.mark.parametrize("unit", [1e-150, 1, 1e150])
def test_a_cluster_beside_an_outlier_is_counted_at_any_scale(estimate, tolerance, unit):
    values = unit * np.r_[-50, [-9] * 4, np.linspace(-8, 8, 150), 9 + 1e-5 * np.arange(3), 1e3]
    assert_ends(estimate, unit * with_eigenvalues(values / unit), values, 5, tolerance)


@pytest.mark.parametrize("shape", [(90, 60), (30, 70)])
def test_an_unsymmetric_matrix_gives_its_singular_values(estimate, shape):
    matrix = np.random.default_rng(0).normal(size=shape)
    assert_ends(estimate, matrix, spectrum(matrix), 4, matrix="raw")


@pytest.mark.parametrize("count", [1, 4, 30, 500])
def test_declared_nodes_add_zeros_and_a_count_beyond_n_gives_all(estimate, count):
    edges = edges_of(nx.wheel_graph(33))
    values = np.r_[spectrum(dense_view(edges, "laplacian")), 0, 0]
    assert_ends(estimate, edges, values, count, matrix="laplacian", nodes=35)


def test_the_nodes_are_the_largest_squares_of_the_leading_vector(estimate):
    graph = nx.relabel_nodes(nx.barabasi_albert_graph(120, 2, seed=1), lambda node: f"n{node}")
    nx.add_path(graph, ["n5", "a", "b", "c", "d"])
    edges, names = list(graph.edges), np.array(graph.nodes)
    vectors = np.linalg.eigh(nx.laplacian_matrix(graph).toarray())[1]
    stats = ["top-eigenvalues:2", "algebraic-connectivity"]
    results = estimate(edges, stats, matrix="laplacian", tolerance=1e-7)
    for result, squares in zip(results, vectors.T[[-1, 1]] ** 2, strict=True):
        assert [node["id"] for node in result.nodes[:4]] == list(names[np.argsort(-squares)[:4]])
        scores = [node["score"] for node in result.nodes[:4]]
        assert scores == pytest.approx(np.sort(squares)[:-5:-1], rel=1e-3)


def test_algebraic_connectivity_of_a_path_and_of_a_graph_that_has_split(estimate):
    path = edges_of(nx.path_graph(100))
    (whole,) = estimate(path, "algebraic-connectivity", matrix="laplacian")
    assert whole.status == "ok"
    assert whole.low <= 2 - 2 * np.cos(np.pi / 100) <= whole.high
    (split,) = estimate([*path, (96, 97, -1)], "algebraic-connectivity", matrix="laplacian")
    assert (split.status, split.value, split.low) == ("ok", 0, 0)
    assert [node["id"] for node in split.nodes] == ["97", "98", "99"]
    (other,) = estimate(path, "algebraic-connectivity", matrix="adjacency")
    assert other.status == "undefined"
    assert "--matrix laplacian" in other.reason


def test_a_frustrated_signed_graph_has_no_zero(estimate):
    edges = [*edges_of(nx.cycle_graph(40)), (0, 20, -1), (50, 51, -2)]
    assert_ends(estimate, edges, spectrum(dense_view(edges, "laplacian")), 3, matrix="laplacian")


def test_too_few_passes_still_give_true_intervals():
    edges = edges_of(nx.path_graph(400))
    truths = 2 - 2 * np.cos(np.pi * np.arange(6) / 400)
    for passes in 2, 5, 60:
        options = {"matrix": "laplacian", "method": "lanczos", "max_passes": passes}
        (result,) = streamspec.estimate(edges, "bottom-eigenvalues:6", **options)
        assert (result.status, result.passes) == ("unconverged", passes)
        assert "--max-passes" in result.reason
        assert np.all((result.lows <= truths) & (truths <= result.highs))


def test_a_small_eigenvalue_that_rounding_hides_is_not_called_zero(estimate):
    (result,) = estimate(np.diag([*range(1, 41), 1e18]), "bottom-eigenvalues:1")
    assert result.low <= 1 <= result.high
    assert result.status == "unconverged" or result.value == pytest.approx(1)


def test_a_huge_entry_on_the_diagonal_does_not_make_a_definite_matrix_singular(estimate):
    matrix = 2 * np.eye(40) - np.eye(40, k=1) - np.eye(40, k=-1)
    truth, matrix[0, 0] = np.linalg.eigvalsh(matrix[1:, 1:])[0], 1e16
    (result,) = estimate(matrix, "bottom-eigenvalues:1")
    assert result.low <= truth <= result.high
    assert (result.status, result.reason) == ("unconverged", "rounding error exceeds --tolerance")


@pytest.mark.parametrize("method", ["exact", "lanczos"])
@pytest.mark.parametrize("view", GRAPH_VIEWS)
@pytest.mark.parametrize("no_spool", [False, True])
def test_components_are_counted_exactly_in_one_pass(method, view, no_spool):
    graph = nx.gnm_random_graph(3000, 2000, seed=0)
    taken_back = [(u, u + 1, w) for w in (0.1, 0.2, -0.3) for u in range(3000, 3010)]
    updates = [*((u, v, (-1) ** u) for u, v in graph.edges), *taken_back, (0, 0, 1)]
    options = {"matrix": view, "method": method, "no_spool": no_spool, "nodes": 3000}
    (result,) = streamspec.estimate(updates, "components", **options)
    truth = nx.number_connected_components(graph)
    assert (result.status, result.low, result.high, result.passes) == ("ok", truth, truth, 1)


def test_components_of_a_directed_matrix_name_the_view_to_use():
    (result,) = streamspec.estimate(sparse.eye_array(4, k=1), "components", matrix="raw")
    assert result.status == "undefined"
    assert "--matrix adjacency" in result.reason


@pytest.mark.parametrize("stat", ["top-eigenvalues", "top-eigenvalues:0", "bottom-eigenvalues:1.5"])
def test_a_count_that_is_not_whole_is_refused(stat):
    with pytest.raises(streamspec.InputError, match="whole K"):
        streamspec.estimate([(0, 1)], stat)


@pytest.mark.parametrize("view", ["laplacian", "normalized-laplacian"])
def test_a_link_that_rounding_hides_does_not_make_a_graph_disconnected(estimate, view):
    edges = [*edges_of(*[nx.cycle_graph(30)] * 2), (0, 30, 1e-20)]
    (result,) = estimate(edges, "algebraic-connectivity", matrix=view)
    assert result.status == "unconverged"
    assert "above 0" in result.reason
    # To first order it is the link's weight times the sum of 1 / volume over the two sides.
    assert result.low <= 1e-20 * (2 / 30 if view == "laplacian" else 2 / 60) <= result.high < 1e-12


def comb(side):
    """A square grid with 9 leaves at each node, and the spectrum of its adjacency matrix.

    Both ends are crowded, have pairs, and lie far inside the bounds that the degrees give.
    """
    grid = nx.to_scipy_sparse_array(nx.grid_2d_graph(side, side), dtype=float)
    leaves = sparse.kron(sparse.eye_array(side**2), np.ones((1, 9)))
    path = 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    halves = np.add.outer(path, path).ravel() / 2
    roots = np.sqrt(halves**2 + 9)
    values = np.r_[halves - roots, np.zeros(8 * side**2), halves + roots]
    return sparse.block_array([[grid, leaves], [leaves.T, None]]), values


def test_the_pole_moves_up_to_a_crowded_end(monkeypatch):
    solves, solve = [], Cholesky.solve
    monkeypatch.setattr(Cholesky, "solve", lambda *given: solves.append(0) or solve(*given))
    assert_ends(partial(streamspec.estimate, method="exact"), *comb(40), 5, matrix="raw")
    assert len(solves) < 300  # From the bounds, each end takes more.


@pytest.fixture
def filters(monkeypatch):
    """Lets `lanczos` filter a small matrix, and lists the filters that it makes."""
    made, make = [], FilteredOperand.__init__
    monkeypatch.setattr(ends, "_worth_filtering", lambda *_: True)
    monkeypatch.setattr(FilteredOperand, "__init__", lambda *given: made.append(make(*given)))
    return made


@pytest.mark.parametrize("case", ["symmetric", "unsymmetric", "laplacian"])
def test_a_filter_finds_the_values_at_a_crowded_end(filters, case):
    options = {"method": "lanczos", "confidence": 0.99999, "max_passes": 20_000}
    if case == "laplacian":
        path = 2 - 2 * np.cos(np.pi * np.arange(18) / 18)
        matrix, values = edges_of(nx.grid_2d_graph(18, 18)), np.add.outer(path, path).ravel()
    elif case == "symmetric":
        matrix, values = comb(12)
    else:
        values = np.linspace(1, 2, 200)
        matrix = sparse.coo_array((values, (np.arange(200), np.roll(np.arange(200), 1))))
    view = case if case == "laplacian" else "raw"
    assert_ends(partial(streamspec.estimate, **options), matrix, values, 3, 1e-3, matrix=view)
    assert len(filters) == 2


def test_a_filter_that_runs_out_of_passes_gives_true_intervals_and_advice_that_works(filters):
    matrix, values = comb(50)
    run = partial(streamspec.estimate, matrix, "top-eigenvalues:5", matrix="raw", tolerance=1e-9)
    (result,), truths = run(method="lanczos", max_passes=300), np.sort(values)[-5:]
    assert (result.status, len(filters)) == ("unconverged", 1)
    assert np.all((result.lows <= truths) & (truths <= result.highs))
    assert result.high < 1.1 * truths[-1]  # The degrees allow over twice as much.
    assert "--method exact" in result.reason
    assert run(method="exact", max_passes=300)[0].status == "ok"


@pytest.mark.parametrize("leaves", [100, 199, 300])
def test_a_filter_does_not_cut_at_a_repeated_eigenvalue(filters, leaves):
    laplacian = nx.laplacian_matrix(nx.star_graph(leaves))
    matrix = sparse.eye_array(leaves + 1) - laplacian / 400
    values = 1 - np.r_[0, np.ones(leaves - 1), leaves + 1] / 400
    estimate = partial(streamspec.estimate, method="lanczos", confidence=0.99999)
    assert_ends(estimate, matrix, values, 3, 1e-3, matrix="raw")


def windmill(blades):
    """Triangles that share one node. The normalised adjacency has 1, and then many copies of ½."""
    pairs = [(2 * blade + 1, 2 * blade + 2) for blade in range(blades)]
    return [*pairs, *((0, node) for pair in pairs for node in pair)]


def test_the_pole_moves_away_where_a_hub_blurs_the_solves():
    options = {"matrix": "normalized-adjacency", "method": "exact"}
    (result,) = streamspec.estimate(windmill(10_000), "top-eigenvalues:3", **options)
    assert result.status == "ok"
    assert result.points == pytest.approx([0.5, 0.5, 1], rel=1e-3)
    assert np.all((result.lows <= np.r_[0.5, 0.5, 1]) & (np.r_[0.5, 0.5, 1] <= result.highs))


def test_an_interval_that_holds_zero_only_because_it_is_wide_is_not_ok(monkeypatch):
    monkeypatch.setattr(ShiftedInverse, "farther_pole", lambda *_: None)
    options = {"matrix": "normalized-adjacency", "method": "exact", "memory": "64MB"}
    (result,) = streamspec.estimate(windmill(10_000), "top-eigenvalues:3", **options)
    assert (result.status, result.reason) == ("unconverged", "rounding error exceeds --tolerance")
    assert result.value == pytest.approx(1)


@pytest.mark.parametrize("noise", [1e-9, 1e-6])
def test_a_pole_next_to_an_eigenvalue_does_not_magnify_the_asymmetry(monkeypatch, noise):
    """The largest eigenvalue of a stochastic matrix lies at Gershgorin's bound."""
    monkeypatch.setattr(exact, "LOADING", -1.0)
    monkeypatch.delattr(exact, "by_dense_matrix")  # It would take over where the factor fails.
    laplacian = nx.laplacian_matrix(nx.barabasi_albert_graph(200, 2, seed=1))
    matrix = sparse.coo_array(sparse.eye_array(200) - laplacian / laplacian.diagonal().max())
    matrix.data *= 1 + noise * np.random.default_rng(0).normal(size=matrix.nnz)
    values = np.linalg.eigvalsh((matrix + matrix.T).toarray() / 2)
    assert_ends(partial(streamspec.estimate, method="exact"), matrix, values, 3, 1e-3, matrix="raw")

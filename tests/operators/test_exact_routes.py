"""The sparse routes of `exact`, and how `auto` turns between them and an iteration."""

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu
from scipy.stats import wasserstein_distance

import streamspec
from benchmarks.graphs import adjacency, power_law_edges
from benchmarks.truth import triangles_of, value_of
from streamspec._spool.entries import WeightRule
from streamspec.conformance import _feeds
from streamspec.contracts import Layout
from streamspec_operators._exact import operator as exact
from streamspec_operators._exact import triangles
from streamspec_operators._sparse.cholesky import Cholesky, analyse
from tests.reference import dense_view, spectrum


@pytest.fixture
def sparse_routes(monkeypatch):
    monkeypatch.setattr(exact, "LOADING", -1.0)
    monkeypatch.setattr(exact, "by_dense_matrix", None)


def grid(side, dimensions=2):
    """The Laplacian with a fixed boundary, and its eigenvalues."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    matrix, values = line, (own := 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1)))
    for _ in range(dimensions - 1):
        matrix, values = sparse.kronsum(matrix, line), np.add.outer(values, own).ravel()
    return sparse.csr_array(matrix), values


def assert_exact(result, truth, width=1e-6):
    assert (result.method, result.status) == ("exact", "ok"), result
    assert result.low - 1e-11 * abs(truth) <= truth <= result.high + 1e-11 * abs(truth)
    assert result.high - result.low <= width * abs(truth)


@pytest.mark.parametrize(
    "graph",
    [
        nx.empty_graph(1),
        nx.empty_graph(40),
        nx.star_graph(400),
        nx.complete_bipartite_graph(3, 300),
        nx.ring_of_cliques(30, 9),
        nx.grid_2d_graph(25, 25),
        nx.barabasi_albert_graph(600, 3, seed=0),
        nx.gnm_random_graph(500, 450, seed=0),
    ],
)
def test_the_factor_has_the_determinant_and_inverse_of_the_matrix(graph):
    rng, lower = np.random.default_rng(0), sparse.tril(nx.adjacency_matrix(graph), -1).tocoo()
    ends = lower.row.astype(np.int32), lower.col.astype(np.int32)
    lower = sparse.csc_array((rng.normal(size=lower.nnz), ends), lower.shape)
    dense = (lower + lower.T).toarray()
    np.fill_diagonal(dense, diagonal := np.abs(dense).sum(axis=1) + rng.random(len(dense)))
    factor, inverse = Cholesky(analyse(lower, 1 << 30), diagonal), np.linalg.inv(dense)
    logdet = factor.log_pivots.sum() + np.log(diagonal).sum()
    assert logdet == pytest.approx(np.linalg.slogdet(dense)[1])
    assert factor.solve(np.eye(len(dense))[:, :2]) == pytest.approx(inverse[:, :2])
    assert factor.inverse_diagonal() / diagonal == pytest.approx(inverse.diagonal())


def test_the_order_fills_about_as_little_as_scipys():
    matrix = grid(70)[0].tocsc()
    pattern = analyse(sparse.csc_array(sparse.tril(matrix)), 1 << 30)
    theirs = splu(matrix, "MMD_AT_PLUS_A", options={"SymmetricMode": True}).L.nnz
    assert pattern.entries <= 1.5 * theirs


@pytest.mark.usefixtures("sparse_routes")
@pytest.mark.parametrize("view", ["laplacian", "normalized-laplacian"])
@pytest.mark.parametrize("options", [{}, {"no_spool": True}, {"threads": 3}])
def test_sums_and_triangles_of_a_graph_of_many_components(view, options):
    rng, graph = np.random.default_rng(0), nx.powerlaw_cluster_graph(300, 3, 0.5, seed=0)
    graph = nx.disjoint_union_all([graph, *map(nx.complete_graph, [2, 3, 4] * 5)])
    edges = [(u, v, rng.uniform(0.1, 3)) for u, v in graph.edges] + [(-1, -1, 1)]
    values = np.r_[spectrum(dense_view(edges, view)), [0] * 5]
    stats = ["logdet:0.01", "trace-inverse:0.5", "pseudo-logdet", "triangles"]
    *sums, triangles = streamspec.estimate(
        edges, stats, matrix=view, method="exact", nodes=len(values), **options
    )
    for stat, result in zip(stats, sums, strict=False):
        assert_exact(result, value_of(stat, values))
    assert_exact(triangles, triangles_of(sparse.csr_array(dense_view(edges, "adjacency"))))


@pytest.mark.usefixtures("sparse_routes")
def test_balanced_signs_have_a_zero_and_frustrated_ones_have_none():
    edges = [(0, 1, -1), (1, 2, -2), (2, 0, 1), (3, 4, 1), (4, 5, 1), (5, 3, -1), (6, 7, 3)]
    stats = ["pseudo-logdet", "triangles"]
    pdet, triangles = streamspec.estimate(edges, stats, matrix="laplacian", method="exact")
    assert_exact(pdet, value_of("pseudo-logdet", spectrum(dense_view(edges, "laplacian"))))
    assert_exact(triangles, 2 - 1)


@pytest.mark.parametrize("stat", ["logdet", "trace-inverse"])
def test_auto_factors_an_ill_conditioned_grid(stat):
    matrix, values = grid(100)
    (result,) = streamspec.estimate(matrix, stat, matrix="raw", tolerance=1e-4)
    assert_exact(result, value_of(stat, values))


def test_a_large_indefinite_matrix_has_no_log_det():
    (result,) = streamspec.estimate(grid(100)[0], "logdet:-0.5", matrix="raw", method="exact")
    assert result.status == "undefined"


def test_auto_turns_to_an_exact_route_when_the_passes_run_out():
    edges = list(nx.gnm_random_graph(1500, 6000, seed=0).edges)
    options = {"matrix": "adjacency", "max_passes": 3, "tolerance": 1e-3}
    (short,) = streamspec.estimate(edges, "schatten:1", method="lanczos", **options)
    (result,) = streamspec.estimate(edges, "schatten:1", **options)
    assert (short.status, result.passes) == ("unconverged", 3)
    assert_exact(result, np.abs(spectrum(dense_view([(*e, 1) for e in edges], "adjacency"))).sum())


def test_auto_stops_an_iteration_that_has_cost_as_much_and_does_so_repeatably():
    matrix, values = grid(40)
    runs = [
        streamspec.estimate(matrix, "eigencount:1:1.01", matrix="raw", threads=threads)[0]
        for threads in (1, 2)
    ]
    assert_exact(runs[0], value_of("eigencount:1:1.01", values))
    assert 1 < runs[0].passes == runs[1].passes < 300


def test_a_factor_that_does_not_fit_is_refused_and_auto_goes_on_without_it():
    graph = adjacency(*power_law_edges(20_000, 100_000))
    options = {"matrix": "laplacian", "memory": "30MB"}
    (refused,) = streamspec.estimate(graph, "pseudo-logdet", method="exact", **options)
    assert (refused.status, refused.passes) == ("failed", 1)
    assert "--memory" in refused.reason
    (result,) = streamspec.estimate(graph, "pseudo-logdet", **options)
    assert (result.method, result.status) == ("lanczos", "ok")


def test_a_weak_link_that_the_factor_loses_is_left_to_lanczos():
    size = 6000
    weights = np.where(np.arange(size - 1) == size // 2, 1e-30, 1.0)
    edges = list(zip(range(size - 1), range(1, size), weights, strict=True))
    options = {"matrix": "laplacian", "memory": "200MB", "tolerance": 0.1}
    (result,) = streamspec.estimate(edges, "pseudo-logdet", **options)
    assert result.method == "lanczos"
    assert result.low <= np.log(size * 1e-30) <= result.high


@pytest.mark.parametrize(("memory", "ranges"), [("1GB", False), ("2MB", True)])
def test_triangles_are_counted_in_as_many_ranges_as_memory_needs(memory, ranges):
    graph = adjacency(*power_law_edges(4000, 120_000))
    options = {"matrix": "normalized-laplacian", "memory": memory}
    (result,) = streamspec.estimate(graph, "triangles", **options)
    assert_exact(result, triangles_of(sparse.csr_array(graph)))
    assert result.value.is_integer()
    assert (result.passes > 4) == ranges


@pytest.mark.parametrize("feed", [_feeds.merged_in_turn, _feeds.merged_as_a_tree])
def test_the_parts_of_a_count_of_triangles_merge(feed, monkeypatch):
    specimen = _feeds.Specimen(20)
    entries = specimen.entries(Layout.TILES)

    def parts(layout, count):
        order = np.random.default_rng(0).permutation(len(entries))
        return [entries[part] for part in np.array_split(order, count)]

    monkeypatch.setattr(specimen, "scattered", parts)
    passes, result = triangles._count(specimen.matrix, 30, 100), None
    try:
        while True:
            feed(specimen, fold := passes.send(result))
            result = fold.result()
    except StopIteration as finished:
        value, size = finished.value
    matrix = sparse.csr_array((entries.weight, (entries.src, entries.dst)))
    assert (value, size) == pytest.approx((triangles_of(matrix), triangles_of(abs(matrix))))
    assert size > 0


def test_an_estimate_of_few_triangles_is_not_ok_and_not_negative():
    edges = [*nx.complete_bipartite_graph(30, 900).edges, (0, 1)]
    options = {"matrix": "adjacency", "method": "lanczos", "max_passes": 4}
    (result,) = streamspec.estimate(edges, "triangles", **options)
    assert (result.status, result.low) == ("unconverged", 0)
    assert result.high >= 900


@pytest.mark.parametrize("method", ["lanczos", "moment-matching"])
def test_a_density_beside_a_hub_is_bounded_on_the_scale_of_its_bulk(method):
    edges = [(u, v, 1) for u, v in nx.wheel_graph(400).edges]
    values = spectrum(dense_view(edges, "laplacian"))
    options = {"matrix": "laplacian", "tolerance": 0.03, "confidence": 0.9999}
    (result,) = streamspec.estimate(edges, "density", method=method, **options)
    assert result.status == "ok"
    assert wasserstein_distance(result.points, values, result.masses) <= result.w1_bound
    assert result.w1_bound <= wasserstein_distance([np.median(values)], values) / 2
    assert result.low >= 0


@pytest.mark.parametrize("size", [500, 140_000], ids=["many probes", "few probes"])
def test_hubs_do_not_add_to_the_passes_of_a_density(size):
    """Three wheels, each with the eigenvalues 0, its number of nodes, and 1 plus its rim's."""
    rims, edges, values = [size, size // 3, 20], [], []
    for first, rim in zip(np.cumsum(rims) - rims + np.arange(3), rims, strict=True):
        nodes = first + 1 + np.arange(rim)
        edges += [np.c_[nodes, np.roll(nodes, 1)], np.c_[nodes, np.full(rim, first)]]
        values += [[0, rim + 1], 3 - 2 * np.cos(2 * np.pi * np.arange(1, rim) / rim)]
    options = {"matrix": "laplacian", "tolerance": 0.03, "confidence": 0.9999, "method": "lanczos"}
    (result,) = streamspec.estimate(np.vstack(edges), "density", **options)
    assert result.status == "ok"
    assert wasserstein_distance(result.points, np.hstack(values), result.masses) <= result.w1_bound
    assert result.passes < 60


@pytest.mark.parametrize(("stat", "tolerance"), [("logdet", 0.01), ("trace-inverse:1e-6", 0.1)])
def test_a_preconditioner_serves_a_matrix_that_plain_steps_cannot_bound(stat, tolerance):
    """A grid whose links vary a millionfold, held at one node."""
    links = sparse.triu(grid(50)[0], 1).tocoo()
    links.data = 10 ** np.random.default_rng(0).uniform(-3, 3, links.nnz)
    matrix = laplacian(links + links.T) + sparse.diags_array(1.0 * (np.arange(2500) == 0))
    options = {"matrix": "raw", "tolerance": tolerance, "confidence": 0.9999, "memory": "60MB"}
    factor = splu((matrix + 1e-6 * (stat != "logdet") * sparse.eye_array(2500)).tocsc())
    logdet = np.log(np.abs(factor.U.diagonal())).sum()
    truth = logdet if stat == "logdet" else np.trace(factor.solve(np.eye(2500)))
    (plain,) = streamspec.estimate(matrix, stat, method="lanczos", max_passes=95, **options)
    (result,) = streamspec.estimate(matrix, stat, method="lanczos", max_passes=300, **options)
    assert (plain.status, result.status) == ("unconverged", "ok")
    assert result.low <= truth <= result.high

    options["tolerance"] = 1e-7 if stat == "logdet" else 1e-4
    (short,) = streamspec.estimate(matrix, stat, method="lanczos", max_passes=96, **options)
    assert short.status == "unconverged"
    assert "incomplete Cholesky" in short.reason
    assert "reached a tolerance of" in short.reason
    assert short.low <= truth <= short.high


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("weight", [1e103, 1e200])
@pytest.mark.parametrize("loading", [exact.LOADING, -1.0], ids=["dense", "counted"])
def test_triangles_that_overflow_fail_without_a_warning(weight, loading, monkeypatch):
    monkeypatch.setattr(exact, "LOADING", loading)
    edges = [(u, v, weight * (-1) ** (u * v)) for u, v in nx.complete_graph(9).edges]
    (result,) = streamspec.estimate(edges, "triangles", matrix="adjacency", method="exact")
    assert (result.status, result.reason) == ("failed", "the value is beyond floating point")


@pytest.mark.usefixtures("sparse_routes")
@pytest.mark.parametrize("tolerance", [0.01, 1e-6])
def test_a_small_eigenvalue_behind_one_at_the_pole_is_not_given_as_zero(tolerance):
    pairs = [[[0, weight], [weight, 0]] for weight in [1, 1e-6, *np.linspace(0, 1e-7, 40)]]
    options = {"matrix": "raw", "method": "exact", "tolerance": tolerance}
    (result,) = streamspec.estimate(sparse.block_diag(pairs), "top-eigenvalues:2", **options)
    assert result.status == "ok"
    assert result.points == pytest.approx([1e-6, 1], rel=tolerance)
    assert result.lows[0] <= 1e-6 <= result.highs[0]


@pytest.mark.usefixtures("sparse_routes")
def test_a_hub_does_not_hide_the_connectivity_of_a_long_tail():
    leaves, tail = 20_000, 100
    edges = [(0, node) for node in range(1, tail + leaves + 1) if node == 1 or node > tail]
    edges += [(node, node + 1) for node in range(1, tail)]
    # The leaves move together, so one node of their total mass stands for them.
    weights = np.r_[leaves, np.ones(tail)]
    path = laplacian(np.diag(weights, 1) + np.diag(weights, -1))
    roots = np.sqrt(np.append(weights, 1))
    truth = np.linalg.eigvalsh(path / np.outer(roots, roots))[1]
    options = {"matrix": "laplacian", "method": "exact"}
    assert_exact(streamspec.estimate(edges, "algebraic-connectivity", **options)[0], truth, 0.01)


@pytest.mark.usefixtures("sparse_routes")
def test_a_factor_finds_the_null_space_after_an_edge_is_taken_back_without_a_spool():
    updates = [(0, 49, 1), *((node, node + 1, 1) for node in range(49)), (0, 49, -1)]
    options = {"matrix": "laplacian", "method": "exact", "no_spool": True}
    assert_exact(streamspec.estimate(updates, "pseudo-logdet", **options)[0], np.log(50))


def test_whole_updates_that_nearly_cancel_still_link_without_a_spool():
    updates = [(0, 1, 1e15), (0, 1, 1), (0, 1, -1e15), (1, 2, 1e15)]
    (result,) = streamspec.estimate(updates, "components", matrix="adjacency", no_spool=True)
    assert (result.status, result.value) == ("ok", 1)


@pytest.mark.parametrize("loading", [exact.LOADING, -1.0])
@pytest.mark.parametrize(("stat", "truth"), [("triangles", 0.1), ("logdet", np.log(0.1 * 1e18))])
@pytest.mark.parametrize("fits", [True, False])
def test_a_heavy_entry_does_not_hide_the_rounding_of_another_without_a_spool(
    stat, truth, loading, fits, monkeypatch
):
    monkeypatch.setattr(exact, "LOADING", loading)
    if not fits:
        monkeypatch.setattr(WeightRule, "capacity", lambda *_: 3)
    if stat == "triangles":
        at, others, view = (0, 1), [(1, 2, 1), (0, 2, 1), (5, 6, 1e9)], "adjacency"
    else:
        at, others, view = (0, 0), [(1, 1, 1e9), (2, 2, 1e9)], "raw"
    updates = [(*at, 1e9), (*at, 0.1), (*at, -1e9), *others]
    (result,) = streamspec.estimate(updates, stat, matrix=view, method="exact", no_spool=True)
    assert_exact(result, truth, 1e-6 if fits else 1e-3)


@pytest.mark.parametrize("loading", [exact.LOADING, -1.0])
def test_the_errors_of_a_count_of_triangles_follow_its_own_entries(loading, monkeypatch):
    monkeypatch.setattr(exact, "LOADING", loading)
    updates = [(0, 1, 1e9 + 0.1), (0, 1, -1e9), (1, 2, 1), (0, 2, 1), (5, 6, 1e9)]
    (result,) = streamspec.estimate(updates, "triangles", matrix="adjacency", method="exact")
    assert_exact(result, 0.1, 1e-4)
    matrix = 1 - np.eye(3)
    matrix = sparse.block_diag([matrix, [[0, 1e6], [np.nextafter(1e6, 0), 0]]])
    assert_exact(streamspec.estimate(matrix, "triangles", matrix="raw", method="exact")[0], 1)

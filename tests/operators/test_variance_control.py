"""Each device must show in the cost: the budgets here are too small for plain probes."""

from functools import partial

import networkx as nx
import numpy as np
import pytest
from scipy import sparse

import streamspec
from benchmarks.truth import value_of
from tests.reference import assert_same_answers, dense_view, spectrum

lanczos = partial(streamspec.estimate, method="lanczos", confidence=0.9999)
HUBS = list(nx.barabasi_albert_graph(1200, 4, seed=0).edges)


def holds(result, truth):
    return result.status == "ok" and result.low <= truth <= result.high


def test_deflation_gives_a_dominated_sum_in_few_passes_on_any_number_of_threads():
    values = spectrum(dense_view([(u, v, 1) for u, v in HUBS], "adjacency"))
    stats, options = ["estrada", "schatten:12"], {"matrix": "adjacency", "memory": "4MB"}
    results = lanczos(HUBS, stats, tolerance=0.002, max_passes=250, threads=1, **options)
    assert all(holds(result, value_of(result.stat, values)) for result in results)
    again = lanczos(HUBS[::-1], stats, tolerance=0.002, max_passes=250, threads=3, **options)
    assert_same_answers(results, again, rel=1e-7)


def test_scaling_gives_the_log_det_of_a_badly_scaled_matrix():
    size = 2000
    scales = np.exp(np.random.default_rng(0).uniform(-8, 9, size))
    chain = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    truth = np.log(3 - 2 * np.cos(np.pi * np.arange(1, size + 1) / (size + 1))).sum()
    (result,) = lanczos(sparse.coo_array(chain * scales * scales[:, None]), "logdet", max_passes=40)
    assert holds(result, truth + 2 * np.log(scales).sum())


def test_known_moments_give_a_tight_log_det_from_one_block():
    size = 1 << 17
    ring = sparse.coo_array((np.ones(size), (np.arange(size), np.roll(np.arange(size), 1))))
    truth = np.log(11 - np.cos(2 * np.pi * np.arange(size) / size)).sum()
    options = {"matrix": "normalized-laplacian", "tolerance": 1e-6, "max_passes": 4}
    (result,) = lanczos(ring, "logdet:10", **options)
    assert holds(result, truth)


def test_statistics_share_their_passes_also_on_different_operands():
    stats = ["logdet:1", "schatten:3", "entropy", "pseudo-logdet", "triangles"]
    run = partial(lanczos, HUBS, matrix="laplacian", tolerance=0.2)
    assert run(stats)[0].passes <= 1 + max(run(stat)[0].passes for stat in stats)


@pytest.mark.parametrize("passes", [2, 3, 6])
def test_a_small_budget_is_kept_and_its_intervals_are_honest(passes):
    values = spectrum(dense_view([(u, v, 1) for u, v in HUBS], "laplacian"))
    stats = ["schatten:inf", "ky-fan:7", "stable-rank", "entropy", "svd-entropy", "log-estrada"]
    stats += ["pseudo-logdet", "trace-inverse:0.1", "heat-trace:3", "eigencount:2:9", np.cos]
    results = lanczos(HUBS, stats, matrix="laplacian", max_passes=passes)
    for stat, result in zip(stats, results, strict=True):
        assert result.status in ("ok", "unconverged"), result
        assert result.passes <= passes
        low = -np.inf if result.low is None else result.low
        assert low <= value_of(stat, values) <= (np.inf if result.high is None else result.high)


@pytest.mark.parametrize("leaves", [900, 100_000])
def test_rounding_that_adds_up_along_the_row_of_a_hub_is_covered(leaves):
    size = 140_000  # Large enough for single precision. The nodes beyond the star form a path.
    src = np.r_[np.zeros(leaves, int), leaves + 1 : size]
    dst = np.r_[1 : leaves + 1, leaves + 2 : size + 1]
    star = sparse.coo_array((np.ones(len(src)), (src, dst)), shape=(size + 1, size + 1))
    for result in lanczos(star, ["log-estrada", "schatten:inf"], matrix="laplacian"):
        assert holds(result, leaves + 1)


HEAVY_EDGE = [(i, i + 1, 1) for i in range(3000)] + [(-1, -2, 30)]


@pytest.mark.parametrize("seed", range(4))
def test_a_later_round_that_misses_the_top_eigenvalue_does_not_cut_it_off(seed):
    """Memory holds 8 probes, and each has no part in that eigenvector half of the time."""
    options = {"matrix": "adjacency", "memory": "1MB", "confidence": 0.99, "tolerance": 1e-4}
    (result,) = lanczos(HEAVY_EDGE, "log-estrada", seed=seed, **options)
    assert result.low <= 30 <= result.high


@pytest.mark.parametrize(("method", "stat"), [("lanczos", "estrada"), ("kpm", "density")])
def test_a_confidence_beyond_the_probes_that_fit_is_refused(method, stat):
    options = {"matrix": "adjacency", "memory": "1MB", "method": method, "tolerance": 0.2}
    assert streamspec.estimate(HEAVY_EDGE, stat, **options)[0].status == "ok"
    with pytest.raises(streamspec.InputError, match="memory"):
        streamspec.estimate(HEAVY_EDGE, stat, confidence=0.999999, **options)

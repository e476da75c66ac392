import numpy as np
import pytest
import scipy.sparse as sp

import streamspec
from tests.reference import (
    ScriptedSource,
    assert_same_answers,
    dense_view,
    holds,
    misses_allowed,
    random_updates,
    spectrum,
)

SUMS = {
    "logdet": lambda values: np.log(values).sum(),
    "logdet:1": lambda values: np.log1p(values).sum(),
    "trace-inverse": lambda values: (1 / values).sum(),
    "trace-inverse:1": lambda values: (1 / (1 + values)).sum(),
    "estrada": lambda values: np.exp(values).sum(),
}


def series(source, *stats, **options):
    return streamspec.estimate(source, stats=stats, method="series", **options)


def covers(estimate, values):
    return estimate.low <= SUMS[estimate.stat](values) <= estimate.high


def dominant(n, margin):
    rng = np.random.default_rng(0)
    half = sp.random_array(
        (n, n), density=2 / n, random_state=rng, data_sampler=rng.standard_normal
    )
    half = (half + half.T) / 4
    return (half + sp.diags_array(abs(half).sum(1) + margin)).tocsr()


def test_the_sums_of_a_normalised_laplacian_share_two_passes():
    updates = random_updates(0, 400, 900, deleted=0)
    values = spectrum(dense_view(updates, "normalized-laplacian"))
    for estimate in series(updates, "logdet:1", "trace-inverse:1", "estrada", confidence=0.999):
        assert (estimate.status, estimate.passes) == ("ok", 2)
        assert covers(estimate, values)


def test_intervals_hold_the_truth_on_a_diagonally_dominant_matrix():
    matrix = dominant(1500, 1)
    values = spectrum(matrix.toarray())
    both = [series(matrix, "logdet", "trace-inverse", tolerance=0.02, seed=s) for s in range(25)]
    for runs in zip(*both, strict=True):
        assert all(e.status == "ok" for e in runs)
        assert sum(not covers(e, values) for e in runs) <= misses_allowed(len(runs))


def test_the_interval_covers_a_series_that_was_cut_short():
    matrix = dominant(200, 0.02)
    for estimate in series(matrix, "logdet", "trace-inverse", max_passes=2):
        assert (estimate.status, estimate.passes) == ("unconverged", 2)
        assert covers(estimate, spectrum(matrix.toarray()))


def test_the_interval_covers_an_eigenvalue_at_the_end_that_long_walks_miss():
    rings = np.random.default_rng(0).permuted(np.tile(np.arange(1000), (2, 1)), axis=1)
    edges = [(u, v, 1) for ring in rings for u, v in zip(ring, np.roll(ring, 1), strict=True)]
    truth = (1 / (spectrum(dense_view(edges, "normalized-laplacian")) + 0.001)).sum()
    options = {"tolerance": 0.2, "max_passes": 12}
    runs = [series(edges, "trace-inverse:0.001", seed=s, **options)[0] for s in range(10)]
    assert sum(not e.low <= truth <= e.high for e in runs) <= misses_allowed(len(runs))


def test_empty_rows_and_missing_diagonal_entries_count():
    dense = np.zeros((6, 6))
    dense[:3, :3] = [[0, 0.2, -0.1], [0.2, 0.5, 0], [-0.1, 0, 0]]
    *sums, density = series(sp.csr_array(dense), "logdet:1", "estrada", "density", tolerance=1e-3)
    assert all(e.status == "ok" and covers(e, spectrum(dense)) for e in sums)
    assert holds(density, spectrum(dense))


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize("dense", [np.eye(3), dominant(20, 2).toarray()], ids=["identity", "other"])
def test_extreme_weights_and_a_spectrum_of_one_point_are_handled(dense, scale):
    for estimate in series(dense * scale, "logdet", "trace-inverse", confidence=0.9999):
        assert estimate.status == "ok"
        assert covers(estimate, spectrum(dense) * scale)


def test_a_spectrum_outside_the_range_is_refused_with_the_bounds():
    with pytest.raises(streamspec.InputError, match=r"only known to lie in \[-1, 3\]"):
        series(np.array([[1, 2], [2, 1.0]]), "logdet")


def test_the_log_determinant_of_a_laplacian_is_undefined():
    assert series([(1, 2), (2, 3)], "logdet")[0].status == "undefined"


def test_a_density_is_coarse_and_says_so():
    updates = random_updates(1, 300, 500, deleted=0)
    (estimate,) = series(updates, "density")
    assert estimate.status == "unconverged"
    assert estimate.w1_bound < 0.25
    assert holds(estimate, spectrum(dense_view(updates, "normalized-laplacian")))


def test_a_density_meets_a_tolerance_of_a_tenth():
    updates = [(node, (node + step) % 500, 1) for node in range(500) for step in (1, 7)]
    values = spectrum(dense_view(updates, "normalized-laplacian"))
    (estimate,) = series(updates, "density", tolerance=0.1, confidence=0.999)
    assert estimate.status == "ok"
    assert estimate.w1_bound <= 0.1 * np.ptp(values)
    assert holds(estimate, values)


def test_a_density_beside_a_hub_is_judged_by_its_bulk():
    updates = [(node, node + 1, 1) for node in range(400)] + [
        (0, node, 1) for node in range(2, 200)
    ]
    (estimate,) = series(updates, "density", tolerance=0.2, matrix="laplacian")
    assert estimate.status == "unconverged"
    assert holds(estimate, spectrum(dense_view(updates, "laplacian")))


def test_the_answer_does_not_depend_on_order_or_batching():
    updates = random_updates(0, 3000, 6000)
    sources = ScriptedSource(updates), ScriptedSource(updates[::-1], chunk=77, partitions=3)
    assert_same_answers(*(series(source, "logdet:1", "estrada") for source in sources))

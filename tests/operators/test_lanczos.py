import os
import pickle
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from scipy import sparse

import streamspec
from streamspec.contracts import Batch, Layout
from streamspec_operators._krylov.product import BlockProduct, aligned_zeros
from tests.reference import holds, misses_allowed, spectrum, with_eigenvalues

SEEDS = 60


@cache
def case(name):
    rng = np.random.default_rng(1)
    if name == "hub":  # One eigenvalue dominates, so a probe's estimate is as skewed as χ²₁.
        matrix = sparse.random_array((600, 600), density=0.01, random_state=rng).toarray()
        matrix[0] = 1
        matrix += matrix.T
    elif name == "definite":
        matrix = with_eigenvalues(np.logspace(-2, 1, 300))
    else:
        matrix = sparse.random_array((900, 400), density=0.01, random_state=rng).toarray()
    return sparse.coo_array(matrix), spectrum(matrix)


@pytest.mark.parametrize(
    ("name", "stats", "tolerance"),
    [
        ("hub", ("schatten:1", "schatten:8"), 0.1),
        ("definite", ("logdet", "schatten:3", "density"), 0.05),
        ("rectangular", ("schatten:1", "schatten:4", "density"), 0.05),
    ],
)
def test_intervals_hold_the_truth_as_often_as_they_claim(name, stats, tolerance):
    matrix, values = case(name)
    runs = [
        streamspec.estimate(matrix, stats, method="lanczos", tolerance=tolerance, seed=seed)
        for seed in range(SEEDS)
    ]
    for results in zip(*runs, strict=True):
        assert {result.status for result in results} == {"ok"}
        assert len({result.value for result in results}) == SEEDS
        assert sum(not holds(result, values) for result in results) <= misses_allowed(SEEDS)


@pytest.mark.parametrize("tolerance", [0.05, 0.005, 1e-6])
def test_it_stops_at_the_tolerance(tolerance):
    matrix, values = case("definite")
    options = {"method": "lanczos", "tolerance": tolerance, "confidence": 0.9999}
    norm, logdet = streamspec.estimate(matrix, ["schatten:1.5", "logdet"], **options)
    assert holds(norm, values)
    assert holds(logdet, values)
    assert norm.high - norm.low <= 2 * tolerance * norm.value
    assert logdet.high - logdet.low <= 2.02 * tolerance * np.abs(np.log(values)).sum()


def test_too_few_passes_give_an_honest_wide_interval():
    matrix, values = case("definite")
    options = {"method": "lanczos", "max_passes": 5, "confidence": 0.9999}
    shifted, density, plain = streamspec.estimate(
        matrix, ["logdet:40", "density", "logdet"], **options
    )
    assert [e.status for e in (shifted, density, plain)] == ["ok", "unconverged", "unconverged"]
    assert "--max-passes" in density.reason
    assert holds(density, values)
    assert (plain.low, plain.passes) == (None, 5)
    assert plain.high >= np.log(values).sum()


def test_consecutive_epochs_share_their_probes():
    rng = np.random.default_rng(2)
    edges = rng.integers(3000, size=(15_000, 2)).tolist()
    options = {"method": "lanczos", "every": 14_990, "until_end": True}
    before, after = streamspec.run(map(tuple, edges), "logdet:1", **options)
    assert abs(after.value - before.value) < (after.high - after.low) / 10


@pytest.mark.parametrize(("tolerance", "p"), [(0.01, 3), (0.02, 0.25)])
def test_a_large_matrix_is_right_in_single_precision_or_moves_to_double(tolerance, p):
    values = np.tile([0, 1, 2.5, 3, 7.0], 30_000)
    pairs = sparse.kron(sparse.diags_array(values + 1), np.ones((2, 2)) / 2)
    options = {"method": "lanczos", "tolerance": tolerance}
    for result in streamspec.estimate(pairs, [f"schatten:{p}"], confidence=0.9999, **options):
        assert result.status == "ok"
        assert holds(result, np.r_[values + 1, 0 * values])


def product_case(width, dtype):
    rng = np.random.default_rng(0)
    matrix = sparse.random_array((70, 50), density=0.3, random_state=rng, format="coo")
    source, target = aligned_zeros(50, width, dtype), aligned_zeros(70, width, dtype)
    source[:], target[:] = rng.normal(size=source.shape), 1
    batch = Batch(matrix.row.astype(np.int32), matrix.col.astype(np.int32), matrix.data)
    return batch, source, target, 1 + 0.5 * (matrix @ source)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [8, 16, 40])
def test_the_block_product_is_scipys_also_when_a_worker_takes_part(width, dtype):
    batch, source, target, expected = product_case(width, dtype)
    assert source.ctypes.data % 64 == 0
    fold = BlockProduct(source, target, 0.5, Layout.TILES)
    remote = pickle.loads(pickle.dumps(fold.spawn()))
    fold.update(batch[::2])
    remote.update(batch[1::2])
    fold.merge(remote)
    np.testing.assert_allclose(target, expected, atol=100 * np.finfo(dtype).eps)


def test_the_block_product_is_right_on_a_cpu_without_wide_vectors(tmp_path):
    baseline = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    environment = {**os.environ, **baseline, "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [
        sys.executable,
        "-m",
        "pytest",
        __file__,
        "-k",
        "is_scipys",
        "-p",
        "no:cacheprovider",
    ]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout

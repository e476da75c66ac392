"""The sparsifiers, checked by SVD, and the product and the regression that use them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import io, sparse

import streamspec
from streamspec.contracts import Batch
from streamspec_operators._sparsify.samplers import EntrySampler, LineNorms, PerRowSampler
from streamspec_operators.linalg import approximate_product, ridge
from tests.command import run
from tests.operators.sketching import task_for
from tests.reference import dense_view, random_updates

METHODS = ["sparsify-entries", "sparsify-rows"]
RANDOM = np.random.default_rng(0)


def heavy_tailed(rows, cols):
    return RANDOM.normal(size=(rows, cols)) / RANDOM.integers(1, cols + 1, (rows, cols)) ** 1.5


TALL, SQUARE = heavy_tailed(240, 120), heavy_tailed(150, 150)
SYMMETRIC = SQUARE + SQUARE.T


def error_of(found, matrix):
    return np.linalg.norm(found.array.toarray() - matrix, 2) / np.linalg.norm(matrix, 2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "matrix", [TALL, TALL.T * 1e200, SYMMETRIC * 1e-200], ids=["tall", "wide", "symmetric"]
)
def test_the_target_error_is_met_with_few_entries(method, matrix):
    found = streamspec.sparsify(matrix, error=0.1, method=method, confidence=0.999)
    assert found.status == "ok"
    assert 0.05 < error_of(found, matrix) <= found.error_bound <= 0.1
    assert found.error == pytest.approx(error_of(found, matrix), rel=0.04)
    assert found.kept == found.array.nnz < (0.15 if method == METHODS[0] else 0.25) * matrix.size
    scaled = matrix / np.abs(matrix).max()
    ratios = [np.abs(scaled).sum(axis) ** 2 / (scaled**2).sum(axis) for axis in (0, 1)]
    assert found.numerical_sparsity == pytest.approx(np.concatenate(ratios).max())


def test_a_budget_is_filled_and_symmetry_is_kept():
    found = streamspec.sparsify(SYMMETRIC, budget=1500)
    assert (found.status, found.method) == ("ok", "sparsify-entries")
    assert 1499 <= found.kept <= 1500
    assert (found.array != found.array.T).nnz == 0
    assert error_of(found, SYMMETRIC) <= found.error_bound


def test_a_sample_that_is_worse_than_none_is_not_ok():
    found = streamspec.sparsify(SQUARE, budget=5)
    assert (found.status, error_of(found, SQUARE) > 1) == ("unconverged", True)


def test_rows_share_a_budget_evenly():
    matrix = TALL.copy()
    matrix[:120, 2:] = 0
    found = streamspec.sparsify(matrix, budget=1500, method="sparsify-rows")
    assert np.count_nonzero(found.array.toarray(), axis=1).tolist() == [2] * 120 + [10] * 120
    assert np.array_equal(found.array.toarray()[:120], matrix[:120])


@pytest.mark.parametrize(
    ("sampler", "symmetric"), [(EntrySampler, False), (EntrySampler, True), (PerRowSampler, False)]
)
def test_samples_are_unbiased(sampler, symmetric):
    matrix, seeds = RANDOM.uniform(0.3, 2, (6, 6)) * RANDOM.choice([-1, 1], (6, 6)), 1500
    matrix = np.tril(matrix) + np.tril(matrix, -1).T
    ids, samples = np.arange(6, dtype=np.uint64), np.zeros((seeds, 6, 6))
    facts = task_for(matrix, "", []).matrix
    entries = Batch(ids.repeat(6), np.tile(ids, 6), matrix.ravel())
    (norms := LineNorms(replace(facts, row_ids=ids, col_ids=ids))).update(entries)
    for seed in range(seeds):
        fold = sampler(norms, 18, seed, symmetric=symmetric)
        (twin := fold.spawn()).update(entries[12:])
        fold.update(entries[:12])
        fold.merge(twin)
        kept = fold.result()
        samples[seed, kept.src, kept.dst] = kept.weight
    # Of 36 normal means, one lies 4.5 deviations out with probability 0.0003.
    assert (np.abs(samples.mean(0) - matrix) <= 4.5 * samples.std(0) / seeds**0.5 + 1e-12).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("matrix", [np.eye(40), np.zeros((3, 2)), np.array([[0, 2.0], [0, 0]])])
def test_what_cannot_be_thinned_comes_back_whole(method, matrix):
    found = streamspec.sparsify(matrix, method=method)
    assert (found.status, found.error_bound) == ("ok", 0)
    assert np.array_equal(found.array.toarray(), matrix)


@pytest.mark.parametrize(
    "limit", [{"budget": 300}, {"max_passes": 8}, {"memory": "1MB"}], ids=lambda d: next(iter(d))
)
def test_a_limit_that_stops_it_is_named(limit):
    found = streamspec.sparsify(SQUARE, error=0.001, **limit)
    assert found.status == "unconverged"
    assert next(iter(limit)).replace("_", "-") in found.reason
    assert error_of(found, SQUARE) <= found.error_bound


def test_a_turnstile_stream_gives_the_same_sample_in_any_order():
    updates = [(10 * u, 10 * v, w) for u, v, w in random_updates(0, 40, 900)]
    one, other = (
        streamspec.sparsify(stream, budget=300, matrix="laplacian", threads=threads)
        for stream, threads in ((updates, 1), (updates[::-1], 2))
    )
    np.testing.assert_allclose(one.array.toarray(), other.array.toarray())
    assert one.row_ids.tolist() == list(range(0, 400, 10))
    assert error_of(one, dense_view(updates, "laplacian")) <= one.error_bound


def test_the_command_writes_what_scipy_and_streamspec_read(tmp_path):
    io.mmwrite(source := tmp_path / "dense.mtx", TALL)
    result = run(
        "sparsify", source, "--to", to := tmp_path / "sparse.mtx", "--error", 0.2, "--json"
    )
    report, written = json.loads(result.stdout), io.mmread(to).toarray()
    assert np.linalg.norm(written - TALL, 2) <= report["error_bound"] * np.linalg.norm(TALL, 2)
    assert report["error_bound"] <= 0.2
    assert streamspec.estimate(to, "numerical-sparsity")[0].nnz == report["kept"]

    before = to.read_bytes()
    assert "also the source" in run("sparsify", to, "--to", to, status=2).stderr
    assert "cannot write" in run("sparsify", to, "--to", tmp_path / "no/a.mtx", status=2).stderr
    assert to.read_bytes() == before
    assert sorted(tmp_path.iterdir()) == [source, to]


def test_the_file_names_the_nodes_that_it_renumbers(tmp_path):
    arguments = "sparsify", "-", "--to", tmp_path / "a.mtx", "--matrix", "adjacency"
    assert "Numerical sparsity: 2" in run(*arguments, input="5 70\n70 900\n").stdout
    assert "% node 3 has id 900" in (tmp_path / "a.mtx").read_text()
    assert io.mmread(tmp_path / "a.mtx").toarray().tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_matrix])
@pytest.mark.parametrize("error", [0.3, 0.02])
def test_products_meet_their_error(form, error):
    left, right, seeds = TALL.T, np.abs(TALL), 40
    found = [approximate_product(form(left), form(right), error, seed=s) for s in range(seeds)]
    errors = np.array([product - left @ right for product in found])
    mean_square = (errors**2).sum() / seeds
    assert 0 < mean_square <= (error * np.linalg.norm(left) * np.linalg.norm(right)) ** 2
    assert (errors.mean(0) ** 2).sum() < 3 * mean_square / seeds  # Without bias, about 1.

    product = approximate_product(form(left), form(right), error, norm="spectral")
    allowed = error * np.linalg.norm(left, 2) * np.linalg.norm(right, 2)
    assert 0 < np.linalg.norm(product - left @ right, 2) <= allowed


@pytest.mark.parametrize(
    "matrix",
    [
        TALL,
        TALL.T,
        np.ones((5, 3)),
        sparse.random_array((900, 800), density=0.01, random_state=np.random.default_rng(0)),
    ],
    ids=["tall", "wide", "rank one", "too large to factor"],
)
def test_ridge_agrees_with_a_direct_solve(matrix):
    target, dense = RANDOM.normal(size=matrix.shape[0]), sparse.csr_array(matrix).toarray()
    exact = np.linalg.solve(dense.T @ dense + 0.01 * np.eye(dense.shape[1]), dense.T @ target)
    assert ridge(matrix, target, 0.01, tolerance=1e-11) == pytest.approx(exact, abs=1e-6)


def test_zeros_give_zeros():
    assert approximate_product(np.zeros((2, 3)), np.ones((3, 4)), 0.1, norm="spectral").nnz == 0
    assert ridge(np.zeros((2, 3)), [1, 2], 1.0).tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: approximate_product(TALL, TALL, 0.1), "no product"),
        (lambda: approximate_product(SQUARE, SQUARE * 1j, 0.1), "real"),
        (lambda: approximate_product(SQUARE, SQUARE, 0), "between"),
        (lambda: ridge(SQUARE * np.nan, SQUARE[0], 1), "finite"),
        (lambda: ridge(TALL, SQUARE[0], 1), "shape"),
        (lambda: ridge(SQUARE, SQUARE[0], 0), "positive"),
        (lambda: ridge(SQUARE, SQUARE[0], 1, tolerance=1e-30), "Raise the tolerance"),
        (lambda: ridge([[1, 2], [3]], [1, 2], 1), "one length"),
        (lambda: approximate_product(SQUARE, SQUARE, 0.1, seed=-1), "seed"),
        (lambda: streamspec.sparsify(TALL, error=1.5), "between"),
        (lambda: streamspec.sparsify(TALL, budget=0), "whole number"),
        (lambda: streamspec.sparsify(TALL, budget=9, method="sparsify-rows"), "each row"),
        (lambda: streamspec.sparsify(TALL, method="lanczos"), "offers no"),
    ],
)
def test_wrong_calls_are_explained(call, word):
    with pytest.raises(streamspec.StreamspecError, match=word):
        call()

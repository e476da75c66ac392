"""Small cases in which tools of this kind are known to go wrong, through every method."""

import json
import math
from functools import partial

import numpy as np
import pytest
from scipy import sparse

import streamspec
from benchmarks.calibration import METHODS
from tests.reference import holds, spectrum, with_eigenvalues

TRIANGLE = [(0, 1, 1), (1, 2, 1), (2, 0, 1)]


@pytest.fixture(params=["exact", "lanczos"])
def estimate(request):
    return partial(streamspec.estimate, method=request.param)


def assert_spectrum(estimate, source, values, stats=("density", "schatten:1"), **options):
    for result in estimate(source, stats, confidence=0.9999, **options):
        assert result.status == "ok", result
        assert holds(result, np.array(values, float)), result


@pytest.mark.parametrize(
    "matrix",
    [
        pytest.param(2 * np.eye(1000), id="breaks down at once"),
        pytest.param(np.eye(50), id="log-det zero"),
        pytest.param(np.array([[2.0, 1], [1, 2]]), id="fewer rows than steps"),
        pytest.param(np.array([[3.0]]), id="one row"),
        pytest.param(np.diag(np.logspace(0, 6, 200)), id="ill-conditioned"),
        pytest.param(np.array([[2e200, 1e200], [1e200, 2e200]]), id="huge"),
        pytest.param(np.array([[2e-200, 1e-200], [1e-200, 2e-200]]), id="tiny"),
    ],
)
def test_positive_definite_matrices(estimate, matrix):
    stats = ["logdet", "schatten:0.5", "schatten:3", "schatten:4", "schatten:300", "density"]
    assert_spectrum(estimate, matrix, spectrum(matrix), stats)


@pytest.mark.parametrize("shape", [(90, 20), (20, 90), (40, 40), (1, 5)])
def test_unsymmetric_matrices_have_singular_values_and_no_log_det(estimate, shape):
    matrix = np.random.default_rng(0).normal(size=shape)
    stats = ["schatten:1", "schatten:2", "schatten:4", "schatten:7.5", "density"]
    assert_spectrum(estimate, matrix, spectrum(matrix), stats)
    assert estimate(matrix, "logdet")[0].status == "undefined"


@pytest.mark.parametrize(
    ("source", "options", "word"),
    [
        (TRIANGLE, {"matrix": "laplacian"}, "singular"),
        (np.array([[2.0, -1, -1], [-1, 2, -1], [-1, -1, 2]]), {}, "singular"),
        (with_eigenvalues(np.linspace(0, 1, 100)), {}, "singular"),
        (sparse.diags_array([1.0, 0.0]), {}, "singular"),
        (np.diag([1.0, -1]), {}, "not positive definite"),
        (with_eigenvalues(np.r_[-1e-3, np.linspace(1, 2, 299)]), {}, "not positive definite"),
    ],
)
def test_a_log_det_that_does_not_exist_is_undefined(estimate, source, options, word):
    (result,) = estimate(source, "logdet", **options)
    assert (result.status, result.value, result.low) == ("undefined", None, None)
    assert word in result.reason


def test_a_signed_laplacian_may_have_a_log_det(estimate):
    frustrated = [(0, 1, 1), (1, 2, 1), (2, 0, -1)]
    assert_spectrum(estimate, frustrated, [1, 1, 4], ["logdet"], matrix="laplacian")


SMALL_GRAPHS = [
    (np.diag([1.0, -1]), {}, [1, -1]),
    (TRIANGLE, {"matrix": "laplacian"}, [0, 3, 3]),
    ([(0, 1)], {"nodes": 3}, [0, 0, 2]),
    ([(0, 1), (1, 1)], {}, [0, 2]),
    ([(0, 1), (1, 1)], {"matrix": "laplacian"}, [0, 2]),
    ([(5, 5)], {}, [0]),
    ([*TRIANGLE, (1, 0, 1)], {"matrix": "laplacian"}, [0, 3, 5]),
    ([*TRIANGLE, (1, 0, 1)], {"matrix": "laplacian", "weights": "last"}, [0, 3, 3]),
    ([*TRIANGLE, (1, 0, 1)], {"matrix": "laplacian", "weights": "unit"}, [0, 3, 3]),
    ([(2**53, 2**53 + 1)], {"matrix": "adjacency"}, [-1, 1]),
    ([("a", "b"), ("b", 7), ("7", "a")], {"matrix": "adjacency"}, [-1, -1, 2]),
    ([(0, 1, 1), *((1, 2, weight) for weight in (0.1, 0.2, -0.1, -0.2))], {}, [0, 2]),
]


@pytest.mark.parametrize(("source", "options", "values"), SMALL_GRAPHS)
def test_small_graphs(estimate, source, options, values):
    assert_spectrum(estimate, source, values, ["density", "schatten:1", "logdet:2"], **options)
    assert estimate(source, "schatten:2", **options)[0].rows == len(values)


@pytest.mark.parametrize("method", sorted(METHODS))
def test_every_method_refuses_a_small_case_or_holds_its_answer(method):
    definite = 2 * sparse.eye_array(1000), np.array([[2.0, 1], [1, 2]])
    definite += (sparse.diags_array(np.logspace(0, 6, 200)),)
    cases = [(matrix, {}, spectrum(sparse.coo_array(matrix).toarray())) for matrix in definite]
    budget = {"method": method, "tolerance": 0.3, "confidence": 0.99999, "memory": "16MB"}
    answered = 0
    for source, options, values in [*cases, *SMALL_GRAPHS]:
        for stat in ("schatten:4", "logdet:2", "density"):
            try:
                (result,) = streamspec.estimate(source, stat, **budget, **options)
            except streamspec.InputError:
                continue
            assert result.status in ("ok", "unconverged"), result
            if stat == "density" or None not in (result.low, result.high):
                assert holds(result, np.array(values, float)), result
                answered += 1
    assert answered >= len(SMALL_GRAPHS)


def test_a_symmetric_matrix_market_file_has_its_diagonal_once(estimate, tmp_path):
    header = "%%MatrixMarket matrix coordinate real symmetric\n2 2 3\n1 1 2\n"
    (path := tmp_path / "small.mtx").write_text(f"{header}2 1 1\n2 2 2\n")
    assert_spectrum(estimate, path, [1, 3], ["logdet"])
    path.write_text(header)
    with pytest.raises(streamspec.InputError, match="cut short"):
        estimate(path)


@pytest.mark.parametrize("weight", [math.nan, math.inf])
def test_a_weight_that_is_not_finite_is_refused(estimate, weight):
    with pytest.raises(streamspec.InputError, match="finite"):
        estimate([*TRIANGLE, (2, 3, weight)])


@pytest.mark.parametrize("text", ["", "0 1 1\n0 1 -1\n"])
def test_an_empty_matrix_has_norm_zero_and_valid_records(estimate, tmp_path, text):
    (path := tmp_path / "edges.txt").write_text(text)
    norm, logdet, density = estimate(path)
    assert (norm.value, norm.rows, logdet.value, density.status) == (0, 0, 0, "undefined")
    for result in (norm, logdet, density):
        assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["v"] == 1


def test_a_tolerance_below_rounding_is_not_claimed(estimate):
    (result,) = estimate(TRIANGLE, "schatten:0.05", matrix="laplacian")
    assert result.status == "unconverged"
    assert "rounding" in result.reason
    assert holds(result, np.array([0.0, 3, 3]))


def test_histogram_bins_are_the_same_for_every_matrix_of_a_view(estimate):
    for view in ("normalized-laplacian", "normalized-adjacency", "laplacian", "adjacency"):
        graphs = TRIANGLE, [(0, 1, 1e9)]
        small, large = (estimate(graph, "density", matrix=view)[0] for graph in graphs)
        assert list(small.bins) == list(large.bins) == sorted(small.bins, key=float)
        assert [sum(large.bins.values()), sum(large.masses)] == pytest.approx([1, 1])


def test_exact_finds_the_log_det_of_a_badly_scaled_matrix():
    scale = np.array([1e-12, 1e12])
    matrix = np.array([[2.0, 1], [1, 2]]) * np.outer(scale, scale)
    (result,) = streamspec.estimate(matrix, "logdet", method="exact")
    assert result.value == pytest.approx(np.log(3))
    assert result.low <= np.log(3) <= result.high


def chain(size, above=-1.0, below=-1.0, corner=1e15):
    """A tridiagonal matrix with a penalty on its first row, as boundary conditions make."""
    matrix = 2 * np.eye(size) + above * np.eye(size, k=1) + below * np.eye(size, k=-1)
    matrix[0, 0] = corner
    return matrix


def test_one_huge_entry_does_not_hide_that_a_matrix_is_unsymmetric(estimate):
    (result,) = estimate(chain(50, above=-1.5, below=-0.5), "logdet")
    assert (result.status, result.reason) == ("undefined", "the matrix is not symmetric")


@pytest.mark.parametrize(
    ("source", "stat", "options", "truth"),
    [
        (chain(50), "logdet", {}, np.log(1e15 * 50)),
        ([(0, 1, 1e14), (1, 2, 1e14)], "logdet:1", {"matrix": "laplacian"}, np.log(3e28)),
    ],
)
def test_a_definite_matrix_beyond_precision_is_not_called_undefined(
    estimate, source, stat, options, truth
):
    (result,) = estimate(source, stat, **options)
    assert result.status in ("ok", "unconverged")
    assert (result.low or -np.inf) <= truth <= result.high


@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.parametrize("no_spool", [False, True])
def test_the_interval_covers_rounding_in_the_sum_of_updates(no_spool, every):
    updates = [(0, 0, 1e12), (0, 0, 0.1), (0, 0, -1e12)]
    options = {"matrix": "raw", "every": every, "until_end": True, "no_spool": no_spool}
    *_, result = streamspec.run(updates, "schatten:2", **options)
    assert 0.09 < result.low <= 0.1 <= result.high < 0.11


def test_basis_vectors_keep_their_digits_beside_a_dominant_first_row(estimate):
    matrix = np.eye(150)
    matrix[:4, :4] += 50
    (result,) = estimate(matrix, "schatten:3")
    assert result.low <= (201**3 + 149) ** (1 / 3) <= result.high


def test_exact_gives_the_trace_of_the_inverse_and_the_estrada_index():
    stats = ["trace-inverse:1", "estrada", "trace-inverse"]
    shifted, estrada, plain = streamspec.estimate(
        TRIANGLE, stats, matrix="laplacian", nodes=4, method="exact"
    )
    assert shifted.low <= 2.5 <= shifted.high < 2.5 + 1e-9
    assert estrada.value == pytest.approx(2 + 2 * np.exp(3))
    assert plain.status == "undefined"

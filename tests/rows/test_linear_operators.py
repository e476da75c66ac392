"""A SciPy LinearOperator as a source."""

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import streamspec
from benchmarks.truth import value_of
from streamspec import InputError, Tracker
from tests.rows.expected import STATS, assert_match, features

DIAGONAL = np.linspace(1, 9, 3000)


def assert_hold(found, values):
    for each in found:
        assert each.status == "ok", each
        assert each.low <= value_of(each.stat, values) <= each.high


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_a_symmetric_operator_needs_only_a_matvec_for_flat_vectors(precision):
    def scale_in_place(vector):
        vector *= DIAGONAL
        return vector.astype(precision)

    operator = LinearOperator((3000, 3000), scale_in_place, dtype=precision)
    assert_hold(streamspec.estimate(operator, STATS, method="lanczos", confidence=0.9999), DIAGONAL)


@pytest.mark.parametrize("method", ["exact", "lanczos"])
def test_a_rectangular_operator_has_singular_values_and_a_covariance(method):
    rows, options = features(300, 40, mean=3), {"method": method, "confidence": 0.9999}
    found = streamspec.estimate(aslinearoperator(rows), ["schatten:3", "effective-rank"], **options)
    assert_hold(found, np.linalg.svdvals(rows))
    found = streamspec.estimate(aslinearoperator(rows), STATS, matrix="covariance", **options)
    assert_match(found, rows, relative=0.02)


def test_an_indefinite_operator_has_no_logdet():
    operator = LinearOperator((3000, 3000), lambda vector: (DIAGONAL - 1.5) * vector, dtype=float)
    assert streamspec.estimate(operator, "logdet", method="lanczos")[0].status == "undefined"


def test_what_an_operator_cannot_do_is_refused():
    def of(function):
        return LinearOperator((50, 50), function, dtype=float)

    for operator, options, message in [
        (of(np.cumsum), {}, "rmatvec"),
        (of(np.tanh), {}, "not linear"),
        (of(lambda vector: vector * np.nan), {}, "not real and finite"),
        (of(np.flip), {"matrix": "laplacian"}, "takes --matrix raw"),
        (of(np.flip), {"method": "walk"}, "known only by its products"),
    ]:
        with pytest.raises(InputError, match=message):
            streamspec.estimate(operator, "schatten:4", **options)
    with Tracker() as tracker, pytest.raises(InputError, match="no entries"):
        tracker.update(of(np.flip))


def test_a_huge_entry_does_not_pass_the_symmetric_part_off_as_the_matrix():
    matrix = np.eye(60) + np.triu(np.random.default_rng(0).normal(size=(60, 60)), 1) / 10
    matrix[0, 0] = 1e15
    assert streamspec.estimate(aslinearoperator(matrix), "logdet")[0].status != "ok"
    (result,) = streamspec.estimate(aslinearoperator(np.diag(matrix.diagonal())), "logdet")
    assert_hold([result], matrix.diagonal())


def test_the_gram_matrix_of_a_tall_operator_takes_few_columns_at_a_time():
    height, width, widths = 1 << 17, 24, []

    def times(vectors):
        widths.append(vectors.shape[1])
        return np.pad(vectors, ((0, height - width), (0, 0)))

    def head(vectors):
        return vectors[:width]

    operator = LinearOperator((height, width), None, head, times, float, head)
    found = streamspec.estimate(operator, "schatten:4", matrix="gram", method="exact")
    assert_hold(found, np.ones(width))
    assert 8 * height * max(widths) <= 1 << 24

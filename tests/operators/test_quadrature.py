"""The bounds for one probe hold at every number of steps. No chance is involved."""

import numpy as np
import pytest
from scipy.linalg import eigh_tridiagonal, hessenberg
from scipy.stats import wasserstein_distance

from streamspec.contracts import Matrix
from streamspec_operators._krylov.quadrature import Quadrature
from streamspec_operators._lanczos.density import DensityEstimator
from streamspec_operators._lanczos.estimator import HIGH, LOW, bracket_from_zero
from streamspec_operators._lanczos.poles import LogdetEstimator
from streamspec_operators._lanczos.sums import SchattenEstimator
from streamspec_operators._spectrum import unit_of

SIZE = 150
SPECTRA = {
    "uniform": np.linspace(0.01, 1, SIZE),
    "geometric": np.logspace(-4, 0, SIZE),
    "outlier": np.r_[np.linspace(0.01, 0.1, SIZE - 1), 1],
    "indefinite": np.linspace(-0.7, 1, SIZE),
}
MASSES = np.random.default_rng(0).dirichlet(np.ones(SIZE))


def matrix_of(values):
    ids = np.arange(SIZE, dtype=np.uint64)
    bounds = values.min() - 0.5 * abs(values.min()), 1.3
    facts = {"view": "raw", "nnz": SIZE, "symmetric": True, "singular": False, "roundoff": 1}
    matrix = Matrix(rows=SIZE, cols=SIZE, bounds=bounds, row_ids=ids, col_ids=ids, **facts)
    assert unit_of(matrix) == 1
    return matrix


def coefficients(values):
    """By Householder reduction, independently of the recurrence."""
    bordered = np.diag(np.r_[0, values])
    bordered[0, 1:] = bordered[1:, 0] = np.sqrt(MASSES)
    jacobi = hessenberg(bordered)[1:, 1:]
    return np.diag(jacobi), np.abs(np.diag(jacobi, 1))


def answers(estimator, values):
    alpha, beta = coefficients(values)
    for steps in (2, 3, 4, 5, 8, 13, 30, 70):
        stacks = alpha[None, :steps].copy(), beta[None, :steps].copy()
        quadrature = Quadrature(*stacks, matrix_of(values).bounds, 1e-14, None)
        estimator.calibrate(quadrature)
        (row,) = estimator.observe(quadrature).rows
        yield estimator.answer(row, 0 * row, 0 * row)


def assert_brackets(estimator, values, truth):
    errors = []
    for answer, error in answers(estimator, values):
        assert answer.low <= truth <= answer.high
        errors.append(error)
    assert errors[-1] < 0.02


def test_the_gauss_rule_is_lapacks():
    alpha, beta = coefficients(SPECTRA["geometric"])
    rule = Quadrature(alpha[None, :60].copy(), beta[None, :60].copy(), (0, 1), 0, None).gauss
    nodes, vectors = eigh_tridiagonal(alpha[:60], beta[:59])
    np.testing.assert_allclose(rule.nodes[0], nodes, atol=1e-14)
    np.testing.assert_allclose(rule.weights[0], vectors[0] ** 2, atol=1e-11)


@pytest.mark.parametrize("p", [0.5, 1, 2, 3, 4, 6, 9.5, 20])
@pytest.mark.parametrize("name", SPECTRA)
def test_schatten_norms_are_bracketed(name, p):
    values = SPECTRA[name]
    truth = (SIZE * MASSES @ np.abs(values) ** p) ** (1 / p)
    assert_brackets(SchattenEstimator(matrix_of(values), p), values, truth)


def rounded_coefficients(values, steps, rng):
    """Of 16 recurrences whose products err by 10⁻¹⁴, so that they repeat converged eigenvalues.

    Their spectrum is ±values, as for Golub-Kahan steps on a matrix with these singular values.
    """
    current, behind, beta = np.tile(np.sqrt(MASSES), (16, 1)), 0, np.empty((16, steps))
    for j in range(steps):
        following = values * current * rng.normal(1, 1e-14, current.shape) - behind
        beta[:, j] = np.linalg.norm(following, axis=1)
        current, behind = following / beta[:, j, None], beta[:, j, None] * current
    return np.zeros_like(beta), beta


def test_repeated_ritz_values_do_not_close_the_bracket_of_the_squared_measure():
    values = np.r_[np.linspace(0, 0.02, SIZE - 3), 0.4, 0.5, 0.9]
    alpha, beta = rounded_coefficients(values, 80, np.random.default_rng(0))
    for steps in range(2, 81, 2):
        stacks = alpha[:, :steps].copy(), beta[:, :steps].copy()
        squared = Quadrature(*stacks, (-1, 1), 1e-13, SIZE).squared
        rows = bracket_from_zero(lambda t: np.sqrt(np.maximum(t, 0)), squared).rows
        assert np.all(rows[:, LOW] <= MASSES @ values)
        assert np.all(rows[:, HIGH] >= MASSES @ values)


@pytest.mark.parametrize("name", SPECTRA)
def test_log_dets_are_bracketed(name):
    values, shift = SPECTRA[name], 1.1 if name == "indefinite" else 0
    truth = SIZE * MASSES @ np.log(values + shift)
    assert_brackets(LogdetEstimator(matrix_of(values), shift), values, truth)


@pytest.mark.parametrize("name", SPECTRA)
def test_the_wasserstein_bound_holds(name):
    values = SPECTRA[name]
    for answer, _ in answers(DensityEstimator(matrix_of(values), 0.01), values):
        assert wasserstein_distance(answer.points, values, answer.masses, MASSES) <= answer.w1_bound
    assert answer.w1_bound < 0.03

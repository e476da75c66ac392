"""A sample that falls beyond a certain bound must not pass for a precise one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import streamspec
from streamspec.contracts import Matrix, Task
from streamspec_operators._krylov.quadrature import Quadrature
from streamspec_operators._lanczos.norms import StableRankEstimator
from streamspec_operators._lanczos.sums import EntropyEstimator
from streamspec_operators._powers import norm_answer
from streamspec_operators._statistics.definitions import Entropy

IDS = np.arange(100, dtype=np.uint64)
MATRIX = Matrix(
    view="raw", rows=100, cols=100, nnz=100, symmetric=True, bounds=(0, 1), singular=False,
    roundoff=1, row_ids=IDS, col_ids=IDS,
)  # fmt: skip


@pytest.mark.parametrize("seed", [2, 34])
def test_the_heat_trace_of_a_star_holds_where_the_first_probes_fall_short(seed):
    size = 140_000
    ends = np.zeros(size - 1, int), np.arange(1, size)
    half = sparse.coo_array((np.ones(size - 1), ends), shape=(size, size))
    (result,) = streamspec.estimate(
        half + half.T, "heat-trace:20", matrix="normalized-laplacian", seed=seed, threads=1
    )
    assert result.status == "ok"
    assert result.low <= 1 + (size - 2) * np.exp(-20) <= result.high


def test_a_stable_rank_below_one_keeps_its_margin():
    estimator = StableRankEstimator(MATRIX)
    estimator.observe(Quadrature(np.ones((8, 1)), np.zeros((8, 1)), (0, 1), 1e-15, None))
    margins = np.full(3, 0.002)
    answer, error = estimator.answer(np.full(3, 0.005), margins, margins)
    assert (answer.low, answer.high, error) == pytest.approx((1, 1.2, 0.1))


def test_an_entropy_above_the_most_keeps_its_margin():
    margins = np.r_[np.full(3, 0.1), np.zeros(4)]
    answer, error = EntropyEstimator(MATRIX, Entropy()).answer(
        np.r_[np.full(3, 0.5), 1, 1, 1, 0], margins, margins
    )
    assert (answer.low, answer.high) == pytest.approx((np.log(100) - 0.1, np.log(100)))
    assert error > 0.01


def test_a_sketch_of_a_power_that_came_out_negative_is_no_sign_of_zero():
    task = Task(
        stats=(), matrix=replace(MATRIX, has_rows=False), seed=0, tolerance=0.1, confidence=0.95,
        memory=1, max_passes=1, threads=1,
    )  # fmt: skip
    assert norm_answer(task, 4, mean=-5, below=4, above=4).status == "unconverged"

"""A seeded part of the calibration study: every method, on the small real matrices."""

import numpy as np
import pytest

from benchmarks.calibration import METHODS, Study
from benchmarks.calibration_cases import QUICK
from tests.reference import misses_allowed

SEEDS = 12


@pytest.fixture(scope="module")
def study(data, tmp_path_factory):
    return Study(data, tmp_path_factory.mktemp("calibration"), SEEDS)


@pytest.mark.parametrize("method", sorted(METHODS))
def test_intervals_hold_the_exact_values_as_often_as_they_claim(study, method):
    outcomes = list(study.of_method(method, QUICK))
    assert any(outcome.ok.any() for outcome in outcomes)
    held = np.concatenate([outcome.held for outcome in outcomes])
    assert np.sum(~held) <= misses_allowed(len(held))
    for outcome in outcomes:
        assert np.all(outcome.half_widths[outcome.ok] <= 1.2 * outcome.tolerance)

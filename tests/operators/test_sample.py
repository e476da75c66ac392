import numpy as np
import pytest
from scipy import stats

from streamspec_operators._sample import RISK_SPENT, Sample, sampling_quantile
from tests.reference import misses_allowed

TRIALS = 4000


@pytest.mark.parametrize("count", [8, 16, 32, 200])
@pytest.mark.parametrize("freedom", [1, 3, 1000])
def test_margins_cover_the_mean_of_skewed_draws(freedom, count):
    draws = np.random.default_rng(0).chisquare(freedom, size=(count, TRIALS))
    sample = Sample.of(draws[5:], Sample.of(draws[:5]))
    below, above = sample.margins(0.95)
    np.testing.assert_allclose(sample.mean, draws.mean(axis=0))
    missed = (freedom < sample.mean - below) | (freedom > sample.mean + above)
    assert missed.sum() <= misses_allowed(TRIALS)


@pytest.mark.parametrize("confidence", [0.01, 0.5, 0.9, 0.95, 0.99, 0.999999])
def test_the_quantile_is_students(confidence):
    level = 1 - RISK_SPENT * (1 - confidence) / 2
    for draws in (*range(2, 130), 10**6, np.inf):
        expected = stats.t.ppf(level, draws - 1)
        assert sampling_quantile(confidence, draws) == pytest.approx(expected, rel=2e-6)

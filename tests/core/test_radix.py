import numpy as np
import pytest

from streamspec._spool.radix import sorted_from_bit


@pytest.mark.parametrize("dtype", [np.int64, np.uint64])
@pytest.mark.parametrize("lowest", [0, 19, 32, 63])
@pytest.mark.parametrize(("count", "bits"), [(0, 64), (1, 64), (5000, 64), (5000, 40), (5000, 1)])
def test_it_is_a_stable_sort_by_the_high_bits(dtype, lowest, count, bits):
    words = np.random.default_rng(0).integers(0, 2**bits, count, np.uint64) | np.uint64(1 << 50)
    expected = words[np.argsort(words >> np.uint64(lowest), kind="stable")]
    np.testing.assert_array_equal(sorted_from_bit(words.view(dtype), lowest), expected.view(dtype))

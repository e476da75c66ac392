import math
import pickle

import numpy as np
import pytest
from scipy.stats import norm

from streamspec.contracts import Batch
from streamspec_operators._pieces.ams import AmsSketch
from streamspec_operators._pieces.cascaded import CascadedSampler, cascaded_norm
from streamspec_operators._pieces.count_sketch import CountSketch
from streamspec_operators._pieces.precision import PrecisionSampler
from tests.reference import FALSE_ALARM_RATE


def scattered(count, seed=0, rows=None):
    """Entries at 64-bit places, by row and then column."""
    rng = np.random.default_rng(seed)
    src, dst = rng.integers(2**64, size=(2, count), dtype=np.uint64)
    src = src[rng.integers(rows, size=count)] if rows else src
    return Batch(src, dst, rng.normal(size=count))[np.lexsort((dst, src))]


def scaled(batch, factor):
    return Batch(batch.src, batch.dst, batch.weight * factor)


def churned(entries, ghosts=2000, unit=1.0):
    """With many more entries that come and go, and cancel only up to rounding."""
    gone = scattered(ghosts, seed=99)
    updates = Batch.concatenate([entries, *(scaled(gone, x * unit) for x in (0.1, 0.2, -0.3))])
    return updates[np.random.default_rng(0).permutation(len(updates))]


def fed(fold, updates, parts=1):
    if parts == 1:
        fold.update(updates)
        return fold
    shares = [fold.spawn() for _ in range(parts)]
    for number, share in enumerate(shares):
        share.update(updates[number::parts])
        fold.merge(pickle.loads(pickle.dumps(share)))
    return fold


def assert_unbiased(draws, truth):
    error = np.std(draws, axis=0, ddof=1) / math.sqrt(len(draws))
    allowed = norm.isf(FALSE_ALARM_RATE / 2 / np.size(truth)) * error
    assert np.all(np.abs(np.mean(draws, axis=0) - truth) <= allowed + 1e-9)


def assert_same_entries(found, entries):
    np.testing.assert_array_equal(found.src, entries.src)
    np.testing.assert_array_equal(found.dst, entries.dst)
    np.testing.assert_allclose(found.weight, entries.weight, rtol=1e-8)


@pytest.mark.parametrize("unit", [1, 1e200, 1e-200])
@pytest.mark.parametrize("count", [0, 1, 500])
def test_a_count_sketch_recovers_what_is_left_after_deletions(count, unit):
    entries = scaled(scattered(count), unit)
    sketch = fed(CountSketch(500), churned(entries, unit=unit), parts=3)
    for found in (sketch.result(), sketch.result()):
        assert_same_entries(found.entries, entries)
        assert found.residual <= 1e-9 * unit


def test_a_count_sketch_recovers_the_extreme_ids():
    ids = np.array([0, 1, 2**16 - 1, 2**16, 2**63, 2**64 - 1], np.uint64)
    entries = Batch(np.repeat(ids, 6), np.tile(ids, 6), np.ones(36))
    assert_same_entries(fed(CountSketch(36), entries).result().entries, entries)


def test_an_overfull_count_sketch_says_how_much_is_missing_and_invents_nothing():
    entries = scattered(3000)
    found = fed(CountSketch(500), entries).result()
    assert np.isin(found.entries.dst, entries.dst).all()
    assert 0.5 < found.residual / np.linalg.norm(entries.weight) < 2


def test_a_count_sketch_admits_that_huge_deleted_weights_may_hide_an_entry():
    found = fed(CountSketch(10), churned(scattered(1), unit=1e20)).result()
    assert not found.is_within(1e-5)


def test_the_estimates_of_an_overfull_count_sketch_are_unbiased():
    entries = scattered(2000)
    sketches = (fed(CountSketch(20, seed=seed), entries) for seed in range(500))
    draws = [sketch.estimate(entries.src[:5], entries.dst[:5]) for sketch in sketches]
    assert_unbiased(draws, entries.weight[:5])


def test_ams_is_unbiased_with_the_stated_variance():
    entries = scattered(200)
    updates, truth = churned(entries, 100), entries.weight @ entries.weight
    draws = np.array([fed(AmsSketch(16, seed=s), updates).result()[0] ** 2 for s in range(2000)])
    assert_unbiased(draws, truth)
    assert_unbiased((draws - truth) ** 2, 2 / 16 * (truth**2 - np.sum(entries.weight**4)))


def test_ams_of_weights_that_all_cancel_is_zero():
    assert fed(AmsSketch(64), churned(scattered(0)), parts=2).result() == (0, 0)


def test_a_precision_sampler_draws_an_entry_in_proportion_to_its_square():
    entries = scattered(300)
    entries.weight[:2] = 12, -8
    updates, hits = churned(entries, 50), []
    for seed in range(400):
        sample, _ = fed(PrecisionSampler(1, entries=300, seed=seed), updates).result()
        hits.append(sample.dst[0] == entries.dst[:2])
    # The chance that w/u is the largest, for independent uniform u.
    squares, u = entries.weight**2, (np.arange(4000) + 0.5) / 4000
    others = [np.delete(squares, i) / squares[i] for i in range(2)]
    assert_unbiased(hits, [np.maximum(1 - np.outer(u, x), 0).prod(1).mean() for x in others])


def test_a_precision_sample_estimates_sums_within_its_error():
    entries, draws = scattered(2000), []
    for seed in range(30):
        sample, chances = fed(PrecisionSampler(20, entries=2000, seed=seed), entries).result()
        assert len(sample) == 20
        assert np.isin(sample.dst, entries.dst).all()
        draws.append(np.sum(sample.weight**2 / chances))
    assert_unbiased(draws, entries.weight @ entries.weight)


@pytest.mark.parametrize("count", [0, 5])
def test_a_precision_sampler_takes_all_of_a_small_matrix(count):
    entries = scattered(count)
    sample, chances = fed(PrecisionSampler(8, entries=8), churned(entries), parts=2).result()
    assert_same_entries(sample[np.argsort(sample.src)], entries)
    assert (chances == 1).all()


def cascaded(updates, buckets, size, rows, seed, power=4, parts=1):
    first = fed(CascadedSampler(buckets, power=power, seed=seed), updates, parts).result()
    return fed(first.draw(size, rows=rows, capacity=1000), updates, parts).result()


@pytest.mark.parametrize(("buckets", "power"), [(2, 4), (8, 2), (16, 4), (200, 6)])
def test_cascaded_probabilities_are_exact_with_any_number_of_buckets(buckets, power):
    entries = scattered(120, rows=40)
    entries.weight[:6] *= 3
    ids, owners = np.unique(entries.src, return_inverse=True)
    draws, powers = np.zeros((1000, len(ids))), []
    for seed, draw in enumerate(draws):
        sample = cascaded(entries, buckets, 12, len(ids), seed, power)
        draw[np.searchsorted(ids, sample.rows.ids)] = 1 / sample.probabilities
        powers.append(cascaded_norm(sample, power)[0] ** power)
    # A row that is nearly certain may never be missed, and then shows no variance.
    assert_unbiased(draws[:, (draws == 0).sum(0) > 30], np.ones(np.sum((draws == 0).sum(0) > 30)))
    assert_unbiased(np.sum(draws, axis=1), len(ids))
    assert_unbiased(powers, np.sum(np.bincount(owners, entries.weight**2) ** (power / 2)))


@pytest.mark.parametrize("unit", [1, 1e200, 1e-200])
def test_a_cascaded_sampler_finds_one_heavy_row_among_many(unit):
    entries = scattered(20_000)
    entries.weight[7] = 30
    buckets = CascadedSampler.buckets_for(20_000, 4, 0.1)
    sample = cascaded(churned(scaled(entries, unit), unit=unit), buckets, 40, 20_000, 0, parts=2)
    assert buckets < 20_000 / 5
    assert sample.probabilities[sample.rows.ids == entries.src[7]] == [1]
    value, error = cascaded_norm(sample, 4)
    truth = np.sum(entries.weight**4) ** (1 / 4)
    assert abs(value / unit - truth) <= norm.isf(FALSE_ALARM_RATE / 2) * error / unit


def test_a_cascaded_sample_that_overflows_is_none():
    assert cascaded(scattered(5000), 50, 4000, 5000, 0) is None


@pytest.mark.parametrize(
    ("one", "other", "what"),
    [
        (CountSketch(5), CountSketch(6), "capacity 5"),
        (AmsSketch(5), AmsSketch(5, seed=1), "seed 0"),
        (PrecisionSampler(1, entries=9), PrecisionSampler(1, entries=10), "entries 9"),
        (CascadedSampler(4, power=4), CascadedSampler(4, power=6), "power 4"),
    ],
)
def test_a_merge_of_unlike_pieces_says_what_differs(one, other, what):
    with pytest.raises(ValueError, match=what):
        one.merge(other)

import math
import pickle
from collections import defaultdict

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import chisquare, norm

import streamspec
from streamspec.contracts import Batch
from streamspec_operators._pieces import row_sampler
from streamspec_operators._pieces.row_sampler import RowSampler
from streamspec_operators._pieces.rows import Rows
from streamspec_operators._walks.algorithm import advance
from streamspec_operators._walks.paths import Walks
from streamspec_operators._walks.seed_pass import Scaling
from streamspec_operators._walks.walk_pass import scan_rows
from tests.operators.sketching import LIGHT_BLOCKS, beside_light_blocks
from tests.reference import (
    FALSE_ALARM_RATE,
    ScriptedSource,
    assert_same_answers,
    holds,
    misses_allowed,
    random_updates,
    spectrum,
)

# All have tied row norms and negative entries.
WIDE = np.array([[1, -1, 0, 2, 0], [0, 2, 1, -1, 0], [1, 0, 0, 0, -1], [-1, 1, 0, 0, 2.0]])
TALL = np.array([[1, 2], [2, -1], [-2, 1], [1, 1.0]])
SYMMETRIC = np.array([[2, -1, 0, 1], [-1, 2, 1, 0], [0, 1, 0, 2], [1, 0, 2, -1.0]])


def batch_of(dense):
    src, dst = np.nonzero(dense)
    return Batch(src.astype(np.uint64), dst.astype(np.uint64), dense[src, dst])


def one_pass(passes, dense):
    """Each row goes to its own pickled copy of the fold, and the copies are merged."""
    fold, batch = next(passes), batch_of(dense)
    twins = [pickle.loads(pickle.dumps(fold.spawn())) for _ in dense]
    for row, twin in enumerate(twins):
        twin.update(batch[batch.src == row])
        fold.merge(twin)
    with pytest.raises(StopIteration) as stop:
        passes.send(fold.result())
    return stop.value.value


def hop_chances(dense, seed, odd):
    squares = (dense**2).sum(1)
    sizes = np.abs(dense @ dense.T)
    if odd:
        sizes += odd * np.float32(math.sqrt(squares[seed])) * np.abs(dense)
    sizes *= np.sqrt(squares)
    sizes *= [(square, row) <= (squares[seed], seed) for row, square in enumerate(squares)]
    return sizes / np.maximum(sizes.sum(1, keepdims=True), 1e-300)


@pytest.mark.parametrize("dense", [WIDE, TALL, SYMMETRIC], ids=["wide", "tall", "symmetric"])
def test_the_expectation_over_every_pair_of_paths_is_the_trace(dense):
    """Enough walks are made for every pair of paths to occur. Each counts once, by its chance."""
    odd, count, expectation = dense is SYMMETRIC, 40_000, defaultdict(float)
    for seed in range(len(dense)):
        rows = Rows.of(batch_of(dense)).take(np.array([seed]))
        walks = Walks(rows, np.array([count]), Scaling(1.0), np.uint64(seed), 100, odd=odd)
        ends, chances, paths = np.full((count, 2), seed), np.ones(count), np.zeros(count, int)
        for step in (1, 2):
            shares = one_pass(advance(walks, scan_rows), dense)
            new_ends = walks.rows.ids[walks.paths.ends].astype(int).reshape(-1, 2)
            chances *= hop_chances(dense, seed, odd / (2 * step))[ends, new_ends].prod(1)
            ends, paths = new_ends, 16 * paths + new_ends @ [4, 1]
            _, first, seen = np.unique(paths, return_index=True, return_counts=True)
            assert chances[first].sum() == pytest.approx(1, rel=1e-6)
            if len(first) > 1 and step == 1:
                expected = count * chances[first] / chances[first].sum()
                assert chisquare(seen, expected).pvalue > FALSE_ALARM_RATE / 12
            for p, values in shares.items():
                expectation[p] += chances[first] @ values[first]
    assert sorted(expectation) == list(range(3, 11) if odd else range(4, 11, 2))
    for p, value in expectation.items():
        assert value == pytest.approx((spectrum(dense) ** p).sum(), rel=1e-7 if odd else 1e-12)


@pytest.mark.parametrize("limits", [{"size": 2}, {"size": 4, "max_entries": 6}])
def test_a_sampled_row_weighs_one_in_expectation(limits, monkeypatch):
    """Given the other hashes, a row is taken on an interval of its own as long as its chance."""

    def chance(row, uniforms):
        monkeypatch.setattr(row_sampler, "uniforms", lambda key, ids: uniforms[ids])
        sampler = RowSampler(**limits, power=4)
        sampler.update(batch_of(WIDE))
        sample = sampler.result()
        return sample.probabilities[sample.rows.ids == row].sum()

    for uniforms in np.random.default_rng(0).random((10, 4)):
        for row in range(4):
            at = lambda u: chance(row, np.where(np.arange(4) == row, u, uniforms))  # noqa: B023, E731
            stated = at(1e-9)
            assert at(stated * (1 - 1e-9)) == stated > 0
            assert stated == 1 or at(stated * (1 + 1e-9)) == 0


def test_the_sampler_estimates_a_total_without_bias():
    dense = np.random.default_rng(0).normal(size=(40, 3))
    totals = []
    for seed in range(1000):
        sampler = RowSampler(10, seed=seed)
        sampler.update(batch_of(dense))
        totals.append((1 / sampler.result().probabilities).sum())
    error = np.std(totals) / math.sqrt(len(totals))
    assert abs(np.mean(totals) - 40) < norm.isf(FALSE_ALARM_RATE / 2) * error


def test_merged_samplers_hold_the_sample_of_the_whole():
    batch = batch_of(np.random.default_rng(1).integers(-1, 2, (300, 6)).astype(float))
    whole, merged = (RowSampler(20, max_entries=70) for _ in range(2))
    whole.update(batch)
    for part, twin in enumerate([merged.spawn() for _ in range(3)]):
        twin.update(batch[batch.src % 3 == part])
        merged.merge(twin)
    np.testing.assert_equal(vars(merged.result().rows), vars(whole.result().rows))
    np.testing.assert_equal(merged.result().probabilities, whole.result().probabilities)
    with pytest.raises(ValueError, match="seed 0 and 1"):
        whole.merge(RowSampler(20, seed=1))


def walk(source, *powers, **options):
    stats = [f"schatten:{p}" for p in powers]
    return streamspec.estimate(source, stats=stats, method="walk", **options)


@pytest.mark.parametrize("p", [2, 3, 4, 5, 6, 7, 8, 10, 12])
def test_the_passes_are_those_of_the_paper(p):
    dense = SYMMETRIC + 5 * np.eye(4)
    (estimate,) = walk(dense, p, confidence=0.9999, tolerance=0.02)
    assert (estimate.status, estimate.passes) == ("ok", (p + 1) // 4 + 1)
    assert holds(estimate, spectrum(dense))


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_weights_only_scale_the_answer(scale):
    (plain,), (scaled,) = walk(WIDE, 6), walk(WIDE * scale, 6)
    assert scaled.value / scale == pytest.approx(plain.value, rel=1e-9)


def test_an_empty_matrix_has_the_norm_zero():
    assert [(e.status, e.high) for e in walk(sp.csr_array((3, 3)), 2, 6)] == [("ok", 0)] * 2


def test_an_odd_power_of_an_indefinite_matrix_is_only_a_lower_bound():
    (estimate,) = walk(SYMMETRIC, 5)
    assert (estimate.status, estimate.high) == ("unconverged", None)
    assert "semidefinite" in estimate.reason


def test_the_answer_does_not_depend_on_order_or_batching():
    updates = random_updates(0, 1500, 4000)
    sources = ScriptedSource(updates), ScriptedSource(updates[::-1], chunk=77, partitions=3)
    assert_same_answers(*(walk(source, 5, 6, 8, tolerance=0.05) for source in sources))


def star_among_pairs(leaves, pairs, symmetric):
    """Its largest singular value is √leaves, and the pairs hold nearly all the rows."""
    src = np.append(np.arange(1, leaves + 1), leaves + 1 + 2 * np.arange(pairs))
    dst = np.append(np.zeros(leaves, int), src[leaves:] + 1)
    half = sp.csr_array((np.ones(len(src)), (src, dst)), shape=(src[-1] + 2,) * 2)
    values = np.append(math.sqrt(leaves), np.ones(pairs))
    return (half + half.T, np.tile(values, 2)) if symmetric else (half, values)


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_hub_whose_rows_get_no_seed_is_found(symmetric):
    matrix, values = star_among_pairs(40, 40_000, symmetric)
    runs = [walk(matrix, 8, tolerance=0.03, seed=seed)[0] for seed in range(12)]
    assert all(e.status == "ok" for e in runs)
    assert sum(not holds(e, values) for e in runs) <= misses_allowed(len(runs))
    for seed in range(6):
        (hurried,) = walk(matrix, 8, tolerance=0.03, max_passes=3, seed=seed)
        assert hurried.status == "unconverged"


def test_a_high_power_finds_the_paths_that_stay_at_a_hub():
    rng, n = np.random.default_rng(0), 600
    spokes = sp.csr_array((np.ones(n - 1), (np.zeros(n - 1), np.arange(1, n))), (n, n))
    second = sp.csr_array((np.ones(n // 2), (np.ones(n // 2), np.arange(n // 2, n))), (n, n))
    half = spokes + second + sp.random_array((n, n), density=1 / n, random_state=rng).sign()
    values = spectrum((half + half.T).toarray())
    runs = [walk(half + half.T, 20, tolerance=0.03, max_passes=6, seed=s)[0] for s in range(12)]
    assert all(e.status == "ok" for e in runs)
    assert sum(not holds(e, values) for e in runs) <= misses_allowed(len(runs))


@pytest.mark.parametrize("blocks", LIGHT_BLOCKS)
def test_a_dense_block_of_light_entries_is_found(blocks):
    matrix, values = beside_light_blocks(*blocks)
    runs = [walk(matrix, 6, tolerance=0.03, seed=seed)[0] for seed in range(4)]
    assert all(e.status == "ok" for e in runs)
    assert sum(not holds(e, values) for e in runs) <= misses_allowed(len(runs))
    (hurried,) = walk(matrix, 6, tolerance=0.03, max_passes=2)
    assert (hurried.status, hurried.high) == ("unconverged", None)


def test_intervals_hold_the_truth_within_a_small_memory():
    rng = np.random.default_rng(0)
    matrix = sp.random_array(
        (1200, 900), density=0.004, random_state=rng, data_sampler=rng.standard_normal
    )
    values = spectrum(matrix.toarray())
    runs = [walk(matrix, 6, tolerance=0.03, memory="4MB", seed=seed)[0] for seed in range(60)]
    assert all(e.status == "ok" and e.state_bytes < 4e6 for e in runs)
    assert sum(not holds(e, values) for e in runs) <= misses_allowed(len(runs))


def test_intervals_hold_the_truth_on_the_internet_graph(data):
    ends = np.loadtxt(data / "graphs" / "as20000102.txt", dtype=np.int32)
    half = sp.csr_array((np.ones(len(ends)), tuple(ends.T)))
    matrix = (half + half.T).sign()
    runs = [walk(matrix, 6, tolerance=0.03, seed=seed)[0] for seed in range(12)]
    assert sum(not e.low <= 50.20823314 <= e.high for e in runs) <= misses_allowed(len(runs))

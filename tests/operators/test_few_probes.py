"""The few-probe path of `lanczos`: its margins, its refusals, and what it must not depend on."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander
from scipy.stats import binom, wasserstein_distance

import streamspec
from benchmarks import calibration_large as large
from streamspec_operators._damped_series import distance_by_moments
from streamspec_operators._krylov import local
from streamspec_operators._krylov.quadrature import Quadrature
from streamspec_operators._lanczos import operator
from streamspec_operators._lanczos.margins import _spread, margin_of_distance, margin_of_mean
from streamspec_operators._lanczos.operand import LowTraces
from streamspec_operators._statistics.change.profile import GRAIN, Profile
from tests.reference import ScriptedSource, assert_same_answers, holds

NORMALIZED = "normalized-laplacian"
LANCZOS = {"method": "lanczos", "threads": 1}


@pytest.fixture
def slow_folds(monkeypatch):
    """The wide products and the passes for traces that were asked for."""
    made = []
    for kind in local.BlockProduct, LowTraces:

        def noted(self, *arguments, make=kind.__init__):
            made.append(type(self))
            make(self, *arguments)

        monkeypatch.setattr(kind, "__init__", noted)
    return made


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_a_narrow_block_is_numpys_with_the_same_sums_on_any_threads(precision):
    y, x = np.random.default_rng(0).normal(size=(2, 300_001, 3)).astype(precision)
    ids, factors, found = np.arange(len(x), dtype=np.uint64), np.array([0.5, -2, 3]), []
    for threads in 1, 3:
        with ThreadPoolExecutor(threads) as pool:
            block = local.NarrowBlock(ids, 3, precision, pool, threads)
            block.array[:], (other := block.zeros()).array[:] = y, x
            found.append([block.dots(other), block.axpy(factors, other)])
            block.scale(factors)
    np.testing.assert_array_equal(*found)
    moved = y + factors * x
    np.testing.assert_allclose(found[0], [(y.astype(float) * x).sum(0), (moved**2).sum(0)], 1e-10)
    np.testing.assert_allclose(block.array, moved * factors, 4 * block.epsilon, 40 * block.epsilon)


@pytest.mark.parametrize("pairs", [1, 5, 100, 5000])
def test_the_margin_of_a_sum_holds_where_the_probe_misses_eigenvalues(pairs):
    """Each block [[½, ½], [½, ½]] shows a probe its eigenvalue 1 twice, or not at all."""
    size, risk = 10_000, 0.05
    shown = 2 * np.random.default_rng(0).binomial(pairs, 0.5, 2000) / size
    margins = [margin_of_mean(np.sqrt(mass * (1 - mass)), 1, size, risk) for mass in shown]
    assert np.mean(np.abs(shown - pairs / size) > margins) <= risk
    assert max(margins) < 12 * np.sqrt(pairs) / size + 100 / size


@pytest.mark.parametrize("risk", [0.3, 0.05, 0.001])
@pytest.mark.parametrize("pairs", [1, 5, 100, 5000])
def test_the_margin_of_a_distance_holds_on_two_spikes(pairs, risk):
    """The blocks are as above, and the probability of a miss is summed exactly."""
    size, twice = 10_000, np.arange(pairs + 1)
    shown = 2 * twice / size
    margins = [margin_of_distance(np.sqrt(mass * (1 - mass)), 1, size, risk) for mass in shown]
    assert binom.pmf(twice, pairs, 0.5) @ (np.abs(shown - pairs / size) > margins) <= risk


@pytest.mark.parametrize("steps", [2, 12, 40])
def test_moments_bound_the_distance_to_any_measure_that_has_them(steps):
    random, even = np.random.default_rng(0), np.cos(np.pi * (np.arange(4000) + 0.5) / 4000)
    for count in 1, 2, 5, 200:
        atoms, masses = random.uniform(-1, 1, count), random.dirichlet(np.ones(count))
        atoms[0] = random.choice([atoms[0], 1.0])
        moments = masses @ chebvander(atoms, 2 * steps)
        for points in atoms, (atoms + 0.01).clip(max=1), even:
            own = masses if len(points) == count else np.full(len(points), 1 / len(points))
            true = wasserstein_distance(atoms, points, masses, own)
            assert true <= distance_by_moments(moments, points, own)
    # A Gauss rule has the moments of the measure that it is made for, and nearly meets the bound.
    gauss = np.cos(np.pi * (np.arange(steps + 1) + 0.5) / (steps + 1))
    bound = distance_by_moments(np.eye(2 * steps + 1)[0], even, np.full(4000, 1 / 4000))
    assert 0.4 * bound <= wasserstein_distance(gauss, even) <= bound


def test_the_range_of_a_small_power_reaches_down_to_its_cusp():
    for low, high in np.random.default_rng(0).uniform((-1, 1), (0, 2), (100, 2)):
        rules = Quadrature(np.full((1, 2), 0.5), np.full((1, 2), 0.2), (low, high), 1e-14, None)
        assert _spread(lambda x: np.abs(x) ** 0.02, 0.0, rules)[0] >= high**0.02


@pytest.mark.parametrize(
    ("draw", "view", "stats"),
    [
        (large.grid, NORMALIZED, None),
        (large.hypercubes, NORMALIZED, None),
        (lambda rng: large.hubs(rng, view=NORMALIZED), NORMALIZED, None),
        (lambda rng: large.blocks(rng, symmetric=False), "raw", ["density"]),
    ],
)
def test_large_matrices_take_narrow_products_and_no_other_pass(slow_folds, draw, view, stats):
    member = draw(np.random.default_rng(3))
    found = streamspec.estimate(member.matrix, stats, matrix=view, tolerance=0.03, **LANCZOS)
    assert not slow_folds
    assert all(each.status == "ok" and holds(each, member.spectrum) for each in found)
    assert found[-1].w1_bound <= 0.03 * np.ptp(member.spectrum)


def test_a_fine_logdet_takes_a_few_passes_of_one_probe(slow_folds):
    member = large.grid(np.random.default_rng(4))
    (found,) = streamspec.estimate(member.matrix, "logdet:1", matrix=NORMALIZED, tolerance=0.002)
    assert (found.status, found.method, slow_folds) == ("ok", "lanczos", [])
    assert found.passes <= 4
    assert holds(found, member.spectrum)


@pytest.mark.parametrize("seed", range(3))
def test_one_eigenvalue_that_carries_the_sum_is_left_to_the_rounds(monkeypatch, seed):
    member, options = large.spike(np.random.default_rng(3), 50.0), {"tolerance": 0.2, "seed": seed}
    options["confidence"] = 0.999
    (tried,) = streamspec.estimate(member.matrix, "schatten:4", **options, **LANCZOS)
    monkeypatch.setattr(operator, "worth_trying", lambda margin, task: False)
    (untried,) = streamspec.estimate(member.matrix, "schatten:4", **options, **LANCZOS)
    assert (tried.value, tried.low, tried.high) == (untried.value, untried.low, untried.high)
    assert tried.passes <= untried.passes + 2
    assert holds(tried, member.spectrum)


def test_answers_do_not_depend_on_threads_batches_partitions_or_the_spool(slow_folds):
    edges = large.grid(np.random.default_rng(3)).matrix
    updates = list(zip(edges.row.tolist(), edges.col.tolist(), itertools.repeat(1.0)))
    options = {"matrix": NORMALIZED, "tolerance": 0.05}
    first = streamspec.estimate(edges, threads=1, **options)
    for source in edges, ScriptedSource(updates, chunk=7001, partitions=3):
        other = streamspec.estimate(source, threads=3, **options)
        assert_same_answers(first, other, rel=0)
        assert (first[2].points, first[2].masses) == (other[2].points, other[2].masses)
    replayed = streamspec.estimate(edges, no_spool=True, **options)
    np.testing.assert_allclose(
        *([(e.value, e.low, e.high) for e in run] for run in (first, replayed)), rtol=1e-4
    )
    assert not slow_folds


def test_change_has_enough_probes_and_knows_their_noise(slow_folds):
    """Two seeds differ as much as `change` expects: about 1 / √(2 · probes) in a count's root."""
    edges = large.grid(np.random.default_rng(3)).matrix
    options = {"matrix": NORMALIZED, "tolerance": 0.05}
    one, other = (
        streamspec.estimate(edges, ["density", "change"], seed=seed, **options)[0]
        for seed in (0, 1)
    )
    assert (one.method, slow_folds) == ("lanczos", [])
    profile = Profile.of(one)
    assert profile.noise == pytest.approx(8**-0.5)
    # A bump's weights are under 1, so it has less noise than a count. This is over 4 deviations.
    assert GRAIN * np.abs(profile.move_to(other).under).max() <= 4 * np.sqrt(2) * profile.noise
    assert one.points != streamspec.estimate(edges, "density", **options)[0].points

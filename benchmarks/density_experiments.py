"""The experiments of Krishnan 2022, section 4.6, and then the methods as they run by default.

As there, an estimate takes five probes (one on the hypercube), the spectrum is known to lie in
[-1, 1], and each figure is the median Wasserstein-1 error of ten trials.
"""

import argparse
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.polynomial.chebyshev import chebvander

import streamspec
from benchmarks.density_matrices import cases, communities
from benchmarks.walk_experiments import table
from streamspec._plugins import operators
from streamspec.contracts import RowSums
from streamspec_operators._chebyshev.chains import Chains, RowNorms
from streamspec_operators._chebyshev.matching import match_moments
from streamspec_operators._chebyshev.sampled import MARGIN
from streamspec_operators._damped_series import grid_points, kernel_polynomial
from streamspec_operators._krylov.blocks import LANES, whole_lanes
from streamspec_operators._krylov.local import LocalBlock
from streamspec_operators._krylov.quadrature import Quadrature
from streamspec_operators._krylov.recurrence import Operand, Recurrence
from streamspec_operators._lanczos.density import DensityEstimator
from streamspec_operators._spectrum import unit_of

TRIALS = 10
PASSES = [2, 3, 4, 6, 8, 12, 16, 20, 26, 36, 52]
FRACTIONS = [0.02, 0.05, 0.1, 0.15, 0.2, 0.4, 0.8, 1.0]
SAMPLED_PASSES = 16
FITS = {"kpm": kernel_polynomial, "moment-matching": match_moments}
GRAPHS = 3


def allocate(ids, width, precision):
    return LocalBlock(ids, width, precision, ThreadPoolExecutor(1))


def error_of(case, points, masses):
    """The nodes without an edge add their zeros."""
    live = len(case.matrix.row_ids) / case.matrix.rows
    return case.error(np.append(points, 0), np.append(live * masses / masses.sum(), 1 - live))


def fit_errors(case, moments, half=1.0):
    for name, fit in FITS.items():
        masses = fit(moments)
        yield name, error_of(case, np.clip(half * grid_points(len(masses)), -1, 1), masses)


def by_passes(case):
    """For each method, the errors by passes and trial."""
    probes = allocate(case.matrix.row_ids, whole_lanes(TRIALS * case.probes), np.float64)
    probes.fill_signs(0, 0)
    recurrence = Recurrence(Operand(case.matrix), probes)
    for _ in range(PASSES[-1]):
        case.drive(recurrence.step())
    errors = defaultdict(list)
    for passes in PASSES:
        for trial in range(TRIALS):
            own = np.s_[trial * case.probes : (trial + 1) * case.probes, :passes]
            alpha, beta = recurrence.alpha[own].copy(), recurrence.beta[own].copy()
            quadrature = Quadrature(alpha, beta, (-1.0, 1.0), 1e-13, None)
            gauss = quadrature.gauss
            errors["Gauss rule"].append(error_of(case, gauss.nodes.ravel(), gauss.weights.ravel()))
            (density := DensityEstimator(case.matrix, 1e-3)).calibrate(quadrature)
            mean = density.observe(quadrature).rows.mean(axis=0)
            answer, _ = density.answer(mean, 0 * mean, 0 * mean)
            errors["lanczos"].append(case.error(answer.points, answer.masses))
            moments = quadrature.chebyshev_moments(0, 1, 2 * passes).mean(axis=0)
            for name, error in fit_errors(case, moments):
                errors[name].append(error)
    return {name: np.reshape(found, (-1, TRIALS)) for name, found in errors.items()}


def by_fraction(case):
    sums = case.serve(RowSums(case.matrix.row_ids, unit_of(case.matrix)))
    rows, errors = RowNorms(sums, case.matrix), defaultdict(list)
    for fraction in FRACTIONS:
        probabilities = rows.probabilities(rows.rate_for(fraction))
        for seed in range(TRIALS):
            chains = Chains(case.matrix, allocate, rows.diagonal, 0, MARGIN, LANES, seed)
            for _ in range(SAMPLED_PASSES):
                case.drive(chains.step(probabilities))
            moments = chains.rows[: case.probes].mean(axis=0)
            # No moment of a distribution exceeds 1, and a chain that diverged would be far beyond.
            for name, error in fit_errors(case, np.clip(moments, -1, 1), MARGIN):
                errors[name].append(error)
    return {name: np.reshape(found, (-1, TRIALS)) for name, found in errors.items()}


def without_sampling_error(case):
    """How many times kpm's error is that of moment matching, given 52 true moments."""
    moments = chebvander(case.spectrum, 52).mean(axis=0)
    found = [fit(moments) for fit in FITS.values()]
    blurred, matched = (case.error(grid_points(len(masses)), masses) for masses in found)
    return f"{blurred / matched:.1f}"


def by_default(case, method, seeds=3):
    runs = []
    for seed in range(seeds):
        started = time.process_time()
        answers, passes = case.drive(operators()[method]().run(case.task(seed)))
        [answer], seconds = answers.values(), time.process_time() - started
        error = case.error(answer.points, answer.masses)
        assert error <= answer.w1_bound
        runs.append((passes, error, seconds, answer.status != "ok"))
    passes, error, seconds, unconverged = np.median(runs, axis=0)
    return f"{passes:.0f}, {error:.4f}, {seconds:.2f} s{' (unconverged)' * bool(unconverged)}"


def total_read(nodes, tolerance):
    """What `sampled-matvec` reads after the pass that builds its index."""
    options = {"matrix": "normalized-adjacency", "method": "sampled-matvec", "tolerance": tolerance}
    (found,) = streamspec.estimate(communities(nodes), "density", **options)
    return f"{found.fraction_read * (found.passes - 1):.0%}, {found.status}"


def draw(axes, title, label, steps, errors):
    for name, found in errors.items():
        low, median, high = np.percentile(found, [25, 50, 75], axis=1)
        axes.plot(steps, median, label=name)
        axes.fill_between(steps, low, high, alpha=0.2)
    axes.set_title(title, fontsize="medium")
    axes.set(xlabel=label, xscale="log", yscale="log")
    axes.set_xticks(steps[::2], map(str, steps[::2]))
    axes.set_xticks([], minor=True)


def medians(case, errors):
    return {
        f"{case}, {name}": [f"{error:.4f}" for error in np.median(found, axis=1)]
        for name, found in errors.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with Erdos992.mtx")
    parser.add_argument("--figures", type=Path, default=Path("docs/figures"))
    arguments = parser.parse_args()
    figures = {name: Figure((11, 3), layout="constrained") for name in ("passes", "fraction")}
    left, right = figures["passes"].subplots(1, 5), figures["fraction"].subplots(1, GRAPHS)
    methods, exact, sampled, ratios, defaults = ["lanczos", *FITS], {}, {}, {}, {}
    for number, (name, build) in enumerate(cases(arguments.data).items()):
        case = build()
        draw(left[number], name, "passes", PASSES, errors := by_passes(case))
        exact |= medians(name, errors)
        if number < GRAPHS:
            draw(right[number], name, "fraction read", FRACTIONS, errors := by_fraction(case))
            sampled |= medians(name, errors)
        ratios[name] = [without_sampling_error(case)]
        defaults[name] = [by_default(case, method) for method in methods]

    table("Error by passes", ["Passes", *PASSES], exact)
    table(f"Error by the fraction read, {SAMPLED_PASSES} passes", ["Read", *FRACTIONS], sampled)
    table("With true moments", ["Matrix", "kpm's error over moment matching's"], ratios)
    table("At the default tolerance: passes, error, CPU time", ["Matrix", *methods], defaults)
    totals = {n: [total_read(n, tolerance) for tolerance in (0.2, 0.1)] for n in (1000, 2500)}
    table("Entries read in all, by tolerance", ["Nodes", 0.2, 0.1], totals)
    for name, figure in figures.items():
        figure.axes[0].set_ylabel("Wasserstein-1 error")
        entries = figure.axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside lower center", ncols=4)
        figure.savefig(arguments.figures / f"density-{name}.png", dpi=100)


if __name__ == "__main__":
    main()

"""Moment matching on products that read only a sample of the rows."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from streamspec.contracts import Answer, Cost, Operator, Passes, RowSums, Stat, Task
from streamspec_operators._chebyshev.chains import Chains, RowNorms
from streamspec_operators._chebyshev.density import (
    MOST_DEGREE,
    ChebyshevMoments,
    FittedDensity,
    fitted,
)
from streamspec_operators._chebyshev.matching import match_moments
from streamspec_operators._chebyshev.operator import (
    MomentMatching,
    by_exact_products,
    probes_wanted,
)
from streamspec_operators._krylov.allocation import block_allocator
from streamspec_operators._krylov.blocks import LANES, Allocate, whole_lanes
from streamspec_operators._spectrum import NEGLIGIBLE, unit_of
from streamspec_operators._statistics import names_of
from streamspec_operators._statistics.definitions import Density
from streamspec_operators._timing import LOADING, block_products, row_passes, total_seconds

_MOST_BY_DEFAULT = 0.5
_TOO_FEW_TO_SAMPLE = 1024  # Entries: a few pages of the disk.
_MOST_PROBES = 128
# The recurrence amplifies an error at x by 1 / √(1 - x²). Keeping the spectrum off the ends costs
# more steps, but each may then read much less.
MARGIN = 1.5
# Each step adds up to 4 / rate to the squared norm of a chain.
_RATE_PER_STEP = 2.0
_DIVERGED = 1e6


class SampledMatvec(Operator):
    """The density of a dense graph, from passes that read a fraction of the spool."""

    stats = names_of(Density)
    least_seconds = LOADING
    variants = r"0?\.\d*[1-9]\d*|1(\.0*)?"
    indexed = True

    @classmethod
    def cost(cls, task: Task) -> Cost | str:
        matrix = task.matrix
        if not matrix.has_rows or (matrix.row_order and not matrix.entries_once):
            return "it reads rows from the spool by random access; drop --no-spool"
        if not matrix.symmetric:
            return "it needs a symmetric matrix; moment-matching takes any"
        memory = max(_bytes(task, LANES), MomentMatching.cost(task).memory)
        # Two chains for each probe, and a sparse graph ends up reading half of the rows for each.
        steps, chains = 2 * MARGIN / task.tolerance, 2 * probes_wanted(task)
        passes = row_passes(matrix, steps) + block_products(matrix, steps, chains, 2 * _MOST_PROBES)
        return Cost(memory=memory, passes=3, seconds=total_seconds(passes), whole_rows=True)

    def run(self, task: Task) -> Passes[Mapping[Stat, Answer]]:
        answer = Density().without_a_pass(task.matrix) or (yield from _by_sampled_products(task))
        return dict.fromkeys(task.stats, answer)


def _by_sampled_products(task: Task) -> Passes[Answer]:
    asked = float(task.variant) if task.variant else None
    if asked == 1 or (asked is None and (task.matrix.nnz or math.inf) < _TOO_FEW_TO_SAMPLE):
        return replace((yield from by_exact_products(task, match_moments)), fraction_read=1.0)

    rows = RowNorms((yield RowSums(task.matrix.row_ids, unit_of(task.matrix))), task.matrix)
    fractions = [asked] if asked else _default_fractions(task, rows)
    steps = entries = 0
    best: FittedDensity | None = None
    for fraction in fractions:
        left = task.max_passes - 1 - steps
        if best and (best.excess <= 1 or left < steps):
            break
        with block_allocator(task) as allocate:
            most_steps = min(left, MOST_DEGREE // 2)
            density, chains = yield from _run_chains(task, allocate, rows, fraction, most_steps)
        best = min(best or density, density, key=lambda found: found.excess)
        steps, entries = steps + chains.steps, entries + chains.entries_read
        del chains

    assert best
    read = entries / (steps * float(rows.lengths.sum()))
    cure = "drop --method, or read more with sampled-matvec:FRACTION"
    if steps == task.max_passes - 1:
        cure = "raise --max-passes"
    answer = best.judged(task, f"reading {read:.0%} of the entries", cure)
    return replace(answer, fraction_read=read)


def _interval(rows: RowNorms) -> tuple[float, float]:
    """The centre and the half-width of what the recurrence maps to [-1, 1]."""
    low, high = rows.bounds
    return (low + high) / 2, max(MARGIN * (high - low) / 2, 1e-12 * max(-low, high))


def _default_fractions(task: Task, rows: RowNorms) -> list[float]:
    """The least that keeps the chains stable, and then the most, in case that is too noisy."""
    _, half = _interval(rows)
    width = max(
        rows.inner_bounds[1] - rows.inner_bounds[0], NEGLIGIBLE * max(map(abs, rows.bounds))
    )
    steps = np.clip(2 * half / (task.tolerance * width), 4, MOST_DEGREE // 2)
    least = rows.fraction(_RATE_PER_STEP * steps / half**2)
    return [least, _MOST_BY_DEFAULT] if least < 0.8 * _MOST_BY_DEFAULT else [_MOST_BY_DEFAULT]


def _run_chains(
    task: Task, allocate: Allocate, rows: RowNorms, fraction: float, most_steps: int
) -> Passes[tuple[FittedDensity, Chains]]:
    probes = min(whole_lanes(probes_wanted(task)), _MOST_PROBES)
    while _bytes(task, probes) > task.memory and probes > LANES:
        probes -= LANES
    (low, high), (centre, half) = rows.bounds, _interval(rows)
    chains = Chains(task.matrix, allocate, rows.diagonal, centre, half, probes, task.seed)
    best: FittedDensity | None = None
    probabilities, due = rows.probabilities(rows.rate_for(fraction)), min(2, most_steps)
    while True:
        yield from chains.step(probabilities)
        if chains.steps < due:
            continue
        moments = ChebyshevMoments(
            rows=chains.rows,
            contrasts=chains.contrasts,
            to_spectrum=lambda x: np.clip(centre + half * x, low, high),
            lipschitz=half,
            inner_bounds=rows.inner_bounds,
            node_error=1e-15 * (16 + task.matrix.roundoff + chains.steps) * max(-low, high)
            + task.matrix.asymmetry / unit_of(task.matrix),
        )
        if best and not np.abs(moments.rows).max() < _DIVERGED:
            break
        density = fitted(moments, match_moments, task)
        if best and density.excess > best.excess and density.sampling > density.truncation / 4:
            break  # The noise now grows faster than further moments help.
        best = min(best or density, density, key=lambda found: found.excess)
        hopeless = density.sampling > max(1, 3 * density.truncation)
        if best.excess <= 1 or hopeless or chains.steps == most_steps:
            break
        needed = 1.03 * density.truncation / max(1 - density.sampling, 0.1)
        due = min(math.ceil(chains.steps * np.clip(needed, 1.1, 1.5)), most_steps)
    return best, chains


def _bytes(task: Task, probes: int) -> int:
    """Three blocks for two chains, each thread's row sums, and the moments."""
    per_node = 8 * (3 * 2 * probes + 5 * task.threads + 8)
    return len(task.matrix.row_ids) * per_node + 8 * 8 * probes * min(task.max_passes, MOST_DEGREE)

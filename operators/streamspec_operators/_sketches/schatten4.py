"""Algorithm 5 of Braverman, Krauthgamer, Krishnan and Sinoff (2020).

For vectors h and g of random signs, Y = Σ ⟨h, a⟩⟨g, a⟩ over the rows a is hᵀAᵀA g. So Y² is
unbiased for ‖AᵀA‖², the fourth power of the Schatten 4-norm, whatever the matrix.
"""

import math
from collections.abc import Mapping
from typing import Self

import numpy as np

from streamspec.contracts import (
    Answer,
    Batch,
    Cost,
    Fold,
    Layout,
    Operator,
    Passes,
    Stat,
    Task,
    kernel,
)
from streamspec_operators._pieces.hashing import hash_id
from streamspec_operators._pieces.rows import Ids, row_starts
from streamspec_operators._powers import coarse_unit, refuse_without_rows
from streamspec_operators._sketches.interval import (
    RoundingBound,
    TraceCopies,
    answer_from,
    largest,
)
from streamspec_operators._sketches.products import Starts, random_matrices
from streamspec_operators._sketches.sizing import (
    FEWEST_COPIES,
    SPARE_COPIES,
    memory_per_power,
    round_up,
    variance_allowed,
)
from streamspec_operators._spectrum import Floats
from streamspec_operators._timing import LOADING, row_passes, total_seconds

_LANES = 64  # Each bit of a hash is the sign for one copy.
_VARIANCE = 8  # Relative, at rank one, where Y² is a product of two χ²₁. The paper has 3.
_GROUP_BYTES = 8 * _LANES + 64
_OVERHEAD = 8192


class Schatten4(Operator):
    """The Schatten 4-norm of any matrix, in one pass over its rows and 1/ε² words."""

    stats = frozenset({"schatten"})
    least_seconds = LOADING

    @classmethod
    def cost(cls, task: Task) -> Cost | str:
        if any(stat.arguments != (4,) for stat in task.stats):
            return "p must be 4"
        return refuse_without_rows(task.matrix) or Cost(
            memory=round_up(FEWEST_COPIES * _GROUP_BYTES + _OVERHEAD),
            passes=1,
            seconds=total_seconds(row_passes(task.matrix, 1, 2e-8 * _groups_needed(task))),
            enough_memory=round_up(_groups_needed(task) * _GROUP_BYTES + _OVERHEAD),
            whole_rows=True,
        )

    def run(self, task: Task) -> Passes[Mapping[Stat, Answer]]:
        groups = min(_groups_needed(task), (memory_per_power(task) - _OVERHEAD) // _GROUP_BYTES)
        copies = yield SignedGram(groups, task.seed, coarse_unit(task.matrix))
        answer = answer_from(
            task, 4, copies, RoundingBound(), undersized=groups < _groups_needed(task)
        )
        return dict.fromkeys(task.stats, answer)


def _groups_needed(task: Task) -> int:
    groups = math.ceil(_VARIANCE / variance_allowed(task, 4) / _LANES)
    return max(groups + SPARE_COPIES, FEWEST_COPIES)


class SignedGram(Fold):
    """Y for each copy. The result is the mean of Y² in each group of 64."""

    layout = Layout.ROWS

    def __init__(self, groups: int, seed: int, unit: float) -> None:
        self._keys = random_matrices(seed, "schatten4", groups, 2)
        self._sums, self._unit = np.zeros((groups, _LANES)), unit
        self.key = groups, seed, unit

    def update(self, batch: Batch) -> None:
        rows = row_starts(batch.src), np.array(batch.dst), batch.weight / self._unit
        _add_rows(self._sums, self._keys, *rows)

    def merge(self, other: Self) -> None:
        self._sums += other._sums

    def result(self) -> TraceCopies:
        size = largest(self._sums)
        squares = np.einsum("ij,ij->i", self._sums, self._sums) / size / size
        return TraceCopies(squares / _LANES, self._unit * math.sqrt(size))


@kernel
def _add_rows(sums: Floats, keys: Ids, starts: Starts, dst: Ids, weight: Floats) -> None:
    with_h, with_g = np.zeros(_LANES), np.zeros(_LANES)
    for group in range(len(sums)):
        total = sums[group]
        for row in range(len(starts) - 1):
            for at in range(starts[row], starts[row + 1]):
                h, g = hash_id(keys[group, 0], dst[at]), hash_id(keys[group, 1], dst[at])
                value = weight[at]
                for lane in range(_LANES):
                    bit = np.uint64(1) << np.uint64(lane)
                    with_h[lane] += value if h & bit else -value
                    with_g[lane] += value if g & bit else -value
            for lane in range(_LANES):
                total[lane] += with_h[lane] * with_g[lane]
                with_h[lane] = with_g[lane] = 0.0

"""Sums the cycles whose sampled rows were all caught.

With q = p/2, ‖A‖ᵖ is the sum over cycles of q rows of ⟨a₁, a₂⟩⟨a₂, a₃⟩⋯⟨a_q, a₁⟩. Give each place
in the cycle its own independent sample, and weigh each row by 1 / probability: the sum stays
unbiased. It is taken by sparse products, outwards in both directions from the first row.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from streamspec_operators._pieces.rows import Ints, Rows
from streamspec_operators._spectrum import Floats

Sparse: TypeAlias = Any  # A CSR array. SciPy's module is slow to import, so that is done late.


def as_sparse(rows: Rows, unit: float) -> Sparse:
    from scipy.sparse import csr_array

    cols, places = np.unique(rows.cols, return_inverse=True)
    return csr_array((rows.values / unit, places, rows.starts), shape=(len(rows), len(cols)))


class Stretch:
    """Some consecutive places of the cycle, as the matrix Σ enter[r]ᵀ leave[r] / chances[r].

    Term r is there because the row `owners[r]` was sampled, and that row stands at `places[r]`.
    """

    def __init__(
        self, enter: Sparse, leave: Sparse, owners: Ints, chances: Floats, places: Ints
    ) -> None:
        self.enter, self.leave = enter, leave
        self.enter_t = enter.T.tocsr()
        self.leave_t = self.enter_t if leave is enter else leave.T.tocsr()
        self.owners, self.chances, self.places = owners, chances, places

    @staticmethod
    def single(matrix: Sparse, owners: Ints, chances: Floats, place: int) -> "Stretch":
        rows = matrix[owners]
        return Stretch(rows, rows, owners, chances, np.full(len(owners), place))

    def at(self, place: int) -> "Stretch":
        """The same single place elsewhere in the cycle. The two share their matrices."""
        moved = copy.copy(self)
        moved.places = np.broadcast_to(place, len(self.owners))
        return moved


@dataclass(frozen=True)
class Count:
    total: float
    shares: Floats
    """For each sample and each row in it, the part of the total that needed that row."""
    chances: Floats
    top: float
    """About the largest eigenvalue of AᵀA as the first sample sees it, which tends to be high."""


def count_cycles(cycle: Sequence[Stretch], room: int, *, heaviest_first: int = 0) -> Count:
    """`cycle[0]` is a single place. About `room` entries of products are held at a time.

    If `heaviest_first` is q, owners are ranks, and a cycle counts only from its highest row. That
    row may recur, so each visit stands for the rotations up to the next; together they make q.
    """
    first, shares = cycle[0], [np.zeros(len(stretch.owners)) for stretch in cycle]
    unsure = [at for at in range(1, len(cycle)) if (cycle[at].chances < 1).any()]
    meetings = unsure or [len(cycle) // 2]
    start, size = 0, 8
    while start < len(first.owners):
        block = slice(start, start + size)
        seeds, out, back = first.owners[block], first.leave[block], first.enter[block]
        if len(cycle) == 1:
            shares[0][block], held = out.multiply(back).sum(axis=1) / first.chances[block], 0
        else:
            ahead = _outwards(out, seeds, cycle[1 : meetings[-1] + 1], heaviest_first, False)
            behind = _outwards(back, seeds, cycle[: meetings[0] - 1 : -1], heaviest_first, True)
            held = sum(product.nnz for product in ahead + behind)
            for at in meetings:
                stretch = cycle[at]
                met = ahead[at - 1].conj().multiply(behind[len(cycle) - 1 - at]).tocoo()
                terms = met.data.real / first.chances[block][met.row] / stretch.chances[met.col]
                np.add.at(shares[at], met.col, terms)
            shares[0][block] = np.bincount(met.row, terms, len(seeds))
        start += size
        size = max(1, min(2 * size, size * room // (4 * held + 1)))

    parts, chances = [], []
    for at in (0, *unsure):
        _, once, same = np.unique(cycle[at].owners, return_index=True, return_inverse=True)
        parts.append(np.bincount(same, shares[at]))
        chances.append(cycle[at].chances[once])
    return Count(
        float(shares[0].sum()), np.concatenate(parts), np.concatenate(chances), _top(first)
    )


def _top(stretch: Stretch) -> float:
    """By the power method."""
    vector, size = np.random.default_rng(0).normal(size=stretch.enter.shape[1]), 0.0
    for _ in range(24):
        vector = stretch.enter_t @ (stretch.leave @ vector / stretch.chances)
        size = float(np.linalg.norm(vector))
        vector /= size or 1
    return size


def _outwards(
    rows: Sparse, seeds: Ints, stretches: Sequence[Stretch], q: int, backwards: bool
) -> list[Sparse]:
    """For each stretch, the sum of the paths from each seed to each of its terms.

    If q is given, a complex number carries two sums, so that Re(conj(ahead) · behind) weighs each
    cycle by the place where it first returns to its seed:

                 real                               imaginary
        ahead    paths that have not returned       the others, times that place
        behind   paths times that place, or q       paths
    """
    paths = rows * (q + 1j if backwards else 1 + 0j) if q else rows
    arrivals = []
    for number, stretch in enumerate(stretches, 1):
        arrived = paths @ (stretch.leave_t if backwards else stretch.enter_t)
        if q:
            excess = stretch.owners[arrived.indices] - np.repeat(seeds, np.diff(arrived.indptr))
            home = np.flatnonzero(excess == 0)
            sums, places = arrived.data[home], stretch.places[arrived.indices[home]]
            if backwards:
                arrived.data[home] = (places + 1j) * sums.imag
            else:
                arrived.data[home] = 1j * (sums.imag + places * sums.real)
            arrived.data[excess > 0] = 0
            arrived.eliminate_zeros()
        arrivals.append(arrived)
        if number < len(stretches):
            weighted = arrived.copy()
            weighted.data /= stretch.chances[weighted.indices]
            paths = weighted @ (stretch.enter if backwards else stretch.leave)
    return arrivals

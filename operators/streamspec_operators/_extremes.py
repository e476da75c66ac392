"""One end of the spectrum, as each method finds it, and the answers that follow from it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from streamspec.contracts import Answer, Matrix, Passes, Stat
from streamspec_operators._krylov.blocks import NullSpace
from streamspec_operators._krylov.eigenpairs import Eigenpairs, EndOperand
from streamspec_operators._spectrum import (
    ROUNDING_TOO_LARGE,
    Floats,
    Nodes,
    has_tiny_rows,
    heaviest_nodes,
    live_size,
    masses_of,
    padding,
    skew_of,
)
from streamspec_operators._statistics.definitions import Extreme

Extremes = Mapping[Stat, Extreme]
Search = Callable[[NullSpace | None, int], Passes[tuple[EndOperand, Eigenpairs] | Answer]]
"""Finds so many values off a null space, or says why it cannot."""
WEAK_LINK = "a value is above 0, but rests on a link so light that rounding hides its size"
_WIDEST_ZERO = 1e-3  # Of the norm. An interval may hold 0 merely because it is wide.


@dataclass(frozen=True)
class SpectrumEdge:
    """Values of the rows and columns in use, from the most extreme inwards."""

    ends: Floats
    """Three rows: the values, their lower bounds and their upper bounds."""
    resolved: np.ndarray[tuple[int, ...], np.dtype[np.bool_]]
    """Whether rounding makes most of each interval."""
    nodes: Callable[[int], Nodes | None]
    """Those that carry the vector of the value with this number."""
    no_zeros: str = ""
    """If a value within rounding of 0 need not be 0, the reason."""

    @property
    def doubt(self) -> float:
        """How far from 0 a value may lie that rounding cannot tell from it."""
        _, lows, highs = self.ends
        zero = self.resolved & (lows <= 0) & (highs >= 0)
        return float(np.abs(self.ends[:, zero]).max(initial=0))

    def beside(self, diagonal: Floats | None) -> "SpectrumEdge":
        """For a symmetric matrix with this diagonal, if that is known."""
        hidden = diagonal is not None and has_tiny_rows(diagonal, self.doubt)
        return replace(self, no_zeros=self.no_zeros or ROUNDING_TOO_LARGE) if hidden else self

    def answer(
        self, definition: Extreme, matrix: Matrix, tolerance: float, reason: str = ""
    ) -> Answer:
        """`reason` is for intervals that are too wide, though not by rounding."""
        count, sign = int(definition.k), -1 if definition.largest else 1
        zeros, skew = min(padding(matrix), count), skew_of(matrix)
        ends = np.clip(self.ends, matrix.bounds[0] - skew, matrix.bounds[1] + skew)
        ends = np.pad(ends, ((0, 0), (0, zeros)))
        origins = np.argsort(sign * ends[0], kind="stable")[:count]
        values, lows, highs = sign * np.sort(sign * ends, axis=1)[:, :count] + 0.0
        resolved = np.append(self.resolved, [True] * zeros)[origins].astype(bool)
        near_zero = resolved & (lows <= 0) & (highs >= 0)
        narrow = (highs - lows) / 2 <= max(tolerance, _WIDEST_ZERO) * max(map(abs, matrix.bounds))
        zero = near_zero & narrow & (not self.no_zeros)
        values[zero] = 0

        answer, leading = definition.from_values(values, lows, highs), definition.leading
        if origins[leading] < self.ends.shape[1]:
            answer = replace(answer, nodes=self.nodes(int(origins[leading])))
        wide = (~zero & ((highs - lows) / 2 > tolerance * np.abs(values)))[leading:]
        if not wide.any():
            return answer
        if resolved[leading:][wide].all():
            hidden = self.no_zeros and near_zero[leading:][wide].any()
            reason = self.no_zeros if hidden else ROUNDING_TOO_LARGE
        return replace(answer, status="unconverged", reason=reason)


def by_end(extremes: Extremes) -> dict[bool, Extremes]:
    """The statistics of each end, by whether it is the top."""
    ends = dict.fromkeys(each.largest for each in extremes.values())
    return {end: {s: each for s, each in extremes.items() if each.largest == end} for end in ends}


def count_of(extremes: Extremes, matrix: Matrix) -> int:
    return min(max(int(each.k) for each in extremes.values()), live_size(matrix))


def find_edge(
    count: int, matrix: Matrix, signs: NullSpace | None, search: Search
) -> Passes[SpectrumEdge | Answer]:
    """`signs` is for the bottom of a Laplacian: its balanced components, which give its zeros."""
    null = signs.scaled(np.sqrt(masses_of(matrix))) if signs and signs.nullity else None
    zeros = min(null.nullity, count) if null else 0
    ends, resolved = np.zeros((3, count)), np.ones(count, bool)
    nodes: list[Nodes | None] = [nodes_of_zero(null, matrix)] * zeros if null else []
    if zeros < count:
        if isinstance(found := (yield from search(null, count - zeros)), Answer):
            return found
        operand, pairs = found
        sides = pairs.values, pairs.values - pairs.rounding, pairs.highs + pairs.rounding
        values, *bounds = map(operand.to_spectrum, sides)
        moved = operand.perturbation
        ends[:, zeros:] = values, np.minimum(*bounds) - moved, np.maximum(*bounds) + moved
        resolved[zeros:] = pairs.highs - pairs.values <= 2.5 * pairs.rounding
        resolved[zeros:] |= np.abs(operand.to_spectrum(pairs.highs) - values) < moved
        nodes += pairs.nodes
    no_zeros = WEAK_LINK if signs else ""
    return SpectrumEdge(ends, resolved, lambda at: nodes[at] if at < len(nodes) else None, no_zeros)


def nodes_of_zero(null: NullSpace, matrix: Matrix) -> Nodes:
    """Of several components, the null vector that leaves out the largest shows what is cut off."""
    vector, sizes = np.zeros(len(matrix.row_ids)), np.diff(null.starts)
    vector[null.nodes] = null.values
    if len(sizes) > 1:
        largest = int(sizes.argmax())
        vector[null.nodes[null.starts[largest] : null.starts[largest + 1]]] = 0
    return heaviest_nodes(matrix.row_ids, vector / (np.abs(vector).max() or math.inf))

"""A Count-Sketch of a matrix's entries, from which a sparse matrix can be read back."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from streamspec.contracts import Batch, Fold, kernel
from streamspec_operators._pieces.hashing import (
    cell_and_sign,
    hash_id,
    hash_key,
    unit_interval,
)
from streamspec_operators._pieces.linear import (
    ROUNDING,
    SmallestWeight,
    coalesced,
    require_alike,
    safe_norm,
)
from streamspec_operators._pieces.rows import Ids
from streamspec_operators._spectrum import Floats

_TABLES = 4
# A cell sums weight · (1, four digits of each id, a check), and last the absolute weights.
_CHECK, _MASS = 9, 10
_DIGIT = 16
_BASE = float(1 << _DIGIT)
_CELLS_PER_ENTRY, _SPARE_CELLS = 1.4, 256  # Peeling needs 1.295, and more for a small matrix.


@dataclass(frozen=True)
class Recovery:
    """What was read back from a Count-Sketch."""

    entries: Batch
    """The recovered entries, each once, sorted by row and then column."""
    residual: float
    """An estimate of the Frobenius norm of what was not recovered. It is 0 if everything was."""

    def is_within(self, error: float) -> bool:
        """Whether what is missing is at most `error` times the largest entry found."""
        return self.residual <= error * float(np.abs(self.entries.weight).max(initial=0))


class CountSketch(Fold):
    """Recovers a matrix that ends with at most `capacity` entries, however many were deleted.

    Each update is added with a random sign to one cell in each of four tables. A cell also sums
    weight × digit for the digits of both ids, so a cell with one entry reveals its row and column.
    Peeling subtracts that entry from its other cells, which may leave them with one entry in turn.
    The ids need not be known in advance.

    Guarantee: recovery fails with probability under 10⁻³, and `residual` then says so. Weights that
    cancel up to rounding take no room. An entry under about 10⁻⁶ of the absolute weights added to
    its cells may be left in the residual. Beyond the capacity, `estimate` is still unbiased, with
    an error of about 2‖A‖_F / √capacity.

    Sizing: 124 bytes for each entry of capacity, and 23 kB.

    Charikar, Chen and Farach-Colton 2004, peeled as by Goodrich and Mitzenmacher 2011.

    >>> import numpy as np
    >>> from streamspec.contracts import Batch, node_ids
    >>> sketch, ids = CountSketch(capacity=10), node_ids(np.arange(1000))
    >>> sketch.update(Batch(ids, ids, np.ones(1000)))
    >>> sketch.update(Batch(ids[2:], ids[2:], -np.ones(998)))
    >>> found = sketch.result()
    >>> found.entries.src.tolist(), found.residual
    ([0, 1], 0.0)
    """

    def __init__(self, capacity: int, *, seed: int = 0, purpose: str = "") -> None:
        if capacity < 1:
            raise ValueError(f"a sketch needs a capacity of at least 1, not {capacity}")
        self.capacity, self.seed, self.purpose = capacity, seed, purpose
        self._key = hash_key(seed, "count sketch", purpose)
        width = math.ceil((_CELLS_PER_ENTRY * capacity + _SPARE_CELLS) / _TABLES)
        self._cells = np.zeros((_TABLES * width, _MASS + 1))
        self._smallest = SmallestWeight()

    @staticmethod
    def capacity_within(nbytes: int) -> int:
        """The largest capacity whose state fits in `nbytes`."""
        return int((nbytes / (8 * (_MASS + 1)) - _SPARE_CELLS - 16) / _CELLS_PER_ENTRY)

    def update(self, batch: Batch) -> None:
        self._smallest.add(batch.weight)
        _add(self._cells, self._key, *map(np.array, (batch.src, batch.dst, batch.weight)))

    def merge(self, other: Self) -> None:
        require_alike(self, other, "capacity", "seed", "purpose")
        self._cells += other._cells
        self._smallest.merge(other._smallest)

    def estimate(self, src: Ids, dst: Ids) -> Floats:
        """Point queries for the entries A[src, dst]: each is the median over the tables."""
        places = np.array(src, np.uint64), np.array(dst, np.uint64)
        medians: Floats = np.median(_read(self._cells, self._key, *places), axis=1)
        return medians

    def result(self) -> Recovery:
        """The entries that can be recovered. The sketch stays as it is."""
        return self._recover(self._cells.copy())

    def drain(self) -> Recovery:
        """As `result`, but in place to save memory. Afterwards the sketch holds the residual."""
        return self._recover(self._cells)

    def _recover(self, cells: Floats) -> Recovery:
        found = Batch(*_peel(cells, self._key))
        noise = ROUNDING * cells[:, _MASS]
        left = np.maximum(np.abs(cells[:, 0]), np.abs(cells[:, _CHECK]))
        # Peeling hands the rounding of one cell on to others.
        left[left <= 64 * noise.max()] = 0
        hidden = self._smallest.hidden_by(64 * float(noise.max()))
        return Recovery(coalesced(found), safe_norm(left) / math.sqrt(_TABLES) + hidden)


@kernel
def _place(bits: np.uint64, table: int, cells: int) -> tuple[int, float]:
    cell, sign = cell_and_sign(bits, table, cells // _TABLES)
    return table * (cells // _TABLES) + cell, sign


@kernel
def _encode(key: np.uint64, src: np.uint64, dst: np.uint64, code: Floats) -> np.uint64:
    """Writes an entry's multipliers to `code`, and returns its hash."""
    bits, mask = hash_id(hash_id(key, src), dst), np.uint64((1 << _DIGIT) - 1)
    code[0], code[_CHECK] = 1.0, 2 * unit_interval(bits) - 1
    for digit in range(4):
        code[1 + digit] = np.int64((src >> np.uint64(_DIGIT * digit)) & mask) / _BASE
        code[5 + digit] = np.int64((dst >> np.uint64(_DIGIT * digit)) & mask) / _BASE
    return bits


@kernel
def _add(cells: Floats, key: np.uint64, src: Ids, dst: Ids, weight: Floats) -> None:
    code = np.empty(_MASS)
    for at in range(len(src)):
        bits = _encode(key, src[at], dst[at], code)
        for table in range(_TABLES):
            cell, sign = _place(bits, table, len(cells))
            signed = sign * weight[at]
            for part in range(_MASS):
                cells[cell, part] += signed * code[part]
            cells[cell, _MASS] += abs(signed)


@kernel
def _read(cells: Floats, key: np.uint64, src: Ids, dst: Ids) -> Floats:
    values, code = np.empty((len(src), _TABLES)), np.empty(_MASS)
    for at in range(len(src)):
        bits = _encode(key, src[at], dst[at], code)
        for table in range(_TABLES):
            cell, sign = _place(bits, table, len(cells))
            values[at, table] = sign * cells[cell, 0]
    return values


@kernel
def _peel(cells: Floats, key: np.uint64) -> tuple[Ids, Ids, Floats]:
    most, code = len(cells), np.empty(_MASS)
    src, dst, weight = np.empty(most, np.uint64), np.empty(most, np.uint64), np.empty(most)
    changed, count, before = np.ones(most, np.bool_), 0, -1
    while before < count:
        before = count
        for cell in range(most):
            if not changed[cell] or count == most:
                continue
            changed[cell], value = False, cells[cell, 0]
            if not abs(value) > 1e3 * ROUNDING * cells[cell, _MASS]:
                continue
            row = col = np.uint64(0)
            for digit in range(4):
                shift = np.uint64(_DIGIT * digit)
                row |= _digit(cells[cell, 1 + digit] / value) << shift
                col |= _digit(cells[cell, 5 + digit] / value) << shift
            bits, error = _encode(key, row, col, code), 0.0
            for part in range(_MASS):
                error += abs(cells[cell, part] / value - code[part])
            home, own_sign = _place(bits, cell // (most // _TABLES), most)
            if home != cell or not error < 1 / _BASE:
                continue
            src[count], dst[count], weight[count] = row, col, own_sign * value
            for table in range(_TABLES):
                other, sign = _place(bits, table, most)
                changed[other] = True
                for part in range(_MASS):
                    cells[other, part] -= sign * weight[count] * code[part]
            count += 1
    return src[:count], dst[:count], weight[:count]


@kernel
def _digit(ratio: float) -> np.uint64:
    return np.uint64(ratio * _BASE + 0.5) if 0 < ratio < 1 else np.uint64(0)

"""Sampling entries by their squares from a turnstile stream, in one pass."""

import math
from typing import Self

import numpy as np

from streamspec.contracts import Batch, Fold, kernel
from streamspec_operators._pieces.hashing import (
    cell_and_sign,
    hash_id,
    hash_key,
    unit_interval,
)
from streamspec_operators._pieces.linear import ROUNDING, require_alike
from streamspec_operators._pieces.rows import Ids
from streamspec_operators._spectrum import Floats

_ID_TABLES, _VALUE_TABLES = 3, 7  # Tables that reveal the ids of an entry, and those for its value.
_BITS = 128


class PrecisionSampler(Fold):
    """Samples `size` entries without replacement, roughly by their squares: an L2 sampler.

    Each entry is divided by √u, for a uniform hash u of its two ids, and the largest are found in
    a Count-Sketch. Each cell also has a counter for each bit of the ids, from which those of an
    entry that dominates the cell can be read. The result is a pair: a Batch of the entries with
    estimates of their values, by falling priority, and the probability of each. It is shorter than
    `size` if the matrix has fewer entries.

    Guarantee: values and probabilities have relative errors of about `error`, so
    Σ z / probability has a bias of at most that order. CascadedSampler gives exact probabilities,
    in two passes.

    Sizing: (size + 1) · ln(entries) · (25 kB + 30 / error² bytes), for a matrix that ends with up
    to `entries` entries. An update costs 400 additions.

    Andoni, Krauthgamer and Onak 2011; Jowhari, Sağlam and Tardos 2011.

    >>> import numpy as np
    >>> from streamspec.contracts import Batch, node_ids
    >>> sampler, ids = PrecisionSampler(1, entries=3), node_ids([1, 2, 3])
    >>> sampler.update(Batch(ids, ids, np.array([1.0, 1000.0, 1.0])))
    >>> entries, probabilities = sampler.result()
    >>> entries.src.tolist(), probabilities.tolist()
    ([2], [1.0])
    """

    def __init__(
        self, size: int, *, entries: int, error: float = 0.1, seed: int = 0, purpose: str = ""
    ) -> None:
        if size < 1 or not 0 < error < 1:
            raise ValueError(f"size must be at least 1 and error in (0, 1), not {size} and {error}")
        self.size, self.entries, self.error = size, entries, error
        self.seed, self.purpose = seed, purpose
        self._key, self._mass = hash_key(seed, "precision", purpose), 0.0
        # The scaled squares sum to about this many times the last one that is taken.
        noise = (size + 1) * math.log(max(entries, 8))
        self._id_tables = np.zeros((_ID_TABLES, math.ceil(8 * noise), _BITS + 1))
        self._value_tables = np.zeros((_VALUE_TABLES, math.ceil(noise / 2 / error**2)))

    def update(self, batch: Batch) -> None:
        src, dst = np.array(batch.src), np.array(batch.dst)
        scaled = batch.weight * _scales(self._key, src, dst)
        self._mass += float(np.abs(scaled).sum())
        _add(self._id_tables, self._value_tables, self._key, src, dst, scaled)

    def merge(self, other: Self) -> None:
        require_alike(self, other, "size", "entries", "error", "seed", "purpose")
        self._id_tables += other._id_tables
        self._value_tables += other._value_tables
        self._mass += other._mass

    def result(self) -> tuple[Batch, Floats]:
        cells = self._id_tables.reshape(-1, _BITS + 1)
        ones = cells[:, :_BITS]
        bits = np.abs(ones) > np.abs(cells[:, _BITS:] - ones)
        decoded = np.packbits(bits, axis=1, bitorder="little").view("<u8")
        src, dst = (np.array(ids, np.uint64) for ids in decoded.T)
        hashed_cells, readings = _read(
            self._value_tables, self._key, src, dst, self._id_tables.shape[1]
        )
        # Ids that are read from a cell without a dominant entry seldom hash back to that cell.
        verified = np.flatnonzero((hashed_cells == np.arange(len(cells))[:, None]).any(1))
        verified = verified[np.unique(decoded[verified], axis=0, return_index=True)[1]]
        scaled = np.median(readings[verified], axis=1)
        order = np.argsort(-np.abs(scaled))[: np.sum(np.abs(scaled) > ROUNDING * self._mass)]
        taken, threshold = order[: self.size], np.abs(scaled[order[self.size :]]).max(initial=0)
        src, dst = src[verified[taken]], dst[verified[taken]]
        values = scaled[taken] / _scales(self._key, src, dst)
        return Batch(src, dst, values), np.square(values / np.maximum(np.abs(values), threshold))


@kernel
def _scales(key: np.uint64, src: Ids, dst: Ids) -> Floats:
    scales = np.empty(len(src))
    for at in range(len(src)):
        scales[at] = 1 / math.sqrt(unit_interval(hash_id(hash_id(key, src[at]), dst[at])))
    return scales


@kernel
def _add(
    id_tables: Floats, value_tables: Floats, key: np.uint64, src: Ids, dst: Ids, scaled: Floats
) -> None:
    code = np.ones(_BITS + 1)
    for at in range(len(src)):
        bits = hash_id(hash_id(key, src[at]), dst[at])
        for bit in range(64):
            code[bit] = np.int64((src[at] >> np.uint64(bit)) & np.uint64(1))
            code[64 + bit] = np.int64((dst[at] >> np.uint64(bit)) & np.uint64(1))
        for table in range(_ID_TABLES):
            cell, sign = cell_and_sign(bits, table, id_tables.shape[1])
            value = sign * scaled[at]
            for part in range(_BITS + 1):
                id_tables[table, cell, part] += value * code[part]
        for table in range(_VALUE_TABLES):
            cell, sign = cell_and_sign(bits, _ID_TABLES + table, value_tables.shape[1])
            value_tables[table, cell] += sign * scaled[at]


@kernel
def _read(
    value_tables: Floats, key: np.uint64, src: Ids, dst: Ids, width: int
) -> tuple[Floats, Floats]:
    """For each entry, its cells in the tables of ids and its values in the other tables."""
    hashed_cells, readings = np.empty((len(src), _ID_TABLES)), np.empty((len(src), _VALUE_TABLES))
    for at in range(len(src)):
        bits = hash_id(hash_id(key, src[at]), dst[at])
        for table in range(_ID_TABLES):
            hashed_cells[at, table] = table * width + cell_and_sign(bits, table, width)[0]
        for table in range(_VALUE_TABLES):
            cell, sign = cell_and_sign(bits, _ID_TABLES + table, value_tables.shape[1])
            readings[at, table] = sign * value_tables[table, cell]
    return hashed_cells, readings

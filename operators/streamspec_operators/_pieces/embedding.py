"""A sparse subspace embedding: a short matrix with about the singular values of a tall one."""

import math
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Batch, Fold, kernel
from streamspec_operators._pieces.hashing import hash_id, hash_ids, hash_key
from streamspec_operators._pieces.linear import require_alike
from streamspec_operators._pieces.rows import Ids
from streamspec_operators._spectrum import Floats


class SubspaceEmbedding(Fold):
    """ΦA, for a random Φ with `blocks` × `width` rows and one ±1/√blocks per block in each column.

    E[ΦᵀΦ] = I, and each ‖ΦAx‖² has a relative variance of at most 2 / (blocks · width). If A has
    rank d, about 2d/ε² rows keep every singular value within 1 ± ε with high probability, and so
    every Schatten norm (Li, Nguyen and Woodruff 2019, section 7). That takes about log(d)/ε
    blocks; a single block, which is a Count-Sketch, needs d²/ε² rows.

    An update costs `blocks` additions. The state is 8 · blocks · width bytes for each column of A,
    and does not depend on its rows. The result is the column ids, ascending, and a read-only ΦA
    with its columns in that order; or None if more than `max_columns` columns had an update.

    >>> import numpy as np
    >>> from streamspec.contracts import Batch, node_ids
    >>> embedding, rows = SubspaceEmbedding(width=100), node_ids(np.arange(10_000))
    >>> embedding.update(Batch(rows, np.zeros_like(rows), np.full(10_000, 0.01)))
    >>> _, short = embedding.result()
    >>> short.shape, round(float(np.linalg.norm(short)), 1)  # The column's norm is 1.
    ((800, 1), 1.0)
    """

    def __init__(
        self, width: int, blocks: int = 8, *, seed: int = 0, max_columns: int | None = None
    ) -> None:
        if min(width, blocks) < 1:
            raise ValueError(f"width and blocks must be at least 1, not {width} and {blocks}")
        self.width, self.blocks, self.seed, self.max_columns = width, blocks, seed, max_columns
        self._keys = hash_ids(hash_key(seed, "embedding"), np.arange(blocks, dtype=np.uint64))
        self._ids: Ids = np.empty(0, np.uint64)
        self._slots = np.empty(0, np.intp)  # Where in `_columns` each of `_ids` is.
        self._columns = np.zeros((0, blocks * width))
        self._overflowed = False

    def update(self, batch: Batch) -> None:
        if (slots := self._admit(batch.dst)) is not None:
            weight = batch.weight / math.sqrt(self.blocks)
            _embed(self._columns, self._keys, np.array(batch.src), slots, weight)

    def merge(self, other: Self) -> None:
        require_alike(self, other, "width", "blocks", "seed")
        self._overflowed |= other._overflowed
        if (slots := self._admit(other._ids)) is not None:
            self._columns[slots] += other._columns[other._slots]

    def result(self) -> tuple[Ids, Floats] | None:
        if self._overflowed:
            return None
        columns = self._columns[: len(self._ids)]
        for start in range(0, columns.shape[1], self.width):  # In place, a block at a time.
            block = columns[:, start : start + self.width]
            block[:] = block[self._slots]
        self._slots = np.arange(len(self._ids))
        columns.flags.writeable = False
        return self._ids.copy(), columns.T

    def _admit(self, ids: Ids) -> NDArray[np.intp] | None:
        """The slots of these columns, after growing the state for any new ones."""
        new = np.setdiff1d(ids, self._ids)
        known, needed = len(self._ids), len(self._ids) + len(new)
        most = math.inf if self.max_columns is None else self.max_columns
        self._overflowed |= needed > most
        if self._overflowed:
            return None
        if needed > len(self._columns):
            capacity = int(min(1 << (needed - 1).bit_length(), most))
            grown = np.zeros((capacity, self._columns.shape[1]))
            grown[:known] = self._columns[:known]
            self._columns = grown
        at = np.searchsorted(self._ids, new)
        self._ids = np.insert(self._ids, at, new)
        self._slots = np.insert(self._slots, at, np.arange(known, needed))
        return self._slots[np.searchsorted(self._ids, ids)]


@kernel
def bucket_and_sign(key: np.uint64, node: np.uint64, width: int) -> tuple[int, float]:
    """The place and the value of the one non-zero in a node's column of a Count-Sketch matrix."""
    bits = hash_id(key, node)
    bucket = ((bits >> np.uint64(32)) * np.uint64(width)) >> np.uint64(32)
    return int(np.int64(bucket)), 1.0 - 2.0 * float(np.int64(bits & np.uint64(1)))


@kernel
def _embed(columns: Floats, keys: Ids, src: Ids, slots: NDArray[np.intp], weight: Floats) -> None:
    width = columns.shape[1] // len(keys)
    for at in range(len(src)):
        for block in range(len(keys)):
            bucket, sign = bucket_and_sign(keys[block], src[at], width)
            columns[slots[at], block * width + bucket] += sign * weight[at]

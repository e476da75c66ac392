"""Seeded hashing: all randomness is a function of (seed, purpose, node id).

So a result depends on neither batching nor order, and no random matrix is ever stored. The
kernels here can be called from other kernels.
"""

import hashlib

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import kernel


def hash_key(seed: int, *purpose: int | str) -> np.uint64:
    """A key for `hash_ids`. Keys for different seeds or purposes give independent hashes.

    >>> bool(hash_key(0, "signs") == hash_key(0, "signs") != hash_key(0, "buckets"))
    True
    """
    text = "\0".join(map(str, (seed, *purpose))).encode()
    return np.uint64(int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), "little"))


def hash_ids(key: np.uint64, ids: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """64 random bits for each id.

    >>> import numpy as np
    >>> from streamspec_operators.pieces import hash_key
    >>> bits = hash_ids(hash_key(0, "coins"), np.arange(10_000, dtype=np.uint64))
    >>> round(float((bits % 2).mean()), 1)
    0.5
    """
    return _hash_all(np.uint64(key), np.ascontiguousarray(ids, np.uint64))


def uniforms(key: np.uint64, ids: NDArray[np.uint64]) -> NDArray[np.float64]:
    """For each id, `unit_interval` of its hash."""
    return ((hash_ids(key, ids) >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52


@kernel
def mix(word: np.uint64) -> np.uint64:
    """One step of SplitMix64. `mix(bits + i)` draws further words from one hash."""
    word += np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel
def hash_id(key: np.uint64, node: np.uint64) -> np.uint64:
    return mix(mix(node) ^ key)


@kernel
def unit_interval(bits: np.uint64) -> float:
    """A uniform number strictly between 0 and 1."""
    return (float(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def cell_and_sign(bits: np.uint64, table: int, width: int) -> tuple[int, float]:
    """Where an item with this hash goes in one table of a Count-Sketch, and its sign there."""
    word = mix(bits + np.uint64(table))
    cell = np.int64(((word >> np.uint64(32)) * np.uint64(width)) >> np.uint64(32))
    return int(cell), 1.0 - 2.0 * float(word & np.uint64(1))


@kernel
def _hash_all(key: np.uint64, ids: NDArray[np.uint64]) -> NDArray[np.uint64]:
    bits = np.empty(len(ids), np.uint64)
    for i in range(len(ids)):
        bits[i] = hash_id(key, ids[i])
    return bits

"""Which worker owns a node: the range of hashes is cut into equal parts."""

import numpy as np
from numpy.typing import NDArray

from streamspec._log.multiset_hash import hash_pair
from streamspec.contracts import kernel


@kernel
def owners_of(ids: NDArray[np.uint64], workers: int) -> NDArray[np.int64]:
    owners, half = np.empty(len(ids), np.int64), np.uint64(32)
    for i in range(len(ids)):
        owners[i] = ((hash_pair(ids[i], np.uint64(1)) >> half) * np.uint64(workers)) >> half
    return owners


def by_owner(ids: NDArray[np.uint64], workers: int) -> list[NDArray[np.int64]]:
    """For each worker, the places of its ids, ascending."""
    order, bounds = np.empty(len(ids), np.int64), np.zeros(workers + 2, np.int64)
    _counting_sort(owners_of(np.ascontiguousarray(ids), workers), bounds, order)
    return np.split(order, bounds[1:workers])


@kernel
def _counting_sort(
    keys: NDArray[np.int64], bounds: NDArray[np.int64], order: NDArray[np.int64]
) -> None:
    """Key k gets order[bounds[k] : bounds[k + 1]]."""
    for key in keys:
        bounds[key + 2] += 1
    for at in range(1, len(bounds)):
        bounds[at] += bounds[at - 1]
    for i, key in enumerate(keys):
        order[bounds[key + 1]] = i
        bounds[key + 1] += 1

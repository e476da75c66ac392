"""The demo's feed: a graph under steady churn whose community structure changes half-way."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Batch, Chunk, Source

NODES, EDGES, HOURS = 3000, 18_000, 16
CHANGE_HOUR = 8
_SIZE_BEFORE, _SIZE_AFTER = 1000, 20
_SHARE_INSIDE, _SHARE_REPLACED = 0.9, 0.5
_MIDNIGHT = 1_767_225_600  # 2026-01-01 UTC

OPTIONS: dict[str, Any] = {
    "stats": ["schatten:4", "logdet:0.1", "density", "change"],
    "method": "lanczos",
    "tolerance": 0.02,
    "every": "1h",
    "until_end": True,
}
BEFORE = (
    f"A graph of {NODES:,} nodes and {EDGES:,} edges, of which half are replaced every hour. "
    "Its size and its mean degree never change. Does its structure?"
)
AFTER = (
    f"It does. From {CHANGE_HOUR:02}:00, new edges form {NODES // _SIZE_AFTER} small communities "
    f"where there were {NODES // _SIZE_BEFORE} large ones. Each pulls an eigenvalue of the "
    "normalised Laplacian towards 0: the log-det falls, the density grows a left tail, and "
    "`change` raises an alert."
)


class EvolvingGraph(Source):
    name = "demo"
    replayable = False

    def __init__(self, seed: int) -> None:
        self._random = np.random.default_rng(seed)

    def read(
        self, start: Mapping[int, int], end: Mapping[int, int] | None = None
    ) -> Iterator[Chunk]:
        edges, sent = np.empty(0, np.int64), 0
        for hour in range(HOURS):
            removed, kept = np.split(
                self._random.permutation(edges), [int(len(edges) * _SHARE_REPLACED)]
            )
            added = self._new_edges(kept, _SIZE_BEFORE if hour < CHANGE_HOUR else _SIZE_AFTER)
            edges = np.concatenate([kept, added])
            src, dst = np.divmod(np.concatenate([removed, added]).astype(np.uint64), NODES)
            weight = np.repeat([-1.0, 1.0], [len(removed), len(added)])
            time = _MIDNIGHT + 3600 * (hour + np.arange(len(src)) / len(src))
            yield Chunk(Batch(src, dst, weight, time), sent, sent := sent + len(src))

    def _new_edges(self, kept: NDArray[np.int64], community: int) -> NDArray[np.int64]:
        """Edges u · NODES + v with u < v, enough to bring `kept` back to full size."""
        u, anywhere = self._random.integers(NODES, size=(2, 2 * EDGES))
        inside = self._random.random(len(u)) < _SHARE_INSIDE
        v = np.where(inside, u - u % community + anywhere % community, anywhere)
        drawn = (np.minimum(u, v) * NODES + np.maximum(u, v))[u != v]
        _, first = np.unique(drawn, return_index=True)
        fresh: NDArray[np.int64] = drawn[np.sort(first)]
        return fresh[~np.isin(fresh, kept)][: EDGES - len(kept)]

"""Block-model graphs under churn, with splits and merges that keep the edge count."""

from dataclasses import dataclass

import numpy as np

from streamspec.contracts import Batch, Chunk, Source


@dataclass(frozen=True)
class Model:
    nodes: int
    degree: int
    blocks: int
    inside: float
    """The share of edges that are drawn within a block."""
    churn: float
    """The share of edges that are replaced in each epoch."""


class BlockStream(Source):
    """One epoch a second. At each of `events`, a block splits in two or its halves merge again."""

    name = "blocks"
    replayable = False

    def __init__(self, model, epochs, events, seed):
        self._model, self._epochs, self._events = model, epochs, set(events)
        self._random = np.random.default_rng(seed)

    def read(self, start, end=None):
        model, random = self._model, self._random
        whole = labels = np.arange(model.nodes) % model.blocks
        edges, sent = np.empty(0, np.int64), 0
        for epoch in range(self._epochs):
            kept = edges[random.random(len(edges)) >= model.churn]
            moved = np.zeros(model.nodes, bool)
            if epoch in self._events:
                if labels is whole:
                    block = whole == random.integers(model.blocks)
                    half = block & (random.random(model.nodes) < 0.5)
                    labels = np.where(half, model.blocks, whole)
                else:
                    labels = whole
                moved = block
            # An edge is drawn by its first end, so redrawing those of the block is all it takes.
            redrawn = moved[kept // model.nodes]
            kept = self._filled(kept[~redrawn], len(kept), np.flatnonzero(moved), labels)
            size = model.nodes * model.degree // 2
            now = self._filled(kept, size, np.arange(model.nodes), labels)
            gone, new = np.setdiff1d(edges, now), np.setdiff1d(now, edges)
            src, dst = np.divmod(np.concatenate([gone, new]).astype(np.uint64), model.nodes)
            weight = np.repeat([-1.0, 1.0], [len(gone), len(new)])
            edges = now
            batch = Batch(src, dst, weight, np.full(len(src), float(epoch)))
            yield Chunk(batch, sent, sent := sent + len(src))

    def _filled(self, edges, size, starts, labels):
        """`edges`, as u · nodes + v, and new ones from `starts` until there are `size`."""
        nodes, random = self._model.nodes, self._random
        members, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
        while (missing := size - len(edges)) > 0:
            u = random.choice(starts, missing)
            near = members[(sizes.cumsum() - sizes)[labels[u]] + random.integers(sizes[labels[u]])]
            inside = random.random(missing) < self._model.inside
            v = np.where(inside, near, random.integers(nodes, size=missing))
            edges = np.concatenate([edges, (u * nodes + v)[u != v]])
            u, v = np.divmod(edges, nodes)
            _, first = np.unique(np.minimum(u, v) * nodes + np.maximum(u, v), return_index=True)
            edges = edges[np.sort(first)]
        return edges

"""Gathers arrivals and splits them by group, so that a group is not called for each chunk."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from streamspec._log.events import Arrival
from streamspec.contracts import Batch, Chunk

_BYTES_PER_UPDATE = 128
"""An update takes its columns, a copy of them, and its place in the sort."""
_UPDATES_PER_HEADER = 8


class Splitter:
    def __init__(self, memory: int) -> None:
        self._capacity = min(memory // _BYTES_PER_UPDATE, 1 << 20)
        self._clear()

    @property
    def full(self) -> bool:
        return self._held >= self._capacity

    def add(self, batch: Batch, panes: NDArray[np.int64] | None) -> None:
        if not len(batch):
            return
        groups = batch.groups
        assert groups is not None
        used, known = np.unique(groups.codes), self._codes_by_name
        codes = np.empty(len(groups.names), np.int32)
        codes[used] = [known.setdefault(groups.names[at], len(known)) for at in used.tolist()]
        self._batches.append(replace(batch, groups=None))
        self._codes.append(codes[groups.codes])
        self._panes += [] if panes is None else [panes]
        self._held += len(batch) + _UPDATES_PER_HEADER
        self._held += 0 if batch.vectors is None else 3 * batch.vectors.nbytes // _BYTES_PER_UPDATE

    def drain(self) -> Iterator[tuple[str, Arrival]]:
        """Each group's updates in the order of their arrival. The offsets have no meaning."""
        if not self._batches:
            return
        names, codes = list(self._codes_by_name), np.concatenate(self._codes)
        batch = Batch.concatenate(self._batches)
        panes = np.concatenate(self._panes) if self._panes else None
        self._clear()
        order = np.argsort(codes.astype(np.min_scalar_type(len(names))), kind="stable")
        bounds = pairwise([0, *np.cumsum(np.bincount(codes)).tolist()])
        for name, (start, end) in zip(names, bounds, strict=True):
            own = order[start:end]
            yield (
                name,
                Arrival(Chunk(batch[own], start, end), None if panes is None else panes[own]),
            )

    def _clear(self) -> None:
        self._batches: list[Batch] = []
        self._codes: list[NDArray[np.int32]] = []
        self._panes: list[NDArray[np.int64]] = []
        self._codes_by_name: dict[str, int] = {}
        self._held = 0

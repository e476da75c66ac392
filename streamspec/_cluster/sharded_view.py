"""The coordinator's side of `Matrix.shards`: calls wait here until one needs a result."""

import io
import weakref
from collections import deque
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any, TypeVar

import cloudpickle

from streamspec._cluster.prepared import Prepared, Run
from streamspec._cluster.shards import MAX_LOSSES_IN_A_ROW, too_many_losses
from streamspec._cluster.worker import scans
from streamspec._errors import VectorsLostError
from streamspec.contracts import Matrix, Shards

T = TypeVar("T")


class _Handle:
    def __init__(self, number: int, generation: int | None) -> None:
        """One without a generation outlasts a loss."""
        self.number, self.generation = number, generation


class _HandlePickler(cloudpickle.Pickler):  # type: ignore[misc]
    generation: int

    def persistent_id(self, item: object) -> int | None:
        if not isinstance(item, _Handle):
            return None
        if item.generation not in (None, self.generation):
            raise VectorsLostError
        return item.number


class ShardedView(Shards):
    def __init__(self, prepared: Prepared, gather: Callable[[], Matrix] | None) -> None:
        self._prepared, self._gather = prepared, gather
        self.own_rows, self.can_gather = _Handle(scans.OWN_ROWS, None), gather is not None
        self._numbers, self._waiting = count(scans.OWN_ROWS + 1), deque[scans.Call]()
        self._generation, self._losses = prepared.generation, 0

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        handle = _Handle(self._enqueue(function, arguments), self._generation)
        weakref.finalize(handle, self._waiting.append, (handle.number, None))
        return handle

    def collect(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        if (results := self._send(self._enqueue(function, arguments))) is None:
            raise VectorsLostError
        return results

    def gather(self) -> Matrix:
        assert self._gather is not None
        if self._waiting:  # Vectors that are no longer used make room for the table.
            self._send(None)
        return self._gather()

    def _enqueue(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> int:
        pickler = _HandlePickler(file := io.BytesIO())
        pickler.generation = self._generation
        pickler.dump((function, arguments))
        self._waiting.append((number := next(self._numbers), file.getvalue()))
        return number

    def _send(self, wanted: int | None) -> list[Any] | None:
        """None if a worker was lost, and with it the objects of all handles."""
        calls = [self._waiting.popleft() for _ in range(len(self._waiting))]

        def attempt(run: Run) -> list[Any] | None:
            if self._generation != self._prepared.generation:
                return None
            return list(run(partial(scans.run_calls, calls=calls, wanted=wanted)))

        if (results := self._prepared.attempt(attempt)) is None:
            self._generation, self._losses = self._prepared.generation, self._losses + 1
            if self._losses == MAX_LOSSES_IN_A_ROW:
                raise too_many_losses("each time with its vectors")
        return results

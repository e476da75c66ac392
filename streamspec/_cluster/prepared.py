"""Steps whose effects stay on the workers. Shards that replace lost ones repeat them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from streamspec._cluster.shards import Shards
from streamspec._cluster.worker.owners import owners_of
from streamspec._cluster.worker.shard import Shard
from streamspec._cluster.worker_group import WorkerGroup

T = TypeVar("T")


class Run(Protocol):
    """`WorkerGroup.run` on the workers that hold the matrix."""

    def __call__(
        self,
        step: Callable[[Shard], T],
        *,
        only: Sequence[int] | None = ...,
        independent: bool = ...,
        bulky: bool = ...,
    ) -> Iterator[T]: ...


class Prepared:
    def __init__(self, shards: Shards, key: int | None = None) -> None:
        """With a `key`, the matrix lies whole on the worker that owns it."""
        self._shards, self._key = shards, key
        self._group: WorkerGroup | None = None
        self._steps: list[Callable[[Shard], object]] = []
        self._marked = 0
        self.holders: Sequence[int] = ()
        self.generation = 0
        """It rises with each loss, after which only the effects of the steps are left."""

    def without_steps(self) -> "Prepared":
        return Prepared(self._shards, self._key)

    def attempt(self, work: Callable[[Run], T]) -> T:
        """The work is repeated after a loss."""
        return self._shards.with_recovery(lambda group: work(self._caught_up(group)))

    def run(self, step: Callable[[Shard], T], **how: Any) -> list[T]:
        return self.attempt(lambda run: list(run(step, **how)))

    def add(self, step: Callable[[Shard], T], **how: Any) -> list[T]:
        results = self.run(step, **how)
        self.remember(step)
        return results

    def remember(self, step: Callable[[Shard], object]) -> None:
        """Add a step that has already been run."""
        self._steps.append(step)

    def mark(self) -> None:
        self._marked = len(self._steps)

    def back_to_mark(self) -> Self:
        """Forget the steps since the last `mark`."""
        del self._steps[self._marked :]
        return self

    def clear(self) -> bool:
        """Forget all steps, and say whether there were any."""
        had_steps, self._steps, self._marked = bool(self._steps), [], 0
        return had_steps

    def _caught_up(self, group: WorkerGroup) -> Run:
        run: Run = group.run
        self.holders = range(len(group))
        if self._key is not None:
            self.holders = owners_of(np.array([self._key], np.uint64), len(group)).tolist()
            run = partial(group.run, only=self.holders, independent=True)
        if group is not self._group:
            self.generation += 1
            for step in self._steps:
                run(partial(_without_result, step))
            self._group = group
        return run


def _without_result(step: Callable[[Shard], object], shard: Shard) -> None:
    step(shard)

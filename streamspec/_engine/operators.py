"""An operator's actor: it advances the operator from one pass to the next."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pykka

from streamspec._engine.footprint import footprint
from streamspec.contracts import Answer, Fold, Operator, Passes, Stat, Task


@dataclass(frozen=True)
class Subscribe:
    """The operator wants these folds run over the next pass."""

    folds: tuple[Fold, ...]
    state_bytes: int


@dataclass(frozen=True)
class Done:
    answers: Mapping[Stat, Answer]
    state_bytes: int = 0


class PassEnded:
    """The folds of the last Subscribe have seen the whole pass."""


class OperatorActor(pykka.ThreadingActor):
    """Is asked a Task, then PassEnded after each Subscribe, until it replies Done or raises."""

    use_daemon_thread = True

    def __init__(self, kind: type[Operator]) -> None:
        super().__init__()
        self._kind = kind
        self._operator: Operator | None = None
        self._task: Task
        self._passes: Passes[Mapping[Stat, Answer]]
        self._request: Fold | tuple[Fold, ...] = ()

    def on_receive(self, message: Task | PassEnded) -> Subscribe | Done:
        if isinstance(message, Task):
            self._operator = self._operator or self._kind()
            self._task, self._passes = message, self._operator.run(message)
            return self._advance(None, 0)
        held = self._measure()  # Folds are fullest now.
        request, self._request = self._request, ()
        if isinstance(request, Fold):
            return self._advance(request.result(), held)
        return self._advance(tuple(fold.result() for fold in request), held)

    def _advance(self, result: Any, held: int) -> Subscribe | Done:
        try:
            self._request = self._passes.send(result)
        except StopIteration as finished:
            answers = {stat: finished.value[stat] for stat in self._task.stats}
            del self._task, self._passes
            if not all(isinstance(answer, Answer) for answer in answers.values()):
                raise TypeError("an operator must return an Answer for each statistic") from None
            return Done(answers, held)
        folds = self._request if isinstance(self._request, tuple) else (self._request,)
        if not all(isinstance(fold, Fold) for fold in folds):
            raise TypeError("an operator must yield a Fold or a tuple of them")
        return Subscribe(folds, held)

    def _measure(self) -> int:
        return footprint(self._operator, self._passes, self._request, without=self._task)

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

    folds: list[Fold]
    state_bytes: int


@dataclass(frozen=True)
class Done:
    answers: Mapping[Stat, Answer]
    state_bytes: int = 0


@dataclass(frozen=True)
class PassEnded:
    """The folds of the last Subscribe, or kept ones in their place, have seen the whole cut."""

    folds: list[Fold]


class OperatorActor(pykka.ThreadingActor):
    """Is asked a Task, then PassEnded after each Subscribe, until it replies Done or raises."""

    use_daemon_thread = True

    def __init__(self, kind: type[Operator]) -> None:
        super().__init__()
        self._kind = kind
        self._operator: Operator | None = None
        self._task: Task
        self._passes: Passes[Mapping[Stat, Answer]]
        self._asked: tuple[Fold, ...] = ()
        self._single = True

    def on_receive(self, message: Task | PassEnded) -> Subscribe | Done:
        if isinstance(message, Task):
            self._operator = self._operator or self._kind()
            self._task, self._passes = message, self._operator.run(message)
            return self._advance(None, 0)
        # Folds are fullest now. An empty twin of a kept one was never touched, and does not count.
        twins = [fold for fold in self._asked if all(fold is not f for f in message.folds)]
        held = footprint(self._operator, self._passes, message.folds, without=[self._task, *twins])
        results = tuple(fold.result() for fold in message.folds)
        message.folds.clear()  # Pykka holds a message until the next one comes.
        self._asked = ()
        return self._advance(results[0] if self._single else results, held)

    def _advance(self, result: Any, held: int) -> Subscribe | Done:
        try:
            request = self._passes.send(result)
        except StopIteration as finished:
            answers = {stat: finished.value[stat] for stat in self._task.stats}
            del self._task, self._passes
            if not all(isinstance(answer, Answer) for answer in answers.values()):
                raise TypeError("an operator must return an Answer for each statistic") from None
            return Done(answers, held)
        self._single = not isinstance(request, tuple)
        self._asked = request if isinstance(request, tuple) else (request,)
        if not all(isinstance(fold, Fold) for fold in self._asked):
            raise TypeError("an operator must yield a Fold or a tuple of them")
        return Subscribe(list(self._asked), held)

"""Drives the operators of an epoch in step, so that they share each pass."""

import logging
import sys
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import lru_cache, partial
from types import GeneratorType, ModuleType
from typing import Any, Protocol

import numpy as np

from streamspec._errors import InputError, StreamspecError, UndefinedError, VectorsLostError
from streamspec.contracts import Answer, Fold, Operator, Passes, Shards, Stat, Task

log = logging.getLogger("streamspec")

RunPass = Callable[[Mapping[str, list[Fold]]], Mapping[str, Exception]]
"""Feeds each operator's folds one pass, and returns the errors of those that raised."""


@dataclass(frozen=True)
class Subscribe:
    """The operator wants these folds run over the next pass."""

    folds: list[Fold]
    state_bytes: int


@dataclass(frozen=True)
class PassEnded:
    """The folds of the last Subscribe, or kept ones in their place, have seen the whole cut."""

    folds: list[Fold]


@dataclass(frozen=True)
class Done:
    answers: Mapping[Stat, Answer]
    state_bytes: int = 0


class Host(Protocol):
    """Holds one operator, and advances it from one pass to the next.

    It is sent a Task, then PassEnded after each Subscribe, until it replies Done or raises.
    """

    def submit(self, message: Task | PassEnded) -> Callable[[], Subscribe | Done]:
        """Returns a call that waits for the reply."""

    def stop(self) -> None: ...


class InlineHost:
    """Advances an operator on the thread that waits for its reply."""

    def __init__(self, kind: type[Operator]) -> None:
        self._kind = kind
        self._operator: Operator | None = None
        self._task: Task
        self._passes: Passes[Mapping[Stat, Answer]]
        self._yielded: tuple[Fold, ...] = ()
        self._single = True

    def submit(self, message: Task | PassEnded) -> Callable[[], Subscribe | Done]:
        return partial(self.step, message)

    def stop(self) -> None:
        """It has no thread to stop."""

    def step(self, message: Task | PassEnded) -> Subscribe | Done:
        if isinstance(message, Task):
            self._operator = self._operator or self._kind()
            self._task, self._passes = message, self._operator.run(message)
            return self._advance(None, 0)
        # Folds are fullest now. One that a kept fold replaced has stayed empty, and is not counted.
        unused = [fold for fold in self._yielded if all(fold is not f for f in message.folds)]
        held = footprint(self._operator, self._passes, message.folds, without=unused)
        results = tuple(fold.result() for fold in message.folds)
        message.folds.clear()  # An actor holds a message until the next one comes.
        self._yielded = ()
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
        self._yielded = request if isinstance(request, tuple) else (request,)
        if not all(isinstance(fold, Fold) for fold in self._yielded):
            raise TypeError("an operator must yield a Fold or a tuple of them")
        return Subscribe(list(self._yielded), held)


MakeHost = Callable[[type[Operator]], Host]


@dataclass
class Outcome:
    """What one method made of its task."""

    answers: Mapping[Stat, Answer] = field(default_factory=dict)
    passes: int = 0
    state_bytes: int = 0


def failure(error: Exception) -> Answer:
    if isinstance(error, UndefinedError):
        return Answer(status="undefined", reason=str(error))
    log.debug("The cause of a failed estimate:", exc_info=error)
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return Answer(status="failed", reason=f"{kind}{error}")


class Driver:
    """An operator that raises fails alone, and a new instance takes its place in the next epoch."""

    def __init__(self, operators: Mapping[str, type[Operator]], make_host: MakeHost) -> None:
        self._operators, self._make_host = operators, make_host
        self._hosts: dict[str, Host] = {}

    def solve(self, tasks: Mapping[str, Task], run_pass: RunPass) -> dict[str, Outcome]:
        outcomes = {name: Outcome() for name in tasks}

        def fail(name: str, error: Exception) -> None:
            outcomes[name].answers = dict.fromkeys(tasks[name].stats, failure(error))
            self._hosts.pop(name).stop()

        for name in tasks.keys() - self._hosts.keys():
            self._hosts[name] = self._make_host(self._operators[name])
        tasks = {name: _runnable(self._operators[name], task) for name, task in tasks.items()}
        replies = {name: self._hosts[name].submit(task) for name, task in tasks.items()}
        while replies:
            subscribed, again = {}, []
            for name, wait_for_reply in replies.items():
                outcome = outcomes[name]
                try:
                    reply = wait_for_reply()
                    outcome.state_bytes = max(outcome.state_bytes, reply.state_bytes)
                    if isinstance(reply, Done):
                        outcome.answers = reply.answers
                    elif outcome.passes == tasks[name].max_passes:
                        raise RuntimeError(f"{name} asked for more passes than --max-passes")
                    else:
                        subscribed[name] = reply.folds
                        outcome.passes += 1
                except VectorsLostError:
                    outcome.passes = 0
                    again.append(name)
                except Exception as error:
                    if tasks[name].matrix.shards and isinstance(error, StreamspecError):
                        raise  # The cluster is at fault, as in a pass.
                    fail(name, error)

            try:
                errors = run_pass(subscribed) if subscribed else {}
            except StreamspecError:
                raise  # The log or the disk is at fault, and later epochs would fare no better.
            except Exception as error:
                errors = dict.fromkeys(subscribed, error)
            for name, cause in errors.items():
                fail(name, cause)
            replies = {
                name: self._hosts[name].submit(PassEnded(subscribed[name]))
                for name in subscribed
                if name not in errors
            } | {name: self._hosts[name].submit(tasks[name]) for name in again}
        return outcomes

    def close(self) -> None:
        while self._hosts:
            self._hosts.popitem()[1].stop()


def _runnable(operator: type[Operator], task: Task) -> Task:
    shards = None if operator.sharded else task.matrix.shards
    return replace(task, matrix=shards.gather()) if shards else task


_NO_STATE = ModuleType, Task, Stat, Shards, Enum, Executor, np.dtype, str, frozenset, type(None)
"""What an operator is given or declares, and does not build."""


def footprint(*roots: object, without: Iterable[object]) -> int:
    """Bytes reachable through attributes, containers and the locals of generators."""
    total, seen, pending = 0, set(map(id, without)), list(roots)
    while pending:
        item = pending.pop()
        kind: type = type(item)
        if id(item) in seen or not (parts := _parts_of(kind)):
            continue
        seen.add(id(item))
        total += sys.getsizeof(item)  # For an array, this has the data only if it owns them.
        pending += parts(item)
    return total


@lru_cache(1024)
def _parts_of(kind: type) -> Callable[[Any], Iterable[object]] | None:
    """None for what is no state. It goes by the type, since the walk is made in every pass."""
    if issubclass(kind, (*_NO_STATE, Callable)):  # type: ignore[arg-type]
        return None
    if issubclass(kind, np.ndarray):
        return lambda array: (array.base,)
    if kind is GeneratorType:
        return lambda g: (*g.gi_frame.f_locals.values(), g.gi_yieldfrom) if g.gi_frame else ()
    if issubclass(kind, dict):
        return lambda mapping: (*mapping, *mapping.values())
    if issubclass(kind, (list, tuple, set)):
        return iter
    return (lambda item: vars(item).values()) if kind.__dictoffset__ else lambda _: ()

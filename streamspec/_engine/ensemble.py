"""Drives the operators of an epoch in step, and replaces those that fail."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import pykka

from streamspec._engine.actors import Shutdown
from streamspec._engine.operators import Done, OperatorActor, PassEnded, Subscribe
from streamspec._errors import StreamspecError
from streamspec._plugins import operators
from streamspec.contracts import Answer, Fold, Stat, Task

log = logging.getLogger("streamspec")

RunPass = Callable[[Mapping[str, list[Fold]]], Mapping[str, Exception]]


@dataclass
class Outcome:
    """What one method made of its task."""

    answers: Mapping[Stat, Answer] = field(default_factory=dict)
    passes: int = 0
    state_bytes: int = 0


def failure(stats: Sequence[Stat], error: Exception) -> dict[Stat, Answer]:
    log.debug("The cause of a failed estimate:", exc_info=error)
    return dict.fromkeys(stats, Answer(status="failed", reason=f"{type(error).__name__}: {error}"))


class Ensemble:
    def __init__(self, shutdown: Shutdown) -> None:
        self._shutdown = shutdown
        self._actors: dict[str, pykka.ActorRef[OperatorActor]] = {}

    def solve(self, tasks: Mapping[str, Task], run_pass: RunPass) -> dict[str, Outcome]:
        outcomes = {name: Outcome() for name in tasks}

        def fail(name: str, error: Exception) -> None:
            outcomes[name].answers = failure(tasks[name].stats, error)
            self._actors.pop(name).stop()

        replies = {name: self._actor(name).ask(task, block=False) for name, task in tasks.items()}
        while replies:
            subscribed = {}
            for name, future in replies.items():
                outcome = outcomes[name]
                try:
                    reply: Subscribe | Done = self._shutdown.result(future)
                    outcome.state_bytes = max(outcome.state_bytes, reply.state_bytes)
                    if isinstance(reply, Done):
                        outcome.answers = reply.answers
                    elif outcome.passes == tasks[name].max_passes:
                        raise RuntimeError(f"{name} asked for more passes than --max-passes")
                    else:
                        subscribed[name] = reply.folds
                        outcome.passes += 1
                except Exception as error:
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
                name: self._actors[name].ask(PassEnded(subscribed[name]), block=False)
                for name in subscribed
                if name not in errors
            }
        return outcomes

    def stop(self) -> None:
        while self._actors:
            # A call into LAPACK cannot be interrupted, and Ctrl-C must not wait for it.
            self._actors.popitem()[1].stop(block=False)

    def _actor(self, name: str) -> pykka.ActorRef[OperatorActor]:
        if name not in self._actors:
            self._actors[name] = OperatorActor.start(operators()[name])
        return self._actors[name]

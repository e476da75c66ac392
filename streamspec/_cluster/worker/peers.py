"""Messages between the workers of a job."""

import threading
from collections.abc import Hashable, Sequence
from concurrent.futures import Future, wait
from typing import Any

from streamspec._cluster.calls import ActorAddress

POLL_SECONDS = 0.2


class AbandonedError(Exception):
    """The coordinator has given these shards up."""


class Peers:
    """Workers are named by their distance around a ring: 1 is the next, and -1 the one before."""

    def __init__(self, number: int, actors: Sequence[ActorAddress], worker: Any) -> None:
        self.number, self.count = number, len(actors)
        self.abandoned = threading.Event()
        self._actors, self._worker = actors, worker
        self._round = 0
        self._mail: dict[Hashable, Any] = {}
        self._sent: list[Future[None]] = []
        self._arrival = threading.Condition()

    def check(self) -> None:
        if self.abandoned.is_set():
            raise AbandonedError

    def call(self, number: int, method: str, argument: Any) -> Future[Any]:
        return self._actors[number].call(self._worker, method, argument)

    def begin_round(self) -> None:
        """All workers call it together. Within a round, a subject goes once to each distance."""
        self._round += 1

    def send(self, distance: int, subject: Hashable, content: Any) -> None:
        """It does not wait, so the content must not change afterwards."""
        self._raise_if_undelivered()
        letter = (self._round, distance, subject), content
        self._sent.append(self.call((self.number + distance) % self.count, "deliver", letter))

    def take(self, distance: int, subject: Hashable) -> Any:
        """Wait for what the worker at this distance has sent."""
        key = self._round, -distance, subject
        with self._arrival:
            while key not in self._mail:
                self.check()
                self._raise_if_undelivered()
                self._arrival.wait(POLL_SECONDS)
            return self._mail.pop(key)

    def deliver(self, key: Hashable, content: Any) -> None:
        with self._arrival:
            self._mail[key] = content
            self._arrival.notify_all()

    def flush(self) -> None:
        """A letter that is lost must fail this step, since its receiver would wait for ever."""
        while self._sent:
            self.check()
            wait(self._sent, POLL_SECONDS)
            self._raise_if_undelivered()

    def _raise_if_undelivered(self) -> None:
        for done in [each for each in self._sent if each.done()]:
            self._sent.remove(done)
            done.result()

"""The ways out of a job: an actor for each sink, and a queue to the caller."""

import queue
import threading
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import Any, TypeVar

import pykka

from streamspec._engine.actors import Mailbox, Shutdown, Stage
from streamspec._estimate import Estimate
from streamspec.contracts import Sink

T = TypeVar("T")
IN_FLIGHT = 3
"""Epochs towards each sink and the caller."""


class Writer(Stage[Callable[[Sink], object]]):
    def __init__(self, shutdown: Shutdown, sink: Sink) -> None:
        super().__init__(shutdown)
        self._sink = sink

    def handle(self, message: Callable[[Sink], object]) -> None:
        message(self._sink)


class Outlet:
    """Makes calls on a sink's own thread, in order. One that raises ends the job."""

    def __init__(self, name: str, sink: Sink, shutdown: Shutdown) -> None:
        self.name, self._shutdown = name, shutdown
        self._writer = Writer.start(shutdown, sink)
        self.post = Mailbox[Callable[[Sink], object]](self._writer, shutdown, IN_FLIGHT).post

    def ask(self, call: Callable[[Sink], T]) -> T:
        reply: pykka.ThreadingFuture[T] = pykka.ThreadingFuture()
        self.post(lambda sink: reply.set(call(sink)))
        return self._shutdown.result(reply, linger=True)

    def mark_among(self, marks: Mapping[str, Any]) -> Any:
        """Its own, though the brokers, settings or folder in its name may have changed since.

        A sink can tell a mark that is not its own, and then reads from its start.
        """
        alike = (mark for name, mark in marks.items() if _gist(name) == _gist(self.name))
        return marks.get(self.name, next(alike, None))

    def stop(self) -> None:
        self._writer.stop()


def _gist(location: str) -> tuple[str, str]:
    """The scheme, and the name of the topic or file."""
    scheme, _, rest = location.partition("?")[0].rpartition("://")
    return scheme, rest.rpartition("/")[2]


class Outbox:
    """Carries epochs from the coordinator to the calling thread."""

    def __init__(self, shutdown: Shutdown) -> None:
        self._shutdown = shutdown
        self._epochs: queue.SimpleQueue[Sequence[Estimate] | None] = queue.SimpleQueue()
        self._credit = threading.Semaphore(IN_FLIGHT)
        shutdown.on_request = lambda: self._epochs.put(None)

    def post(self, estimates: Sequence[Estimate]) -> None:
        if estimates:
            self._shutdown.acquire(self._credit)
            self._epochs.put(estimates)

    def wait_until_taken(self) -> None:
        for _ in range(IN_FLIGHT):
            self._shutdown.acquire(self._credit)
        self._credit.release(IN_FLIGHT)

    def drain(self) -> Generator[Estimate, None, None]:
        while (estimates := self._epochs.get()) is not None:
            yield from estimates[:-1]
            self._credit.release()
            yield estimates[-1]

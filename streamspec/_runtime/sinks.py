"""An actor for each sink."""

import logging
import threading
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import pykka

from streamspec._runtime.actors import Mailbox, Shutdown, Stage
from streamspec.contracts import Sink

T = TypeVar("T")
log = logging.getLogger("streamspec")
_SECONDS_TO_CLOSE = 1
IN_FLIGHT = 3
"""The most epochs that may wait for each sink, and for the caller."""


class _Writer(Stage[Callable[[Sink], object]]):
    def __init__(self, shutdown: Shutdown, sink: Sink) -> None:
        super().__init__(shutdown)
        self._sink = sink

    def handle(self, message: Callable[[Sink], object]) -> None:
        message(self._sink)


class SinkActor:
    """Makes calls on a sink's own thread, in order. One that raises ends the job."""

    def __init__(self, name: str, sink: Sink, shutdown: Shutdown) -> None:
        self.name, self._sink, self._shutdown = name, sink, shutdown
        self._writer = _Writer.start(shutdown, sink)
        self.post = Mailbox[Callable[[Sink], object]](self._writer, shutdown, IN_FLIGHT).post

    def ask(self, call: Callable[[Sink], T]) -> T:
        reply: pykka.ThreadingFuture[T] = pykka.ThreadingFuture()
        self.post(lambda sink: reply.set(call(sink)))
        return self._shutdown.result(reply, linger=True)

    def mark_among(self, marks: Mapping[str, Any]) -> Any:
        """This sink's mark, even if the brokers, settings or folder in its name have changed.

        A sink can tell a mark that is not its own, and then reads from its start.
        """
        alike = (
            mark
            for name, mark in marks.items()
            if _scheme_and_name(name) == _scheme_and_name(self.name)
        )
        return marks.get(self.name, next(alike, None))

    def close(self) -> None:
        """The sink first writes all that it was sent, unless it is stuck in an abandoned job."""
        finished = False
        try:
            finished = self._shutdown.wait_for(self._writer.stop(block=False))
        except BaseException:  # A signal has ended the wait.
            self._shutdown.abandon()
            raise
        finally:
            if finished:
                self._sink.close()
            else:
                self._give_up()

    def _give_up(self) -> None:
        log.warning(
            "The job stops without waiting longer for %s. With --state, the next run writes what "
            "is missing there.",
            "standard output" if self.name == "-" else self.name.partition("?")[0],
        )
        # Closing wakes a write that waits for a broker, but may be held up by the write itself.
        closing = threading.Thread(target=self._sink.close, daemon=True)
        closing.start()
        closing.join(_SECONDS_TO_CLOSE)


def _scheme_and_name(location: str) -> tuple[str, str]:
    """The scheme, and the name of the topic or file."""
    scheme, _, rest = location.partition("?")[0].rpartition("://")
    return scheme, rest.rpartition("/")[2]

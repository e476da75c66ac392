"""Starts the actors of a job, hands on its estimates, and stops them again."""

import os
import queue
import threading
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, suppress
from functools import cache

import pykka

from streamspec._engine.actors import Mailbox, Shutdown, Stage
from streamspec._engine.coordinator import Coordinator
from streamspec._engine.epochs import Progress
from streamspec._engine.preparation import Explain
from streamspec._engine.reader import Message, Reader
from streamspec._errors import InputError
from streamspec._estimate import Estimate
from streamspec._options import Options
from streamspec._plugins import open_sink, open_source
from streamspec._stats import parse_stats
from streamspec.contracts import Sink, WriteOptions

_IN_FLIGHT = 3  # Chunks towards the coordinator, and epochs towards each sink and the caller.
_READER_GRACE_SECONDS = 1


class Writer(Stage[Sequence[Estimate]]):
    """A sink's actor."""

    def __init__(self, shutdown: Shutdown, sink: Sink) -> None:
        super().__init__(shutdown)
        self._sink = sink

    def handle(self, message: Sequence[Estimate]) -> None:
        self._sink.write(message)


class Outbox:
    """Carries epochs from the coordinator to the calling thread."""

    def __init__(self, shutdown: Shutdown) -> None:
        self._shutdown = shutdown
        self._epochs: queue.SimpleQueue[Sequence[Estimate] | None] = queue.SimpleQueue()
        self._credit = threading.Semaphore(_IN_FLIGHT)
        shutdown.on_request = lambda: self._epochs.put(None)

    def post(self, estimates: Sequence[Estimate]) -> None:
        self._shutdown.acquire(self._credit)
        self._epochs.put(estimates)

    def drain(self) -> Generator[Estimate, None, None]:
        while (estimates := self._epochs.get()) is not None:
            yield from estimates
            self._credit.release()


def run_job(
    location: object,
    options: Options,
    sinks: Sequence[tuple[str, str | None]],
    progress: Progress = lambda activity: None,
    explain: Explain | None = None,
) -> Generator[Estimate, None, None]:
    """`sinks` pairs each location with its format."""
    parse_stats(options.stats or (), options.method)  # A typo must not wait for a long read.
    for sink_location, _ in sinks:
        if _same_place(location, sink_location):
            raise InputError(f"{sink_location} is also the source. Send the estimates elsewhere.")
    shutdown = Shutdown()
    outbox = Outbox(shutdown)
    # The stack unwinds upstream first, so each sink still writes all that it was sent.
    with ExitStack() as stack:
        source = open_source(location, options)
        stack.callback(close_source := cache(source.close))

        outputs: list[Callable[[Sequence[Estimate]], None]] = []
        for sink_location, sink_format in sinks:
            sink = open_sink(sink_location, WriteOptions(format=sink_format))
            stack.callback(sink.close)
            writer = Writer.start(shutdown, sink)
            stack.callback(writer.stop)
            outputs.append(Mailbox[Sequence[Estimate]](writer, shutdown, _IN_FLIGHT).post)

        outputs.append(outbox.post)
        coordinator = Coordinator.start(shutdown, source, options, outputs, progress, explain)
        stack.callback(coordinator.stop)
        inbox = Mailbox[Message](coordinator, shutdown, _IN_FLIGHT)
        reader = Reader.start(shutdown, source, inbox, not options.until_end)
        stack.callback(_stop_unless_blocked, reader)
        stack.callback(close_source)  # This wakes a reader that waits for input.
        stack.callback(shutdown.request)
        Mailbox[None](reader, shutdown, 1).post(None)
        yield from outbox.drain()
    if shutdown.error:
        raise shutdown.error


def _same_place(source: object, sink: str) -> bool:
    if sink == "-" or not isinstance(source, str | os.PathLike):
        return False
    return os.path.realpath(source) == os.path.realpath(sink)


def _stop_unless_blocked(reader: pykka.ActorRef[Reader]) -> None:
    """A read that `close` does not wake is left to end in its own time."""
    with suppress(pykka.Timeout):
        reader.stop(timeout=_READER_GRACE_SECONDS)

"""Starts the actors of a job, hands on its estimates, and stops them again."""

import os
from collections.abc import Generator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from operator import methodcaller
from typing import Any

import pykka

from streamspec._clocks import make_clock
from streamspec._clocks.clock import Clock
from streamspec._errors import DamagedError, InputError, require_extra
from streamspec._estimate import Estimate
from streamspec._options import Destination, Options
from streamspec._places import overlaps
from streamspec._plugins import open_sink, open_source
from streamspec._runtime.actors import Mailbox, Shutdown
from streamspec._runtime.coordinator import Coordinator, Observers, Start
from streamspec._runtime.dead_letters import DeadLetters
from streamspec._runtime.delivery import CommittedDelivery, Delivery
from streamspec._runtime.exits import closed_at_exit
from streamspec._runtime.inputs import Input, LocalInput, MapInput
from streamspec._runtime.outbox import Outbox
from streamspec._runtime.reader import INBOX_LIMIT, Message, Reader
from streamspec._runtime.recompute import Excerpt, Published, published
from streamspec._runtime.sinks import SinkActor
from streamspec._runtime.state_directory import StateDirectory
from streamspec._runtime.state_options import check_fixed_options, resumed_options
from streamspec._solver.planner import Explain
from streamspec._solver.statistics import choose_methods, parse_request
from streamspec._spool.scratch import Files
from streamspec._store.store import Report, no_report
from streamspec.contracts import Sink, WriteOptions

Sinks = Sequence[tuple[Destination, str | None]]
"""Each sink's location and format."""
_READER_GRACE_SECONDS = 1


def run_job(
    location: object,
    options: Options,
    sinks: Sinks,
    progress: Report = no_report,
    explain: Explain | None = None,
) -> Generator[Estimate, None, None]:
    before = None if options.recompute is None else published(options.recompute, options)
    options = before.options if before else options
    # A typo must not wait for a long read.
    named = parse_request(options.stats or (), choose_methods(options.method)).names_nodes
    options = replace(options, keeps_names=named)
    _check_destinations(location, [place for place, _ in sinks], options.dead_letters)
    shutdown = Shutdown()
    outbox = Outbox(shutdown)
    # The stack unwinds upstream first, so each sink still writes all that it was sent.
    with closed_at_exit() as stack:
        state = None if options.state is None else StateDirectory(options.state)
        checkpoint = stack.enter_context(closing(state)).read() if state else None
        options = resumed_options(options, checkpoint)
        source, coordinator_kind = _open_input(location, options, before, state, shutdown)
        stack.callback(source.close)
        job = options.job or source.name
        index_files = state.index_files if state else None
        clock = make_clock(options, growing=source.growing, files=index_files)
        if state and checkpoint:
            _restore(checkpoint, state, options, source, clock)

        actors, letters = _start_sinks(stack, sinks, options, job, state, shutdown)
        delivery = Delivery(actors, outbox, letters)
        if state:
            delivery = CommittedDelivery(actors, outbox, letters, state, checkpoint)
        position, observers = clock.position, Observers(progress, explain)
        coordinator = coordinator_kind.start(
            shutdown, source, options, clock, delivery, observers, state, before
        )
        stack.callback(coordinator.stop)
        Mailbox[Start](coordinator, shutdown, 1).post(Start(checkpoint))
        if isinstance(source, LocalInput):
            inbox = Mailbox[Message](coordinator, shutdown, INBOX_LIMIT)
            reader = Reader.start(shutdown, source.source, inbox, options)
            stack.callback(_stop_unless_blocked, reader)
            stack.callback(source.close)  # This wakes a reader that waits for input.
            Mailbox[Mapping[int, int]](reader, shutdown, 1).post(position)
        stack.push(lambda error, *_: shutdown.abandon() if error else shutdown.request())
        yield from outbox.drain()
    if shutdown.error:
        raise shutdown.error


def _open_input(
    location: object,
    options: Options,
    before: Published | None,
    state: StateDirectory | None,
    shutdown: Shutdown,
) -> tuple[Input, type[Coordinator]]:
    """Under --recompute, only the record's cut is read."""
    files = state.files if state else Files()
    if options.cluster:
        require_extra("distributed", "cluster", "--cluster")
        from streamspec._cluster.coordinator import ClusterCoordinator, ClusterInput
        from streamspec._cluster.worker.shard import SourceSpec

        cut, groups = (before.cut, before.groups) if before else (None, None)
        spec = SourceSpec(location, options, cut, groups)
        return ClusterInput(spec, shutdown, files), ClusterCoordinator
    source = open_source(location, options)
    if (matrix := source.linear_map()) is not None:
        return MapInput(source, matrix, options, files), Coordinator
    source = Excerpt(source, before.cut, before.groups) if before else source
    return LocalInput(source, options, files), Coordinator


def _restore(
    checkpoint: dict[str, Any], state: StateDirectory, options: Options, source: Input, clock: Clock
) -> None:
    check_fixed_options(checkpoint, options, options.job or source.name)
    source.restore(checkpoint["source"])
    try:
        clock.restore(checkpoint["clock"])
    except DamagedError as damage:
        raise state.damaged(str(damage)) from None


def _start_sinks(
    stack: ExitStack,
    sinks: Sinks,
    options: Options,
    job: str,
    state: StateDirectory | None,
    shutdown: Shutdown,
) -> tuple[list[SinkActor], DeadLetters]:
    names: list[str] = []

    def start(place: Destination, encoding: str | None, writer: str) -> SinkActor:
        place = place if isinstance(place, Sink) else os.fspath(place)
        writing = WriteOptions(format=encoding, writer=None if state is None else writer)
        sink = open_sink(place, writing)
        # A restart finds each sink's mark and file by this name.
        if isinstance(place, Sink) or sink.public_name:
            name = sink.public_name or type(sink).__name__
            names.append(name)
            name += f" {count}" if (count := names.count(name)) > 1 else ""
        else:
            name = place if "://" in place else os.path.normpath(place)
        actor = stack.enter_context(closing(SinkActor(name, sink, shutdown)))
        if state:
            actor.post(methodcaller("use_state", state.sink_path(name)))
        return actor

    actors = [start(place, encoding, job) for place, encoding in sinks]
    if options.metrics_port is not None:
        from streamspec._monitor.metrics import MetricsSink

        actors.append(start(MetricsSink(options.metrics_host, options.metrics_port), None, job))
    letters = options.dead_letters
    actor = None if letters is None else start(letters, None, f"{job}.rejected")
    return actors, DeadLetters(job, actor)


def _check_destinations(
    source: object, sinks: Sequence[Destination], letters: "Destination | None"
) -> None:
    for place in (*sinks, *([] if letters is None else [letters])):
        if not isinstance(place, str | os.PathLike | Sink):
            raise InputError(f"{place!r} is no path, URL or instance of streamspec.contracts.Sink.")
    for place in sinks:
        if not isinstance(place, Sink) and overlaps(source, place):
            raise InputError(f"{place} is also the source. Send the estimates elsewhere.")
    if letters is not None and any(
        place is letters if isinstance(letters, Sink) else overlaps(place, letters)
        for place in (source, *sinks)
    ):
        raise InputError("--dead-letters is also the source or a sink. Give another place.")


def _stop_unless_blocked(reader: pykka.ActorRef[Reader]) -> None:
    """A read that `close` does not wake is left to end in its own time."""
    with suppress(pykka.Timeout):
        reader.stop(timeout=_READER_GRACE_SECONDS)

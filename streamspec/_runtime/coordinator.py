"""The coordinator: it stores what the reader sends, pins cuts and publishes their estimates."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

from numpy.typing import NDArray

from streamspec._clocks.clock import Clock
from streamspec._errors import DamagedError, StreamspecError
from streamspec._estimate import Estimate, with_fields
from streamspec._groups.tracked_groups import TrackedGroups
from streamspec._log.events import Arrival, Epoch, Event, Expiry, Rejection
from streamspec._log.multiset_hash import MultisetHash
from streamspec._log.row_cuts import RowCuts
from streamspec._matrix.spec import MatrixSpec, resolve_spec
from streamspec._options import Options
from streamspec._runtime.actors import ActorHost, Shutdown, Stage, Stopped
from streamspec._runtime.delivery import Delivery
from streamspec._runtime.epoch_end import EpochEnd, refill_steps
from streamspec._runtime.inputs import Input
from streamspec._runtime.lag import Lag
from streamspec._runtime.reader import (
    BacklogProgress,
    CaughtUp,
    EndOfInput,
    HeldBack,
    Message,
    SourceOutage,
)
from streamspec._runtime.recompute import Published
from streamspec._runtime.state_directory import StateDirectory
from streamspec._runtime.state_options import description_of, fixed_options
from streamspec._solver.driver import Host, InlineHost
from streamspec._solver.planner import Explain
from streamspec._solver.tracked_matrix import TrackedMatrix
from streamspec._spool.scratch import Files
from streamspec._store.store import Report
from streamspec.contracts import Chunk, Description, Operator, View

log = logging.getLogger("streamspec")


@dataclass(frozen=True)
class Start:
    """The first message. The source and the clock already stand where the checkpoint has them."""

    checkpoint: Mapping[str, Any] | None


@dataclass(frozen=True)
class Observers:
    """Both are called from the coordinator's thread."""

    progress: Report
    explain: Explain | None


class Coordinator(Stage[Message | Start]):
    def __init__(
        self,
        shutdown: Shutdown,
        source: Input,
        options: Options,
        clock: Clock,
        delivery: Delivery,
        observers: Observers,
        state: StateDirectory | None,
        before: Published | None,
    ) -> None:
        """`before` are the records that are computed again, if any are."""
        super().__init__(shutdown)
        self._source, self._options, self._clock = source, options, clock
        self._delivery, self._observers = delivery, observers
        self._state, self._before = state, before
        self._job, self._lag = options.job or source.name, Lag(source, clock.position)
        self._pool = ThreadPoolExecutor(options.thread_count, "streamspec-scan")
        self._consistent = False
        """Whether the clock and the store agree, as they do between messages."""
        self._epoch: int | None = None
        self._ended: EpochEnd | None = None
        # The description sets these, and it comes before the first update.
        self._description: Description | None = None
        self._tracked: TrackedGroups | None = None
        self._directions: MultisetHash | None = None
        self._row_cuts: RowCuts | None = None
        self._warned_of_nothing = self._input_ended = False

    def handle(self, message: Message | Start) -> None:
        self.shutdown.check()
        self._consistent, clock, progress = False, self._clock, self._observers.progress
        match message:
            case Start(checkpoint):
                self._start(checkpoint)
            case Description() if not self._tracked:
                self._track(message)
            case Chunk():
                self._process(clock.take(self._without_names(message)))
                self._check_readable("reading")
                progress(f"read {clock.counters.updates:,} updates")
            case BacklogProgress(seconds):
                self._process(clock.complete(seconds))
            case SourceOutage(start, end):
                clock.note_outage(start, end)
            case HeldBack(partitions):
                clock.note_held_back(partitions)
            case CaughtUp(as_of):
                self._check_readable("caught up")
                self._process(clock.caught_up(as_of))
                self._lag.caught_up(as_of)
                progress(f"read {clock.counters.updates:,} updates, waiting for more")
            case EndOfInput(None):
                self._check_readable("ended")
                self._input_ended = True
                self._process(clock.end())
        self._delivery.save(now=isinstance(message, EndOfInput))
        self._consistent = True
        if isinstance(message, EndOfInput):
            self.shutdown.request(message.error)

    def on_stop(self) -> None:
        try:
            if self._consistent:
                with suppress(Stopped):
                    self._delivery.save(now=True)
        except Exception as error:
            self.shutdown.request(error)
        if self._tracked:
            self._tracked.close()
        self._tracked = None
        self._pool.shutdown()

    def _start(self, checkpoint: Mapping[str, Any] | None) -> None:
        self._ended = EpochEnd.restored(checkpoint)
        self._delivery.start(self._snapshot, lambda: self._clock.position)
        if checkpoint is None or (description := description_of(checkpoint)) is None:
            return
        log.info(
            "Going on with epoch %d from %s.", self._clock.counters.epochs, self._options.state
        )
        names_lost = not self._restore_names(checkpoint.get("names"))
        try:
            restored = (tracked := self._track(description)).restore(checkpoint["epochs"])
        except DamagedError as damage:
            log.warning("The spool is damaged (%s), and is built again from the source.", damage)
            tracked = self._track(description)
            try:
                restored = tracked.restore(checkpoint["epochs"], with_spools=False)
            except DamagedError as lasting:
                assert self._state is not None
                raise self._state.damaged(str(lasting)) from None
        self._directions = None
        if not restored:
            self._refill(tracked)
            self._delivery.save(anyway=True)
        elif names_lost:
            with suppress(StreamspecError):  # The rest are learned as they come again.
                for arrival in self._source.missing_arrivals(tracked.spec, self._clock):
                    self.shutdown.check()
                    self._without_names(arrival.chunk)

    def _restore_names(self, saved: Any) -> bool:
        try:
            self._source.names.restore(saved if self._options.keeps_names else None)
        except DamagedError as damage:
            log.warning("The names of the nodes are damaged (%s), and are read again.", damage)
            return False
        return True

    def _without_names(self, chunk: Chunk) -> Chunk:
        """The names go to the job's table, so that no store holds on to them."""
        if (names := chunk.batch.names) is None:
            return chunk
        if self._options.keeps_names:
            self._source.names.add(names)
        return replace(chunk, batch=replace(chunk.batch, names=None))

    def _live_ids(self) -> Iterator[NDArray[Any]]:
        assert self._tracked is not None
        yield from self._tracked.live_ids()
        yield from self._source.unstored_ids(self._tracked.spec, self._clock)

    def _refill(self, tracked: TrackedGroups) -> None:
        """Give empty stores all that the clock has read."""
        try:
            for step in refill_steps(self._ended, tracked.spec, self._options.schedule):
                if isinstance(step, EpochEnd):
                    tracked.end_epoch(step.as_epoch())
                    continue
                for arrival in step(self._source.missing_arrivals(tracked.spec, self._clock)):
                    self.shutdown.check()
                    chunk = self._without_names(arrival.chunk)
                    tracked.add(replace(arrival, chunk=chunk), again=True)
        except StreamspecError as error:
            raise StreamspecError(f"The spool cannot be built again. {error}") from error

    def _snapshot(self) -> dict[str, Any]:
        # Until an update has come, the description is only a default.
        description = self._description if self._clock.counters.updates else None
        return {
            "meaning": fixed_options(self._options, self._job, description),
            "description": description and asdict(description),
            "source": self._source.snapshot(),
            "clock": self._clock.snapshot(),
            "epochs": self._tracked.snapshot() if self._tracked else None,
            "epoch_end": self._ended and self._ended.snapshot(),
            "names": self._source.names.snapshot(),
        }

    def _track(self, description: Description) -> TrackedGroups:
        if self._tracked:
            self._tracked.close()
        self._description, self._tracked = description, None
        spec = resolve_spec(self._options, description)
        state = self._state
        files = (state.files, state.index_files) if state else (Files(), Files())
        self._tracked = TrackedGroups(self._track_one, spec, self._options, *files)
        self._tracked.expect(self._before.groups if self._before else ())
        self._directions = MultisetHash() if spec.may_double else None
        windowed = self._options.schedule.window and description.width is None
        self._row_cuts = RowCuts() if windowed and not spec.rule.undirected else None
        return self._tracked

    def _track_one(self, spec: MatrixSpec, files: Files, group: str | None) -> TrackedMatrix:
        return TrackedMatrix(
            self._source.open_store(spec, self._report, files, group),
            spec,
            self._options,
            self._job,
            make_host=self._host,
            report=self._report,
            explain=self._observers.explain,
            spell=self._source.names.spell,
        )

    def _host(self, kind: type[Operator]) -> Host:
        """The operators of groups run on this thread, since there may be thousands."""
        return InlineHost(kind) if self._options.group_by else ActorHost(self.shutdown, kind)

    def _report(self, activity: str) -> None:
        self.shutdown.check()
        if activity:
            self._observers.progress(f"epoch {self._epoch}: {activity}")

    def _check_readable(self, moment: str) -> None:
        self._delivery.dead_letters.check_readable(self._clock.counters, moment, self._source.name)
        counters, name = self._clock.counters, self._source.name
        if counters.updates or counters.too_late or self._warned_of_nothing:
            return
        if counters.filtered:
            self._warned_of_nothing = moment != "reading"
            if self._warned_of_nothing:
                cure = "`streamspec inspect` shows their values"
                log.warning(
                    f"--where left out all {counters.filtered:,} records of %s; {cure}.", name
                )
        elif moment == "ended" and not (self._description and self._description.shape):
            log.warning("No update was read from %s, so the matrix is empty.", name)

    def _process(self, events: Iterable[Event]) -> None:
        for event in events:
            self.shutdown.check()
            if isinstance(event, Rejection):
                self._delivery.dead_letters.take(event)
                continue
            assert self._tracked is not None
            match event:
                case Arrival(chunk):
                    if rejection := self._tracked.add(event):
                        self._delivery.dead_letters.take(rejection)
                    if self._directions:
                        self._directions.add(chunk.batch)
                    if self._row_cuts:
                        self._row_cuts.add(event)
                case Expiry(pane):
                    self._tracked.expire(pane)
                case Epoch():
                    self._publish(self._tracked, event)

    def _publish(self, tracked: TrackedGroups, epoch: Epoch) -> None:
        if self._directions and self._directions.lists_both_directions:
            log.warning(
                "Every edge is listed in both directions, and summing them doubles the weights. "
                "Use --weights last or unit to count each once."
            )
            self._directions = None
        if self._row_cuts and self._row_cuts.found:
            log.warning(
                "A window's edge cuts a row apart, so windows hold only part of some rows. Give "
                "each row one time, or count rows with --matrix gram or covariance."
            )
            self._row_cuts = None
        if self._before and (until := self._before.cut.until) is not None:
            epoch = replace(epoch, seconds=(-math.inf, until / 1000))
        first, self._epoch = self._epoch is None, epoch.number
        self._ended = EpochEnd.of(epoch, tracked.spec, self._options.schedule)
        estimates, fields = tracked.estimate(epoch, self._pool), dict[str, Any]()
        if not self._options.until_end:
            fields["lag"] = self._lag.after(epoch.cut, self._clock.position)
        fields["final"] = self._is_final(epoch) or None
        estimates = [with_fields(estimate, fields) for estimate in estimates]
        if estimates and first:
            self._say_how_it_was_read(tracked.spec.rule.weights, estimates)
        self._delivery.publish(list(self._before.placed(estimates)) if self._before else estimates)
        if not self._options.reads_once:
            self._source.names.sweep(self._live_ids)

    def _is_final(self, epoch: Epoch) -> bool:
        if self._input_ended:
            return epoch.newest
        # An epoch by count ends with its last update, before the reader reports the end.
        by_count = self._options.until_end and not self._options.schedule.timed
        return by_count and self._source.lag(self._clock.position) == 0

    def _say_how_it_was_read(self, weights: str, estimates: Sequence[Estimate]) -> None:
        assert self._description is not None
        first = estimates[0]
        counts = {"updates": first.updates, "nodes": first.rows}
        if first.rows != first.cols:
            counts = {"updates": first.updates, "rows": first.rows, "columns": first.cols}
        counts["entries"] = first.nnz
        if View(first.matrix).of_rows:
            counts = {"rows" if self._description.width else "updates": first.updates}
            counts["columns"] = first.cols
        if first.group is not None:
            by_group = {estimate.group: estimate.updates for estimate in estimates}
            counts = {"updates": sum(by_group.values()), "groups": len(by_group)}
        counts["filtered records"] = self._clock.counters.filtered or None
        which = "the first epoch" if first.epoch == 0 else f"epoch {first.epoch}"
        log.info(
            "Read %s%s, weights %s: %s%s.",
            self._source.name,
            f" as {self._description.summary}" if self._description.summary else "",
            weights,
            ", ".join(_counted(n, name) for name, n in counts.items() if n is not None),
            f" in {which}" if self._options.schedule.period else "",
        )


def _counted(count: int, plural: str) -> str:
    return f"{count:,} {plural if count != 1 else plural.replace('ies', 'y').removesuffix('s')}"

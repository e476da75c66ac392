"""The coordinator of a cluster has no reader. It asks the workers to read, round after round."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

from streamspec._clocks.clock import Clock
from streamspec._cluster.shards import Shards
from streamspec._cluster.store import DividedStore, PlacedStore
from streamspec._cluster.worker.stores import is_divided
from streamspec._groups.tracked_groups import TrackedGroups
from streamspec._log.events import Arrival, Epoch
from streamspec._matrix.spec import MatrixSpec
from streamspec._runtime.coordinator import Coordinator, Start
from streamspec._runtime.epoch_end import EpochEnd
from streamspec._runtime.inputs import Input
from streamspec._runtime.reader import (
    OUTAGE_AFTER_SECONDS,
    CaughtUp,
    EndOfInput,
    Message,
    OutageDetector,
)
from streamspec._solver.driver import Host, InlineHost
from streamspec._spool.scratch import Files
from streamspec._store.store import Report, Store
from streamspec.contracts import Description, Operator

_IDLE_SECONDS = 0.25
_ROUND_SECONDS = 4 * OUTAGE_AFTER_SECONDS
"""A round also decodes and sorts, so only a longer one counts as an outage."""


class ClusterInput(Shards, Input):
    """A source that the workers read."""

    def open_store(
        self, spec: MatrixSpec, report: Report, files: Files, group: str | None
    ) -> Store:
        if is_divided(spec, self.options):
            return DividedStore(self, spec, files)
        return PlacedStore(self, spec, files, group)

    def missing_arrivals(self, spec: MatrixSpec, clock: Clock) -> Iterator[Arrival]:
        """None, since the workers fill new shards themselves."""
        return iter(())


class ClusterCoordinator(Coordinator):
    _source: ClusterInput

    def handle(self, message: Message | Start) -> None:
        super().handle(message)
        following = self._source.growing and not self._options.until_end
        outages = OutageDetector(_ROUND_SECONDS)
        while True:
            as_of, before = time.time(), self._clock.position
            description = self._catch_up(outages)
            if not following:
                break
            super().handle(CaughtUp(as_of))
            self.shutdown.check(wait=_IDLE_SECONDS if self._clock.position == before else 0)
        super().handle(description)
        super().handle(EndOfInput())

    def _start(self, checkpoint: Mapping[str, Any] | None) -> None:
        self._source.ended = EpochEnd.restored(checkpoint)
        super()._start(checkpoint)

    def _track(self, description: Description) -> TrackedGroups:
        tracked = super()._track(description)
        self._source.begin(tracked.spec, self._clock, tracked.limit)
        return tracked

    def _host(self, kind: type[Operator]) -> Host:
        """All calls to the workers are made from this thread."""
        return InlineHost(kind) if kind.sharded else super()._host(kind)

    def _refill(self, tracked: TrackedGroups) -> None:
        tracked.count_stored(self._source.fill())

    def _publish(self, tracked: TrackedGroups, epoch: Epoch) -> None:
        self._source.move_to(epoch)
        super()._publish(tracked, epoch)

    def _catch_up(self, outages: OutageDetector) -> Description:
        while True:
            self._observers.progress(f"read {self._clock.counters.updates:,} updates")
            asked = time.time()
            reports = self._source.read_more(self._clock)
            if outage := outages.answered(asked):
                super().handle(outage)
            outages.end_read()
            self._consistent, description = False, reports[0].description
            for report in reports:
                if self._directions:
                    self._directions.merge(report.directions)
                if self._tracked:
                    self._tracked.count_stored(report.stored)
                self._process(report.events)
            self._check_readable("reading")
            self._delivery.save()
            self._consistent = True
            if all(report.caught_up for report in reports):
                held_back = frozenset(p for report in reports for p in report.held_back)
                self._clock.note_held_back(held_back)
                return description
            if reports[0].needs_spool:
                super().handle(description)

"""A job's shards, which workers fill from the source, and can fill again after a loss."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from streamspec._clocks.clock import Clock
from streamspec._cluster.calls import WorkerLostError
from streamspec._cluster.source_files import absolute, file_signature, signatures_on
from streamspec._cluster.worker import reading, scans
from streamspec._cluster.worker.reading import ReadReport
from streamspec._cluster.worker.shard import Shard, SourceSpec
from streamspec._cluster.worker_group import SchedulerConnection, WorkerGroup
from streamspec._errors import InputError, StreamspecError
from streamspec._groups.limit import GroupLimit
from streamspec._log.events import Epoch
from streamspec._matrix.spec import MatrixSpec
from streamspec._runtime.actors import Shutdown
from streamspec._runtime.epoch_end import EpochEnd, refill_steps
from streamspec._spool.name_table import NameTable
from streamspec._spool.scratch import Files
from streamspec.contracts import Names

T = TypeVar("T")
log = logging.getLogger("streamspec")
MAX_LOSSES_IN_A_ROW = 5


class Shards:
    def __init__(self, source_spec: SourceSpec, shutdown: Shutdown, files: Files) -> None:
        location, options = source_spec.location, source_spec.options
        assert options.cluster is not None
        if isinstance(location, Iterator) or (isinstance(location, str) and location == "-"):
            raise InputError("--cluster needs a source that can be read again, such as a file.")
        self._source_spec = replace(
            source_spec, location=absolute(location), options=replace(options, stats=None)
        )
        self.options = options
        self.names = NameTable(options.budget.names, files, bipartite=options.bipartite)
        self._epoch: Epoch | None = None
        """The one that is being estimated, until the workers read more."""
        self.ended: EpochEnd | None = None
        """The epoch before, if the stores depend on it."""
        self._filled_in_epoch = False
        self._group: WorkerGroup | None = None
        self._survivors: WorkerGroup | None = None
        """A group that lost a worker, while its other shards hold what the clock has read."""
        self._empty: set[int] = set()
        """The shards that lack what the clock has read."""
        self._ahead = False
        """Whether a shard may have more than the clock has read."""
        self._readers = 1
        """How many workers read the source: all, or only the first."""
        self._near_the_limit = False
        self._job: tuple[MatrixSpec, Clock, GroupLimit | None] | None = None
        self._groups_held: set[str] = set()
        self._stored: Counter[str] = Counter()
        self._lag: int | None = None
        self._scheduler = SchedulerConnection(options.cluster, shutdown.check)
        try:
            self._look_up_source()
        except BaseException:
            self.close()
            raise

    def begin(self, spec: MatrixSpec, clock: Clock, limit: GroupLimit) -> None:
        """Before their next step, the shards get stores with all that the clock has read."""
        self._job = spec, clock, None if self.options.group_by is None else limit
        self._empty = set(range(len(self._group or ())))

    def fill(self) -> Counter[str]:
        """Do that now. Returns how many updates each group got."""
        return self.with_recovery(lambda group: self._stored)

    def move_to(self, epoch: Epoch | None) -> None:
        """The epoch that was being estimated is over."""
        if self._epoch and self._job:
            self.ended = EpochEnd.of(self._epoch, self._job[0], self.options.schedule)
        ended, filled = self.ended, self._filled_in_epoch
        self._epoch, self._filled_in_epoch = epoch, False
        if ended and filled and self.options.group_by is not None:
            # The groups that had their turn before the loss have not been pinned since.
            self.with_recovery(lambda group: group.run(partial(scans.end_epoch, ended=ended)))

    def lag(self, position: Mapping[int, int]) -> int | None:
        return self._lag

    def snapshot(self) -> Any:
        return self._source_spec.snapshot

    def restore(self, snapshot: Any) -> None:
        self._source_spec = replace(self._source_spec, snapshot=snapshot)
        self._release_group()
        self._look_up_source()

    def close(self) -> None:
        self._release_group()
        self._release_survivors()
        self._scheduler.close()

    def read_more(self, clock: Clock) -> list[ReadReport]:
        """Let the workers read from the clock's position, and join their forks of the clock."""
        self.move_to(None)
        limit = self._job and self._job[2]
        if limit and not self._groups_held <= (kept := set(limit.admitted)):
            self.with_recovery(lambda group: group.run(lambda shard: shard.stores.keep_only(kept)))
        pieces = self._read_pieces(clock, limit)

        def read_shares(group: WorkerGroup) -> list[ReadReport]:
            readers = self._readers if clock.divisible and not self._near_the_limit else 1
            step = self._reading(group, reading.read_share, clock, limit, readers)
            reports = list(group.run(step, only=range(readers)))
            self._fetch_names(group, reports)
            return reports

        reports = pieces or self.with_recovery(read_shares)
        for each in reports:
            clock.join(each.clock, appended=bool(pieces))
            if limit and each.limit:
                limit.join(each.limit)
        self._ahead, self._groups_held = False, set(limit.admitted if limit else ())
        self._near_the_limit = any(each.needs_one_reader for each in reports)
        self._source_spec = replace(self._source_spec, snapshot=reports[0].snapshot)
        self._lag = reports[0].lag if len(reports) == 1 else None
        return reports

    def with_recovery(self, attempt: Callable[[WorkerGroup], T]) -> T:
        """After a loss, the attempt is repeated on shards that are whole again."""
        for losses in range(1, MAX_LOSSES_IN_A_ROW + 1):
            try:
                return attempt(self._filled(self._group or self._form_group()))
            except WorkerLostError as error:
                if self._job and not (self._ahead or self._empty or self._survivors):
                    self._survivors, self._group = self._group, None
                self._release_group()
                if losses == MAX_LOSSES_IN_A_ROW:
                    raise too_many_losses(error) from error
                log.warning("A worker was lost (%s). Its spool is built again.", error)
            except Exception:
                if self._ahead or self._empty or (self._group and self._group.broken):
                    self._release_group()
                raise
        raise AssertionError

    def _reading(
        self,
        group: WorkerGroup,
        read: Callable[..., T],
        clock: Clock,
        limit: GroupLimit | None,
        readers: int,
    ) -> Callable[[Shard], T]:
        group.raise_if_lost()  # Once they have read more, the other shards cannot be kept.
        self._ahead = True
        return partial(
            read, clock=clock.fork(), limit=limit and limit.fork(readers), readers=readers
        )

    def _fetch_names(self, group: WorkerGroup, reports: Sequence[ReadReport | None]) -> None:
        more = any(report and report.has_names for report in reports)
        while more:
            more = False
            for part in filter(None, group.run(Shard.next_names, bulky=True)):
                self.names.add(Names([part]))
                more = True

    def _form_group(self) -> WorkerGroup:
        """The shards of the survivors are kept if each lost worker has a replacement."""
        before = self._survivors
        same = before and self._scheduler.with_replacements(before.workers)
        workers = same or self._scheduler.all_workers()
        group = self._group = WorkerGroup(self._scheduler, self._source_spec, workers)
        self._empty, self._ahead = set(range(len(group))), False
        if before and same:
            kept = group.run(partial(Shard.adopt, actors=before.actors))
            self._empty = {number for number, whole in enumerate(kept) if not whole}
        self._release_survivors()
        return group

    def _filled(self, group: WorkerGroup) -> WorkerGroup:
        if self._job and self._empty:
            (spec, clock, limit), empty = self._job, sorted(self._empty)
            group.run(partial(Shard.begin, spec=spec), only=empty)
            same_file = len(signatures_on(group, self._source_spec.location)) == 1
            self._readers = len(group) if same_file else 1
            clock = clock.for_reading_again(self._epoch)
            again = partial(
                reading.read_again, clock=clock, limit=limit, readers=self._readers, only=empty
            )
            try:
                self._stored = self._read_again(group, again, spec)
            except StreamspecError as error:
                raise StreamspecError(f"The spool cannot be built again. {error}") from error
            self._empty, self._filled_in_epoch = set(), self._epoch is not None
        return group

    def _read_again(
        self, group: WorkerGroup, again: Callable[..., Counter[str]], spec: MatrixSpec
    ) -> Counter[str]:
        stored = Counter[str]()
        for step in refill_steps(self.ended, spec, self.options.schedule):
            if isinstance(step, EpochEnd):
                group.run(partial(scans.end_epoch, ended=step), only=sorted(self._empty))
            else:
                stored = sum(group.run(partial(again, select=step)), stored)
        return stored

    def _read_pieces(self, clock: Clock, limit: GroupLimit | None) -> list[ReadReport]:
        """Read a file in parallel pieces, if order and offsets do not matter. Else return []."""
        options, location = self.options, self._source_spec.location
        spec = self._job and self._job[0]
        ordered = not spec or spec.rule.weights == "last" or spec.width or not clock.divisible
        if ordered or options.lenient or options.state or any(clock.position.values()):
            return []

        def read(group: WorkerGroup) -> list[ReadReport | None]:
            if len(group) == 1:
                return []
            signatures = signatures_on(group, location)
            step = self._reading(group, reading.read_piece, clock, limit, len(group))
            pieces = list(group.run(step)) if len(signatures) == 1 else []
            if len(signatures) > 1 or (
                any(pieces) and signatures_on(group, location) != signatures
            ):
                log.warning(
                    "%s is changing, or is not the same on every worker. Only %s reads it.",
                    location,
                    group.workers[0],
                )
                raise InputError("the pieces would overlap or leave gaps")
            self._fetch_names(group, pieces)
            return pieces

        try:
            return [piece for piece in self.with_recovery(read) if piece]
        except InputError:  # A piece may start within a record. One reader finds the true fault.
            return []

    def _look_up_source(self) -> None:
        def look_up_source(group: WorkerGroup) -> tuple[str, bool]:
            location = self._source_spec.location
            if file_signature(location) and signatures_on(group, location, [0]) == {None}:
                raise InputError(
                    f"The worker {group.workers[0]} cannot read {location}. Every worker needs the "
                    "file at that path."
                )
            return next(group.run(reading.look_up_source, only=[0]))

        self.name, self.growing = self.with_recovery(look_up_source)

    def _release_group(self) -> None:
        group, self._group = self._group, None
        if group:
            group.release()

    def _release_survivors(self) -> None:
        group, self._survivors = self._survivors, None
        if group:
            group.release()


def too_many_losses(cause: object) -> StreamspecError:
    return StreamspecError(
        f"A worker was lost {MAX_LOSSES_IN_A_ROW} times in a row ({cause}). See the workers' logs. "
        "They must reach each other, and have room for --memory."
    )

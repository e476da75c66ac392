"""The coordinator: it stores what the reader sends, pins cuts and publishes their estimates."""

import logging
import time
from collections.abc import Callable, Iterable, Sequence

from streamspec._engine.actors import Shutdown, Stage
from streamspec._engine.clocks import make_clock
from streamspec._engine.epochs import Epochs, Progress
from streamspec._engine.reader import CaughtUp, End, Message
from streamspec._engine.setting import settle
from streamspec._errors import InputError
from streamspec._estimate import Estimate
from streamspec._options import Options
from streamspec._spool.cut import Cut
from streamspec._spool.fingerprint import Fingerprint
from streamspec._spool.replay import Replay
from streamspec._spool.spool import Spool
from streamspec._units import Duration
from streamspec.contracts import Chunk, Description, Source

log = logging.getLogger("streamspec")
_SECONDS_BETWEEN_WARNINGS = 10


class Coordinator(Stage[Message]):
    def __init__(
        self,
        shutdown: Shutdown,
        source: Source,
        options: Options,
        outputs: Sequence[Callable[[Sequence[Estimate]], None]],
        progress: Progress,
    ) -> None:
        super().__init__(shutdown)
        self._source, self._options = source, options
        self._outputs, self._progress = outputs, progress
        self._clock = make_clock(options.period, growing=source.growing)
        self._updates, self._next_warning = 0, 0.0
        # The description sets these, and it comes before the first update.
        self._store: Spool | Replay | None = None
        self._epochs: Epochs | None = None
        self._directions: Fingerprint | None = None

    def handle(self, message: Message) -> None:
        self.shutdown.check()
        match message:
            case Description():
                self._begin(message)
            case Chunk():
                self._warn_of_rejected(message)
                self._process(self._clock.take(message))
                self._progress(f"read {self._updates:,} updates")
            case CaughtUp(as_of):
                self._process(self._clock.caught_up(as_of))
                self._progress(f"read {self._updates:,} updates, waiting for more")
            case End(None):
                self._process(self._clock.end())
                self.shutdown.request()
            case End(error):
                self.shutdown.request(error)

    def on_stop(self) -> None:
        if self._epochs:
            self._epochs.close()
        self._store = self._epochs = None

    def _begin(self, description: Description) -> None:
        options, memory = self._options, self._options.budget.sorting
        setting = settle(options, description, self._source.name)
        if options.no_spool:
            self._store = Replay(
                self._source, setting.rule, memory, options.max_passes, self.shutdown.check
            )
        else:
            self._store = Spool(setting.rule, memory, timed=isinstance(options.period, Duration))
        self._epochs = Epochs(self._store, setting, options, self.shutdown, self._progress)
        if setting.view != "raw" and setting.rule.weights == "sum":
            self._directions = Fingerprint()

    def _process(self, events: Iterable[Chunk | Cut]) -> None:
        for event in events:
            if isinstance(event, Cut):
                self._publish(event)
            elif len(event.batch):
                assert self._store is not None
                self._store.add(event)
                self._updates += len(event.batch)
                if self._directions:
                    self._directions.add(event.batch)

    def _publish(self, cut: Cut) -> None:
        assert self._epochs is not None
        if cut.rejected and not cut.updates:
            raise InputError(
                f"None of the {cut.rejected:,} records of {self._source.name} could be read. "
                "Check their format and --columns."
            )
        if self._directions and self._directions.lists_both_directions:
            log.warning(
                "Every edge is listed in both directions, and summing them doubles the weights. "
                "Use --weights last or unit to count each once."
            )
            self._directions = None
        estimates = self._epochs.estimate(cut)
        for output in self._outputs:
            output(estimates)

    def _warn_of_rejected(self, chunk: Chunk) -> None:
        if chunk.rejected and time.monotonic() >= self._next_warning:
            self._next_warning = time.monotonic() + _SECONDS_BETWEEN_WARNINGS
            first = chunk.rejected[0]
            log.warning(
                "Rejected offset %d of partition %d: %s. The field `rejected` counts all such.",
                first.offset,
                chunk.partition,
                first.cause.rstrip("."),
            )

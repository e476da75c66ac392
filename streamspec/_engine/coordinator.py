"""The coordinator: it stores what the reader sends, pins cuts and publishes their estimates."""

import logging
import time
from collections.abc import Callable, Iterable, Sequence

from streamspec._engine.actors import Shutdown, Stage
from streamspec._engine.clocks import make_clock
from streamspec._engine.epochs import Epochs, Progress
from streamspec._engine.preparation import Explain
from streamspec._engine.reader import CaughtUp, End, Message
from streamspec._errors import InputError
from streamspec._estimate import Estimate
from streamspec._options import Options
from streamspec._setting import settle
from streamspec._spool.cut import Cut
from streamspec._spool.fingerprint import Fingerprint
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
        explain: Explain | None,
    ) -> None:
        super().__init__(shutdown)
        self._source, self._options = source, options
        self._outputs, self._progress, self._explain = outputs, progress, explain
        self._clock = make_clock(options.period, growing=source.growing)
        self._updates, self._next_warning, self._reading = 0, 0.0, ""
        # The description sets these, and it comes before the first update.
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
        self._epochs = None

    def _begin(self, description: Description) -> None:
        setting = settle(self._options, description, self._source.name)
        how = f" as {description.summary}" if description.summary else ""
        self._reading = f"Read {self._source.name}{how}, weights {setting.rule.weights}"
        self._epochs = Epochs(
            self._source, setting, self._options, self.shutdown, self._progress, self._explain
        )
        if setting.view != "raw" and setting.rule.weights == "sum":
            self._directions = Fingerprint()

    def _process(self, events: Iterable[Chunk | Cut]) -> None:
        for event in events:
            if isinstance(event, Cut):
                self._publish(event)
            elif len(event.batch):
                assert self._epochs is not None
                self._epochs.log.add(event)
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
        if estimates and estimates[0].epoch == 0:
            when = "" if self._options.period is None else " in the first epoch"
            log.info("%s: %s%s.", self._reading, _size(estimates[0]), when)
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


def _size(first: Estimate) -> str:
    counts = {"updates": first.updates, "nodes": first.rows, "entries": first.nnz}
    if first.rows != first.cols:
        counts = {"updates": first.updates, "rows": first.rows, "columns": first.cols}
        counts["entries"] = first.nnz
    return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count is not None)

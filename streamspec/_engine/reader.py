"""The reader: it owns the position in the source and feeds the coordinator."""

import time
from dataclasses import dataclass, replace

from streamspec._engine.actors import Mailbox, Shutdown, Stage
from streamspec._spool.checks import checked
from streamspec.contracts import Chunk, Description, Source

_IDLE_SECONDS = 0.1


@dataclass(frozen=True)
class CaughtUp:
    """All that the source held at `as_of`, in seconds since 1970, has been sent."""

    as_of: float


@dataclass(frozen=True)
class End:
    """Nothing follows. An error travels in line, so that the epochs before it are published."""

    error: Exception | None = None


Message = Description | Chunk | CaughtUp | End


class Reader(Stage[None]):
    def __init__(
        self, shutdown: Shutdown, source: Source, coordinator: Mailbox[Message], follow: bool
    ) -> None:
        super().__init__(shutdown)
        self._source, self._post, self._follow = source, coordinator.post, follow
        self._position: dict[int, int] = {}
        self._described = False

    def handle(self, message: None) -> None:
        try:
            while True:
                as_of, before = time.time(), dict(self._position)
                self._read_what_is_there()
                if not (self._follow and self._source.growing):
                    break
                self._post(CaughtUp(as_of))
                self.shutdown.check(wait=_IDLE_SECONDS if self._position == before else 0)
            self._describe()
        except Exception as error:
            self._post(End(error))
        else:
            self._post(End())

    def _read_what_is_there(self) -> None:
        for chunk in self._source.read(dict(self._position)):
            self.shutdown.check()
            if len(chunk.batch):
                self._describe()
            self._position[chunk.partition] = chunk.end
            self._post(replace(chunk, batch=checked(chunk.batch, self._source.name)))
            if self._follow and not self._source.replayable:
                self._post(CaughtUp(time.time()))

    def _describe(self) -> None:
        if not self._described:
            self._post(self._source.describe())
            self._described = True

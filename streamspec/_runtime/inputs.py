"""A job's input, which differs between one machine and a cluster."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

from numpy.typing import NDArray

from streamspec._clocks.clock import Clock
from streamspec._errors import StreamspecError
from streamspec._log.events import Arrival
from streamspec._matrix.spec import MatrixSpec
from streamspec._options import Options
from streamspec._rows import row_store
from streamspec._spool.name_table import NameTable
from streamspec._spool.scratch import Files
from streamspec._store.map_store import MapStore
from streamspec._store.replayed import ReplayedStore
from streamspec._store.spooled import SpooledStore
from streamspec._store.store import Report, Store
from streamspec.contracts import Chunk, Description, LinearMap, Source


class Input(ABC):
    """The source as the coordinator sees it. The methods that `Source` also has are as there."""

    name: str
    growing: bool
    names: NameTable
    """The names of the nodes that have been read, if a statistic needs them."""

    @abstractmethod
    def open_store(
        self, spec: MatrixSpec, report: Report, files: Files, group: str | None
    ) -> Store:
        """The store for what is read from here."""

    @abstractmethod
    def missing_arrivals(self, spec: MatrixSpec, clock: Clock) -> Iterator[Arrival]:
        """What a new store lacks of all that the clock has read."""

    def unstored_ids(self, spec: MatrixSpec, clock: Clock) -> Iterator[NDArray[Any]]:
        """Blocks of the ids that later epochs cover, if the store keeps no updates."""
        return iter(())

    @abstractmethod
    def lag(self, position: Mapping[int, int]) -> int | None: ...

    @abstractmethod
    def snapshot(self) -> Any: ...

    @abstractmethod
    def restore(self, snapshot: Any) -> None: ...

    @abstractmethod
    def close(self) -> None: ...


class LocalInput(Input):
    """A source that this process reads."""

    def __init__(self, source: Source, options: Options, files: Files) -> None:
        self.source, self._options = source, options
        self.name, self.growing = source.name, source.growing
        self.names = NameTable(options.budget.names, files, bipartite=options.bipartite)
        self._closed = False

    def open_store(
        self, spec: MatrixSpec, report: Report, files: Files, group: str | None
    ) -> Store:
        if spec.view.of_rows:
            return row_store(spec, self._options, files, report)
        if self._options.no_spool:
            return ReplayedStore(spec, self._options, self.source, report)
        return SpooledStore(spec, self._options, files, report)

    def missing_arrivals(self, spec: MatrixSpec, clock: Clock) -> Iterator[Arrival]:
        if not self.source.replayable:
            raise StreamspecError(f"{self.name} can be read only once.")
        return clock.read_again(self.source, clock.position, compacted=spec.rule.weights == "last")

    def unstored_ids(self, spec: MatrixSpec, clock: Clock) -> Iterator[NDArray[Any]]:
        if self._options.no_spool and self.source.replayable:
            for arrival in self.missing_arrivals(spec, clock):
                yield from (arrival.chunk.batch.src, arrival.chunk.batch.dst)

    def lag(self, position: Mapping[int, int]) -> int | None:
        return self.source.lag(position)

    def snapshot(self) -> Any:
        return self.source.snapshot()

    def restore(self, snapshot: Any) -> None:
        self.source.restore(snapshot)

    def close(self) -> None:
        """It may be called twice, but a source is closed only once."""
        if not self._closed:
            self._closed = True
            self.source.close()


class MapInput(LocalInput):
    """A source that has products and no updates."""

    def __init__(self, source: Source, matrix: LinearMap, options: Options, files: Files) -> None:
        super().__init__(_WithoutUpdates(source), options, files)
        self._matrix = matrix

    def open_store(
        self, spec: MatrixSpec, report: Report, files: Files, group: str | None
    ) -> Store:
        return MapStore(self._matrix, spec.view, self._options)


class _WithoutUpdates(Source):
    def __init__(self, source: Source) -> None:
        self._source, self.name = source, source.name

    def read(
        self, start: Mapping[int, int], end: Mapping[int, int] | None = None
    ) -> Iterator[Chunk]:
        return iter(())

    def describe(self) -> Description:
        return self._source.describe()

    def close(self) -> None:
        self._source.close()

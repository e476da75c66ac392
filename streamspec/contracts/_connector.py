"""What a connector provides: sources of updates, sinks for estimates, publishers of updates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec._errors import InputError
from streamspec._estimate import DeadLetter, Estimate
from streamspec._view import View
from streamspec.contracts._batch import Batch
from streamspec.contracts._linear_map import LinearMap


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How the user asked for a source to be read."""

    columns: tuple[str, ...] | None = None
    """The role of each column: "src", "dst", "weight", "time", or "_" to skip. It is validated."""
    time_unit: float = 1.0
    """Seconds in one unit of a numeric time."""
    format: str | None = None
    """The name of the format, or None to detect it from the content."""
    encoding: str | None = None
    """The name of a text encoding."""
    decimal: str | None = None
    """The decimal mark, "." or ",", for text in which it is ambiguous."""
    dates: str | None = None
    """The order "dmy", "mdy" or "ymd", for dates in which it is ambiguous."""
    fields: Mapping[str, str] | None = None
    """Where each role lies in a nested record, as the user wrote it: {"src": "user.id"}."""
    where: tuple[tuple[str, bool, tuple[str, ...]], ...] = ()
    """The tests that a record must pass: a field, whether it must match, and the values."""
    group_by: str | None = None
    """The field, or the column's number from 1, whose values go into `Batch.groups`."""
    bipartite: bool = False
    """Whether the user gave --bipartite. The core keeps the two sides apart by itself."""
    timezone: str | None = None
    """The IANA zone of times that name none. None means UTC."""
    weights: str | None = None
    """The rule that the user gave to --weights, if any."""
    names: bool = False
    """A statistic names nodes, so set `Batch.names`. Otherwise a node shows as its id."""
    trace: Callable[[Sequence[tuple[str, str]], Mapping[int, str]], None] | None = None
    """For `inspect`: call it with each field's name and role, and the names of the first ids."""
    view: View | None = None
    """The view that the user asked for, if any."""
    rules: int = 2
    """The version of the built-in connectors' rules for roles. It is not meant for others."""
    schema: str | None = None
    """A file or a registry's URL, for records that do not carry their schema."""
    upserts: bool = False
    """The user asked for --weights last, so a record that deletes an edge must get weight 0."""
    lenient: bool = False
    """Report a bad record in `Chunk.rejected`, even in a file, where it is otherwise an error."""
    whole_rows: bool = False
    """Give a symmetric matrix as all its rows, not as one triangle, if the source can choose."""
    follow: bool = False
    """The source will be read again as it grows, so leave a half-written last record unread."""
    memory: int = 64 << 20
    """Bytes that one `read` may use for buffers. A chunk should take under an eighth of it."""


@dataclass(frozen=True, kw_only=True)
class WriteOptions:
    """How the user asked for a sink or a publisher to write."""

    format: str | None = None
    """The name of an encoding, or None for the connector's default."""
    partitions: int | None = None
    """How many partitions a topic gets if it has to be created."""
    writer: str | None = None
    """The writer's id, set for exactly-once output. Of two sinks with one id, only one may write.

    The newer fences the older, as with a Kafka transactional id, or else refuses to open.
    """


@dataclass(frozen=True, kw_only=True)
class Description:
    """The kind of updates that a source holds. It sets the defaults of --matrix and --weights."""

    graph: bool = True
    """True for an edge stream, and False for a matrix file or row records."""
    weighted: bool = True
    """False for a table with no weight column."""
    upserts: bool = False
    """Each update gives its entry's new value, as in a database's change log."""
    ordered: bool = field(default=False, compare=False)
    """Of two upserts in one partition, the later in the log wins, whatever their times."""
    shape: tuple[int, int] | None = None
    """The declared numbers of rows and columns, empty ones included."""
    mirrored: bool = False
    """One triangle of a symmetric matrix: an update stands for (src, dst) and (dst, src)."""
    width: int | None = None
    """For a source of dense rows, which it gives as `Batch.vectors`: the numbers in each."""
    features: tuple[str, ...] = ()
    """The names of the columns of dense rows, if they have any."""
    summary: str = field(default="", compare=False)
    """For the user: the format and the columns as they were read, such as "CSV (src, dst)"."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "features", tuple(self.features))  # A checkpoint has a list.


@dataclass(frozen=True)
class Rejected:
    """A record that could not be decoded. It becomes a dead letter, and reading goes on."""

    offset: int
    cause: str
    data: bytes


@dataclass(frozen=True)
class Chunk:
    """The updates at offsets [start, end) of one partition, in log order.

    The receiver keeps the arrays, so the source must not write to them again.
    """

    batch: Batch
    start: int
    end: int
    partition: int = 0
    offsets: NDArray[np.int64] | None = None
    """The offset of each update's record. None means start, start + 1, and so on."""
    rejected: Sequence[Rejected] = ()
    cleared_at: float | None = None
    """The time of a truncate in a log of upserts. It deletes every entry last set before then.

    That holds in all partitions. If the log is `ordered`, this chunk's own partition goes by
    offset instead, and loses every entry last set before this chunk.
    """
    filtered: NDArray[np.int64] | None = field(default=None, kw_only=True)
    """The offsets of the records that --where left out. They are counted, and are no faults."""


class Source(ABC):
    """A partitioned log of updates. If it has no offsets of its own, number its updates from 0.

    >>> import numpy as np
    >>> import streamspec
    >>> from streamspec.contracts import Batch, Chunk, node_ids
    >>> class Ring(Source):
    ...     def read(self, start, end=None):
    ...         first, last = start.get(0, 0), 100 if end is None else end.get(0, 0)
    ...         if len(at := np.arange(first, last)):
    ...             batch = Batch(node_ids(at), node_ids((at + 1) % 100), np.ones(len(at)))
    ...             yield Chunk(batch, first, last)
    >>> (found,) = streamspec.estimate(Ring(), "components")
    >>> found.value, found.rows
    (1.0, 100)
    """

    name: str = "source"
    """A short name without secrets. It is the default name of the job."""
    replayable: bool = True
    """Whether a range can be read again. If not, `read` is called once and runs to the end."""
    growing: bool = False
    """Whether a later `read` may find more."""

    @abstractmethod
    def read(
        self, start: Mapping[int, int], end: Mapping[int, int] | None = None
    ) -> Iterator[Chunk]:
        """Yield the log from `start` to `end`, each an offset per partition.

        A partition missing from `start` begins at its oldest record. With `end`, only the
        partitions it names are read. Without it, every partition is read up to its end at the time
        of the call. If part of the range has been deleted, raise StreamspecError and name it.

        The reader calls this once, or again and again to follow the source. Without a spool the
        coordinator also calls it for every pass, from its own thread and maybe at the same time.

        A replayable source returns when it has nothing new, and blocks only while it is out of
        reach. A wait that is much longer than usual counts as an outage, and holds epochs open.
        """

    def read_share(self, start: Mapping[int, int], number: int, count: int) -> Iterator[Chunk]:
        """As `read` without an `end`, but only the partitions of worker `number` of `count`.

        Each partition must belong to exactly one worker. By default, worker 0 reads them all.
        """
        return self.read(start) if number == 0 else iter(())

    def read_piece(self, number: int, count: int) -> Iterator[Batch] | None:
        """Piece `number` of `count` consecutive ones, of a finite log whose offsets count updates.

        Return None if the log cannot be split. If a piece raises InputError, `read` is used.
        """
        return None

    def describe(self) -> Description:
        """The kind of updates. Called once `read` has yielded an update, or ended without any."""
        return Description()

    def linear_map(self) -> LinearMap | None:
        """For a matrix that is known only by its products. A job then does not call `read`."""
        return None

    def held_back(self) -> Collection[int]:
        """The partitions in which the last `read` without an `end` had to leave records out.

        An open Kafka transaction has this effect. Such a partition is not idle, so it keeps its
        epochs open. Called from the thread that reads, and must not block.
        """
        return ()

    def lag(self, position: Mapping[int, int]) -> int | None:
        """The consumer lag: about how many offsets lie beyond `position`, or None if unknown.

        Called from any thread, and must not block.
        """
        return None

    def snapshot(self) -> Any:
        """State for a checkpoint, as JSON values without secrets. Called from any thread.

        From it, `restore` must be able to recognise this log, and to resume at any offset that
        `read` has yielded so far.
        """
        return None

    def restore(self, snapshot: Any) -> None:  # noqa: B027
        """Take up a `snapshot` before a restarted job reads. Raise InputError for another log."""

    def close(self) -> None:  # noqa: B027
        """Called once, when the job ends for any reason. A `read` may still be under way."""


class Sink(ABC):
    """Where estimates go. All calls come from the sink's own thread.

    >>> import streamspec
    >>> class Sizes(Sink):
    ...     def __init__(self):
    ...         self.seen = []
    ...     def write(self, estimates):
    ...         self.seen += [each.rows for each in estimates]
    >>> edges, sink = [("a", "b"), ("b", "c")], Sizes()
    >>> for _ in streamspec.run(edges, "components", every=1, until_end=True, to=sink):
    ...     pass
    >>> sink.seen
    [2, 3]
    """

    public_name: str | None = None
    """For a location that is a secret: what messages and checkpoints call the sink instead."""

    def use_state(self, path: Path) -> None:  # noqa: B027
        """With --state, this is called first, with a path at which to keep a file or a folder.

        A restart gives the same path. Neither it nor its parent need exist yet.
        """

    @abstractmethod
    def write(self, estimates: Sequence[Estimate]) -> None:
        """Deliver one epoch's estimates before returning, or raise StreamspecError."""

    def write_dead_letters(self, letters: Sequence[DeadLetter]) -> None:
        """As `write`, for a sink that --dead-letters names."""
        raise InputError("This sink takes no dead letters. Give a .jsonl path or a topic.")

    def mark(self) -> Any:
        """A position in the output at or before the next write, as JSON values for a checkpoint.

        Return None if the sink cannot read its output back.
        """
        return None

    def written_since(self, mark: Any) -> Iterator[Mapping[str, Any]]:
        """The records committed since an earlier process's `mark`. Called before any write.

        A restarted job does not write these again, which makes its output exactly-once.
        """
        return iter(())

    def close(self) -> None:  # noqa: B027
        """Called once, when the job ends for any reason."""


class Publisher(ABC):
    """Appends updates to a log, for `streamspec publish`.

    >>> import numpy as np
    >>> from streamspec.contracts import Batch, Description, node_ids
    >>> class Printer(Publisher):
    ...     def send(self, batch, description):
    ...         for update in zip(batch.src, batch.dst, batch.weight):
    ...             print(*update, flush=True)
    ...     def close(self):
    ...         pass
    >>> Printer().send(Batch(node_ids([1]), node_ids([2]), np.ones(1)), Description())
    1 2 1.0
    """

    @abstractmethod
    def send(self, batch: Batch, description: Description) -> None:
        """Queue updates. They must be sent soon, in order, even if no further call follows."""

    @abstractmethod
    def close(self) -> None:
        """Wait until every update is acknowledged, or raise StreamspecError."""


class Subscriber(ABC):
    """Follows what a sink wrote, from the oldest record on, for `dashboard` and `report`.

    >>> class Queued(Subscriber):
    ...     def __init__(self, records):
    ...         self.waiting = records
    ...     def poll(self):
    ...         records, self.waiting = self.waiting[:1000], self.waiting[1000:]
    ...         return records
    >>> subscriber = Queued([{"job": "calls", "epoch": 0}])
    >>> subscriber.poll(), subscriber.poll()
    ([{'job': 'calls', 'epoch': 0}], [])
    """

    @abstractmethod
    def poll(self) -> Sequence[Mapping[str, Any]]:
        """The next records, in a bounded number and not validated. Empty once caught up.

        A record that cannot be decoded is an empty mapping. While the location is unreachable,
        raise StreamspecError. The next call must then resume at the same position.
        """

    def close(self) -> None:  # noqa: B027
        """Called once, when no more records are wanted."""


class Connector:
    """An entry point in the group `streamspec.connectors`.

    Each method returns None for a location that is not this connector's, and raises InputError
    for one that is but cannot be used. The first line of the docstring shows in `plugins`.

    >>> from streamspec.contracts import Sink, WriteOptions
    >>> class Discard(Sink):
    ...     def write(self, estimates):
    ...         pass
    >>> class Nowhere(Connector):
    ...     def sink(self, location, options):
    ...         return Discard() if location.startswith("nowhere://") else None
    >>> isinstance(Nowhere().sink("nowhere://", WriteOptions()), Discard)
    True
    >>> Nowhere().sink("estimates.jsonl", WriteOptions()) is None
    True
    """

    fallback: bool = False
    """Whether to try it last, as for a connector that accepts any path or iterable."""

    def source(self, location: object, options: ReadOptions) -> Source | None:
        """Open a path, a URL or a Python object for reading."""
        return None

    def sink(self, location: str, options: WriteOptions) -> Sink | None:
        """Open what --to or --dead-letters names."""
        return None

    def publisher(self, location: str, options: WriteOptions) -> Publisher | None:
        """Open the log that `streamspec publish` appends to."""
        return None

    def subscriber(self, location: str) -> Subscriber | None:
        """Open a sink's output, for `streamspec dashboard` and `streamspec report`."""
        return None

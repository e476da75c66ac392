"""What an operator provides: folds to run over passes, and answers made from their results."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Hashable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from streamspec._estimate import Status
from streamspec._view import View
from streamspec.contracts._batch import Batch
from streamspec.contracts._linear_map import LinearMap
from streamspec.contracts._sharded import Shards


class Layout(Enum):
    """The form in which a pass hands a fold the matrix. The view is already applied."""

    UPDATES = auto()
    """By id, in any order. An entry is the sum of its updates, so the fold must be linear."""
    ROWS = auto()
    """By id. Each entry comes once, and a row is whole and contiguous in one batch."""
    TILES = auto()
    """As UPDATES, but by position in `Matrix.row_ids` and `col_ids`, in a cache-friendly order."""
    TRANSPOSED_TILES = auto()
    """TILES of the transpose."""


class Fold(ABC):
    """What one pass computes, in bounded state. The result must not depend on the batching.

    >>> class Total(Fold):
    ...     total = 0.0
    ...     def update(self, batch):
    ...         self.total += float(batch.weight.sum())
    ...     def merge(self, other):
    ...         self.total += other.total
    ...     def result(self):
    ...         return self.total
    >>> import numpy as np
    >>> from streamspec.contracts import Batch, node_ids
    >>> batch = Batch(node_ids(["a", "b"]), node_ids(["b", "c"]), np.array([3.0, 4.0]))
    >>> fold = Total()
    >>> other = fold.spawn()
    >>> fold.update(batch[:1])
    >>> other.update(batch[1:])
    >>> fold.merge(other)
    >>> fold.result()
    7.0
    """

    layout: Layout = Layout.UPDATES
    concurrent: bool = False
    """If True, threads share it and call `update` at once, on tiles with different rows."""
    key: Hashable | None = None
    """Set it to keep a one-pass fold of UPDATES or ROWS between epochs.

    Two folds must have equal keys only if all their parameters are equal. When the operator next
    yields a fold with an equal key, it may get the result of the kept one, which has meanwhile been
    fed the new updates. So `result` must not change such a fold.
    A kept fold of ROWS is merged into the new one, so it takes its memory twice.
    """
    only_rows: NDArray[np.bool_] | None = None
    """For a fold of TILES, a mask of the rows that it needs. A pass may skip the other rows."""

    @abstractmethod
    def update(self, batch: Batch) -> None:
        """Take in part of the matrix. Its arrays are reused: change none, copy what you keep."""

    @abstractmethod
    def merge(self, other: Self) -> None:
        """Add the state of a fold from `spawn` that was fed another part of the pass."""

    @abstractmethod
    def result(self) -> Any:
        """Called after the last merge, and only once unless `key` is set. The operator gets it."""

    def spawn(self) -> Self:
        """An empty fold like this one, for another thread or worker. Called before any update."""
        return copy.deepcopy(self)

    def update_by_products(self, matrix: LinearMap) -> bool:
        """For a fold of tiles: take in the whole matrix by its products, and return True.

        A store that can multiply calls this first. After False, it calls `update` with the
        entries. If the matrix is `implicit`, finding those takes a product for each row.
        """
        return False


T = TypeVar("T")
Passes: TypeAlias = Generator[Fold | tuple[Fold, ...], Any, T]
"""A generator that yields a fold, or a tuple of them, for each pass and is sent the result."""


@dataclass(frozen=True)
class Stat:
    """A statistic. `logdet:1` has that text, the name "logdet" and the arguments (1.0,)."""

    text: str
    name: str
    arguments: tuple[float, ...]
    function: Callable[[Any], Any] | None = None
    """The f of tr f(M), if the name is "function". It takes an array, or else one number.

    If the name is "sparsifier", the operator calls it with the pair of the Matrix and the kept
    entries, as a Batch by position.
    """
    resolves_eigenvalues: bool = False
    """Whether single eigenvalues must show, as they may not in a few random probes."""


@dataclass(frozen=True, kw_only=True)
class Matrix:
    """What is known of the view before an operator's first pass."""

    view: View
    rows: int
    cols: int
    """Rows and columns include the empty ones that were declared."""
    counted: bool = True
    """If False, the sizes are estimates, good only for sizing. `rows` is exact if `has_rows`."""
    has_rows: bool = True
    """Whether a fold may ask for the layout ROWS."""
    row_order: bool = False
    """Whether the user declared the stream itself to be in row order."""
    entries_once: bool = False
    """Whether every layout gives each entry at most once, so that a fold need not be linear."""
    longest_row: int | None = None
    """An estimate of the entries in the longest row, if known. Columns may be longer."""
    nnz: int | None
    symmetric: bool
    bounds: tuple[float, float]
    """An interval that holds the eigenvalues if the matrix is symmetric, else the singular values.

    On a turnstile stream without a spool it may be very loose.
    """
    singular: bool
    """True if 0 is known to be an eigenvalue. If False, it may still be one."""
    roundoff: float
    """The rounding error of a product with the matrix, in machine epsilons times its norm."""
    row_ids: NDArray[np.uint64]
    col_ids: NDArray[np.uint64]
    """The ids in use, ascending. An operator without `indexed` may use only their number."""
    scales: NDArray[np.float64] | None = None
    """In a normalised view with a node table, D^-½ by position, with 0 for a degree of 0."""
    drift: float = 1.0
    """The relative rounding error of an entry from summing its updates, in machine epsilons."""
    asymmetry: float = 0.0
    """An approximate upper bound on ‖M - Mᵀ‖_F, if M is `symmetric` or `nearly_symmetric`.

    Passes give the entries as they are, so an interval must let each eigenvalue move by this much.
    """
    relative_asymmetry: float = 0.0
    """As `asymmetry`, with each difference divided by its entry. Diagonal scaling preserves it."""
    nearly_symmetric: bool = False
    """Whether M is close to its transpose, but not within double precision. Records say so."""
    implicit: int = 0
    """If not 0, no entry is stored, and a product costs as much as one with this many entries."""
    shards: Shards | None = None
    """Set while the ids and the scales lie on a cluster's workers. Only their number is here."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "view", View(self.view))  # A caller may give the view's name.


@dataclass(frozen=True, kw_only=True)
class Task:
    """One epoch's work for one operator."""

    stats: tuple[Stat, ...]
    matrix: Matrix
    seed: int
    tolerance: float
    confidence: float
    memory: int
    """Bytes for all of the operator's state, with the folds spawned for each thread."""
    max_passes: int
    threads: int
    """Each thread may get its own copy of a fold. Answers must not depend on how many there are."""
    variant: str | None = None
    """What follows the colon in --method NAME:VARIANT."""
    seconds: float = math.inf
    """When --method auto would turn to another method. See `Answer.seconds_needed`."""


@dataclass(frozen=True, kw_only=True)
class Cost:
    """The least bytes and passes that an operator needs for a task, and its predicted time."""

    memory: int
    passes: int
    seconds: float
    enough_memory: int = 0
    """The bytes needed to meet the tolerance, if above `memory`. --method auto requires them."""
    whole_rows: bool = False
    """Whether a fold has the layout ROWS. The planner then reserves memory for the longest row."""
    exact: bool = False
    """Whether only rounding limits it. --method auto turns to it where another falls short."""
    tentative: bool = False
    """Whether these are the least figures, and only a pass can show that it does not fit."""


@dataclass(frozen=True)
class Answer:
    """What an operator found for one statistic. The interval must cover every source of error.

    For a density, give `points`, `masses` and `w1_bound`; the value is then the mean.
    """

    value: float | None = None
    low: float | None = None
    high: float | None = None
    status: Status = "ok"
    reason: str | None = None
    points: NDArray[np.float64] | None = None
    masses: NDArray[np.float64] | None = None
    w1_bound: float | None = None
    fraction_read: float | None = None
    """For a method that sets `Fold.only_rows`: the share of the entries that such a pass read."""
    alert: bool | None = None
    """For a statistic that watches for incidents: whether this epoch has one."""
    nodes: tuple[NDArray[Any], NDArray[np.float64]] | None = None
    """The ids of the nodes behind it and their scores, the most responsible first.

    The record has the first 50 by name, if the `Statistic` sets `names_nodes`.
    """
    tests: Mapping[str, float] | None = None
    cause: str | None = None
    """For such a statistic: the score of each of its tests, and a sentence on what happened."""
    lows: NDArray[np.float64] | None = None
    highs: NDArray[np.float64] | None = None
    """An interval for each of `points`, if those are single values and have no `masses`."""
    seconds_needed: float | None = None
    """For a method that gave up at `Task.seconds`: its new prediction, or infinity if it cannot.

    It must count the predicted time of its work and read no clock, so that results can be repeated.
    """


class Operator(ABC):
    """A method: an entry point in the group `streamspec.operators`, named as --method names it.

    One instance serves a job's epochs in turn, one call at a time, so it may keep state between
    them. If it raises, its statistics are `failed` for that epoch and a new instance takes over.
    The first line of the docstring shows in `plugins`.

    This one bounds the Frobenius norm with a sketch, in one pass:

    >>> import streamspec
    >>> from streamspec.contracts import Answer, Cost
    >>> from streamspec_operators.pieces import AmsSketch
    >>> class Frobenius(Operator):
    ...     stats = frozenset({"frobenius"})
    ...     @classmethod
    ...     def cost(cls, task):
    ...         width = AmsSketch.width_for(0.1, task.confidence)
    ...         return Cost(memory=8 * width, passes=1, seconds=0.1)
    ...     def run(self, task):
    ...         width = AmsSketch.width_for(0.1, task.confidence)
    ...         norm, rounding = yield AmsSketch(width, seed=task.seed)
    ...         answer = Answer(norm, norm / 1.1**0.5 - rounding, norm / 0.9**0.5 + rounding)
    ...         return dict.fromkeys(task.stats, answer)
    >>> edges = [("a", "b", 3), ("b", "c", 4)]
    >>> (found,) = streamspec.estimate(edges, "frobenius", matrix="raw", method=Frobenius)
    >>> found.low < 5 < found.high
    True
    """

    stats: ClassVar[frozenset[str]]
    """The names of the statistics that it can estimate."""
    variants: ClassVar[str | None] = None
    """A regular expression for the variants that it has."""
    indexed: ClassVar[bool] = False
    """Whether it needs a table of the nodes, as the tile layouts do."""
    least_seconds: ClassVar[float] = 0.0
    """`Cost.seconds` is never less. The planner need not ask for a cost once another is lower."""
    matrix_free: ClassVar[bool] = False
    """Whether it can work on an `implicit` matrix. See `Fold.update_by_products`."""
    sharded: ClassVar[bool] = False
    """Whether it can work through `Matrix.shards`. If not, `run` is given the gathered matrix."""

    @classmethod
    @abstractmethod
    def cost(cls, task: Task) -> Cost | str:
        """What the task would take, or the reason why this method is not valid for it."""

    @abstractmethod
    def run(self, task: Task) -> Passes[Mapping[Stat, Answer]]:
        """Yield folds, at most `task.max_passes` times, and return an answer for each statistic."""

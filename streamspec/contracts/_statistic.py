"""What a statistic provides: its grammar, its preconditions, and how it is computed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from streamspec._estimate import Estimate
from streamspec.contracts._batch import Batch
from streamspec.contracts._operator import Answer
from streamspec.contracts._storage import Storage


class Statistic:
    """An entry point in the group `streamspec.statistics`, named as --stat names it.

    `name:1:2` makes the instance `cls(1.0, 2.0)`, so the constructor's parameters are the grammar.
    It raises ValueError for numbers that it does not take. The operators that list the name in
    `Operator.stats` estimate it. The first line of the docstring shows in `plugins`.

    >>> class Moment(Statistic):
    ...     usage, example = "moment:K with a whole K", (3,)
    ...     def __init__(self, k):
    ...         if not k.is_integer():
    ...             raise ValueError
    ...         self.k = int(k)
    >>> Moment(3.0).k  # As for --stat moment:3.
    3
    """

    usage: ClassVar[str | None] = None
    """How it is written, for error messages. The default lists the constructor's parameters."""
    example: ClassVar[tuple[float, ...]] = ()
    """Numbers that it takes, for `check_operator`."""
    names_nodes: ClassVar[bool] = False
    """Whether its answers have `nodes`. Only then does a job keep the names of the nodes."""


class SpectralSum(Statistic, ABC):
    """Σ f(λ) over the eigenvalues of a symmetric view.

    Unless a method lists its name, it is estimated by those that offer "function".

    >>> import streamspec
    >>> class Resolvent(SpectralSum):
    ...     def __init__(self, z):
    ...         self.z = z
    ...     def f(self, x):
    ...         return 1 / (self.z - x)

    With an entry point, that is `--stat resolvent:3`. Without one, give its function:

    >>> (found,) = streamspec.estimate([("a", "b")], Resolvent(3).f, matrix="adjacency")
    >>> round(found.value, 9)  # The eigenvalues are -1 and 1.
    0.75
    """

    @abstractmethod
    def f(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        """f of each element. The statistic is undefined if f is not finite on the spectrum."""


@dataclass(frozen=True, kw_only=True)
class EpochEntries:
    """The stored entries of an epoch, before the view is applied."""

    batches: Callable[[], Iterator[Batch]]
    """Each entry once, by id, sorted by (src, dst). Under the rule `unit`, weights are still sums.

    In a sliding window, they cover only the updates since the end of the epoch before. So do sums
    under --half-life. No weight has decayed.
    """
    undirected: bool
    """If so, an edge comes with src <= dst."""
    cumulative: bool
    """Whether they cover all updates so far."""


@dataclass(frozen=True, kw_only=True)
class Derivation:
    """What a derived statistic is given in each epoch."""

    estimates: Mapping[str, Estimate]
    """All that the operators estimated, by the statistic's text. Its `needs` are among them."""
    options: Mapping[str, Any]
    """The job's options, by their Python keywords. `memory` is in bytes, `season` in ms."""
    unfinished: bool = False
    """Whether the input ended within this epoch, so that it may have fewer updates than usual."""
    estimate_again: Callable[..., Estimate | None] = lambda stat, **options: None
    """Estimates a statistic of this epoch with other options, or gives None if they do not fit."""
    names: Callable[[Any], list[str]] = lambda ids: list(map(str, ids))
    """Spells an array of node ids as the feed did, for a statistic that sets `names_nodes`."""
    entries: EpochEntries | None = None
    storage: Storage | None = None
    """Both are None unless the job has a spool."""
    period: int = 0
    window: int | None = None
    """--every and --window: in milliseconds if the records have a `window_end`, else in updates."""
    lifetime: int | None = None
    """The milliseconds after its latest update at which --half-life drops an entry, if it does."""


class DerivedStatistic(Statistic, ABC):
    """A statistic that is computed from the estimates of others, and from the epoch's entries.

    One instance serves all epochs of a job in turn.

    >>> import streamspec
    >>> from streamspec.contracts import Answer, Derivation
    >>> class Trace(DerivedStatistic):
    ...     needs = ("density",)
    ...     def derive(self, given):
    ...         mean = given.estimates["density"]
    ...         return Answer(*(mean.rows * each for each in (mean.value, mean.low, mean.high)))
    >>> (density,) = streamspec.estimate([("a", "b"), ("b", "c")], "density", matrix="laplacian")
    >>> round(Trace().derive(Derivation(estimates={"density": density}, options={})).value, 9)
    4.0
    """

    needs: ClassVar[tuple[str, ...]]
    """The statistics that it is computed from. Its record has the first one's method and costs."""
    has_history: ClassVar[bool] = False
    """Whether it depends on earlier epochs. Then --recompute leaves it out."""
    resolves_eigenvalues: ClassVar[bool] = False
    """Whether single eigenvalues must show in its `needs`. It is passed on to their `Stat`."""

    @abstractmethod
    def derive(self, given: Derivation) -> Answer:
        """Called once for each epoch."""

    def held_nodes(self) -> Iterable[NDArray[Any]]:
        """Blocks of the ids in its history, whose names it may need after they have left."""
        return ()

    def snapshot(self) -> Any:
        """Its history as JSON with a version, for --state."""
        return None

    def restore(self, snapshot: Any) -> None:
        """Called before the first epoch of a restarted job. Raise InputError if it is unusable."""

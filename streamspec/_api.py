"""The public functions that run a job: `estimate`, `run`, `compare` and `sparsify`."""

import os
from collections.abc import Generator, Iterable, Sequence
from typing import Any

from streamspec._compare import compared
from streamspec._estimate import Estimate, EstimateList
from streamspec._options import (
    Destination,
    Options,
    Scope,
    Written,
    options_of,
    showing_options,
)
from streamspec._sparsify import Sparsifier, sparsified


@showing_options(Scope.ESTIMATE)
def estimate(
    source: object, stats: Written | Sequence[Written] | None = None, **options: Any
) -> list[Estimate]:
    """Estimate `stats` of all that `source` holds now.

    The source is a path, "-", a kafka:// URL, a SciPy or NumPy array, an Arrow or pandas table,
    a NetworkX graph, a LinearOperator, an iterable of (src, dst[, weight[, time]]) or, under
    `gram` and `covariance`, of vectors or batches of them, or a `contracts.Source`. The
    keywords mirror the options of `streamspec estimate`, and `method` also takes a subclass of
    `contracts.Operator`. Raises InputError for a wrong call or unreadable input, and
    StreamspecError for a failure while running.

    >>> triangle = [("a", "b"), ("b", "c"), ("c", "a")]
    >>> for found in estimate(triangle, ["triangles", "schatten:1"], matrix="adjacency"):
    ...     print(found.stat, round(found.value, 9), found.status)
    triangles 1.0 ok
    schatten:1 4.0 ok
    """
    checked = options_of(Scope.ESTIMATE, "estimate", options, stats=stats, until_end=True)
    return EstimateList(_start(source, checked, []))


@showing_options(Scope.RUN)
def run(
    source: object,
    stats: Written | Sequence[Written] | None = None,
    *,
    to: "Destination | Sequence[Destination]" = (),
    to_format: str | None = None,
    **options: Any,
) -> Generator[Estimate, None, None]:
    """Yield rolling estimates, and write them to `to`: locations, or `contracts.Sink` objects.

    The job starts with the first `next`, runs only a little ahead of the caller, and stops when
    the generator is closed. With `state`, a restart yields an epoch again unless the caller asked
    for more after it, or called `close` outside an exception. `estimate` lists sources and errors.

    >>> calls = [("a", "b", 1, 10), ("c", "d", 1, 20), ("b", "c", 1, 70)]  # Times are seconds.
    >>> for found in run(calls, "components", every="1m", until_end=True):
    ...     print(found.window_end, found.value)
    60000 2.0
    120000 1.0
    """
    checked = options_of(Scope.RUN, "run", options, stats=stats)
    several = isinstance(to, Iterable) and not isinstance(to, str | os.PathLike)
    sinks: Any = to if several else [to]
    return _start(source, checked, [(sink, to_format) for sink in sinks])


@showing_options(Scope.COMPARE)
def compare(a: object, b: object, **options: Any) -> Estimate:
    """The Wasserstein-1 distance between the spectra of two sources, with its interval.

    The sources may differ in size and in their nodes. The options apply to both, and `tolerance`
    is on the scale of a density's. Sources and errors are those of `estimate`.

    >>> path, triangle = [("a", "b"), ("b", "c")], [(1, 2), (2, 3), (3, 1)]
    >>> round(compare(path, triangle, matrix="laplacian").value, 6)  # From 0, 1, 3 to 0, 3, 3.
    0.666667
    """
    return compared(a, b, options_of(Scope.COMPARE, "compare", options, until_end=True))


def sparsify(
    source: object, *, budget: int | None = None, error: float | None = None, **options: Any
) -> Sparsifier:
    """A sparse matrix with at most `budget` entries, or within `error` in the spectral norm.

    The error is relative to the norm. Sources and errors are those of `estimate`, and further
    keywords mirror the options of `streamspec sparsify`.

    >>> import numpy as np
    >>> matrix = np.eye(50) + 1e-4
    >>> found = sparsify(matrix, error=0.1)
    >>> found.array.shape, found.kept < matrix.size / 2
    ((50, 50), True)
    >>> bool(np.linalg.norm(found.array - matrix, 2) < 0.1 * np.linalg.norm(matrix, 2))
    True
    """
    return sparsified(source, options_of(Scope.SPARSIFY, "sparsify", options), budget, error)


def _start(
    source: object, options: Options, sinks: Sequence[tuple[Destination, str | None]]
) -> Generator[Estimate, None, None]:
    # Imported late, so that `import streamspec` and `--help` load no numerical library.
    from streamspec._job import run_job
    from streamspec._runtime.outbox import Estimates

    return Estimates(run_job(source, options, sinks))

"""The laws of an operator."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from streamspec._options import Written
from streamspec._solver.driver import footprint
from streamspec._solver.statistics import example_of, parse_stat
from streamspec.conformance import _feeds
from streamspec.conformance._connectors import require
from streamspec.contracts import Answer, Fold, Layout, Operator, Stat, Task

_SIZE = 300
_LEAST_MEMORY = 1 << 19
_LAWS: dict[str, _feeds.Feed] = {
    "the same seed must give the same answers": _feeds.at_once,
    "answers must not depend on batching, order or updates that cancel": _feeds.in_batches,
    "a fold with a key must be left as it is by `result`": _feeds.in_epochs,
    "merged parts of a pass must give the answers of the whole": _feeds.merged_in_turn,
    "merging must be associative and commutative, with the empty fold as identity": (
        _feeds.merged_as_a_tree
    ),
}


def check_operator(
    kind: type[Operator],
    stats: Sequence[str] | None = None,
    *,
    variant: str | None = None,
    tolerance: float = 0.1,
) -> None:
    """Run the operator on a small sparse positive definite matrix, with the least memory it asks.

    Checks seeding, independence of batching, the merge laws, and the bounds on state and passes.
    By default it asks for each statistic that the operator offers, and for p = 4.

    >>> from importlib.metadata import entry_points
    >>> exact = entry_points(group="streamspec.operators")["exact"].load()
    >>> check_operator(exact, ["schatten:4"])
    """
    specimen = _feeds.Specimen(_SIZE)
    texts: Sequence[Written] = stats or [example_of(name) for name in sorted(kind.stats)]
    task = Task(
        stats=tuple(map(parse_stat, texts)),
        matrix=specimen.matrix,
        seed=1,
        tolerance=tolerance,
        confidence=0.95,
        memory=_LEAST_MEMORY,
        max_passes=100,
        threads=1,
        variant=variant,
    )
    cost = kind.cost(task)
    if isinstance(cost, str):
        raise AssertionError(f"it refuses the task ({cost}); name statistics that it accepts")
    if cost.seconds < kind.least_seconds:
        raise AssertionError(f"its cost of {cost.seconds:g} s is below its `least_seconds`")
    task = replace(task, memory=max(cost.memory, task.memory), max_passes=max(cost.passes, 100))

    operator = kind()  # One instance serves them all, as it serves a job's epochs.
    expected = _solve(operator, task, specimen, _feeds.at_once)
    _solve(operator, replace(task, seed=2), specimen, _feeds.at_once)
    for law, feed in _LAWS.items():
        found = _solve(operator, task, specimen, feed)
        for stat in task.stats:
            require(_agree(found[stat], expected[stat]), f"{law}, but {stat.text} differs")


def _solve(
    operator: Operator, task: Task, specimen: _feeds.Specimen, feed: _feeds.Feed
) -> Mapping[Stat, Answer]:
    passes, result = operator.run(task), None
    for _ in range(task.max_passes + 1):
        try:
            request = passes.send(result)
        except StopIteration as finished:
            answers: Mapping[Stat, Answer] = finished.value
            require(set(answers) >= set(task.stats), "it must answer every statistic")
            return answers
        folds = (request,) if isinstance(request, Fold) else request
        for fold in folds:
            tiled = fold.layout in (Layout.TILES, Layout.TRANSPOSED_TILES)
            require(operator.indexed or not tiled, "tile layouts need an `indexed` operator")
            feed(specimen, fold)
        held = footprint(operator, passes, folds, without=[task, task.matrix])
        require(held <= task.memory, f"state must stay within Task.memory, but took {held} bytes")
        results = tuple(fold.result() for fold in folds)
        result = results[0] if isinstance(request, Fold) else results
        del request, folds, results
    raise AssertionError("it must keep within Task.max_passes")


def _agree(one: Answer, other: Answer) -> bool:
    def numbers(answer: Answer) -> list[float]:
        found = [answer.value, answer.low, answer.high, answer.w1_bound]
        if answer.points is not None and answer.masses is not None:
            found += [float(answer.points**power @ answer.masses) for power in (1, 2)]
        elif answer.points is not None:
            found += answer.points.tolist()
        return [np.nan if number is None else number for number in found]

    # The nodes of a density are far more sensitive to rounding than any one sum is.
    slack = 1e-7 if one.points is None else 1e-3
    first, second = numbers(one), numbers(other)
    alike = one.status == other.status and len(first) == len(second)
    return alike and np.allclose(first, second, rtol=slack, atol=1e-12, equal_nan=True)

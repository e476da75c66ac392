"""Runs several operators' generators on shared passes."""

from collections.abc import Sequence
from typing import Any, TypeVar

from streamspec.contracts import Fold, Passes

T = TypeVar("T")


def together(jobs: Sequence[Passes[T]]) -> Passes[list[T]]:
    """The results of `jobs`, each of which yields one fold at a time."""
    results: dict[int, T] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(jobs)))
    while True:
        folds: dict[int, Fold] = {}
        for number in list(replies):
            try:
                folds[number] = jobs[number].send(replies.pop(number))  # type: ignore[assignment]
            except StopIteration as stop:
                results[number] = stop.value
        if not folds:
            return [results[number] for number in range(len(jobs))]
        replies = dict(zip(folds, (yield tuple(folds.values())), strict=True))

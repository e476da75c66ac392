"""Runs several operators' generators on shared passes."""

from collections.abc import Sequence
from typing import Any, TypeVar

from streamspec.contracts import Fold, Passes

T = TypeVar("T")
Request = Fold | tuple[Fold, ...]


def together(jobs: Sequence[Passes[T]]) -> Passes[list[T]]:
    """The results of `jobs`."""
    results, _ = yield from counted_together(jobs)
    return results


def counted_together(jobs: Sequence[Passes[T]]) -> Passes[tuple[list[T], int]]:
    """The results of `jobs`, and how many passes they took."""
    results: dict[int, T] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(jobs)))
    passes = 0
    while True:
        asked: dict[int, Request] = {}
        for number in list(replies):
            try:
                asked[number] = jobs[number].send(replies.pop(number))
            except StopIteration as stop:
                results[number] = stop.value
        if not asked:
            return [results[number] for number in range(len(jobs))], passes
        replies = _dealt(asked, (yield tuple(f for each in asked.values() for f in _folds(each))))
        passes += 1


def _folds(request: Request) -> tuple[Fold, ...]:
    return (request,) if isinstance(request, Fold) else request


def _dealt(asked: dict[int, Request], results: tuple[Any, ...]) -> dict[int, Any]:
    """To each job its own results, in the form in which it asked."""
    rest = iter(results)
    return {
        number: next(rest) if isinstance(request, Fold) else tuple(next(rest) for _ in request)
        for number, request in asked.items()
    }

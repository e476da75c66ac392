"""Lets two stages of a scan run on two cores."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

T = TypeVar("T")
_ITEMS_NOT_WORTH_A_THREAD = 2


def ahead(items: Iterator[T]) -> Iterator[T]:
    """Makes the next item on another thread while the caller works on this one."""
    yield from islice(items, _ITEMS_NOT_WORTH_A_THREAD)
    if (item := next(items, None)) is not None:
        with ThreadPoolExecutor(1, "streamspec-ahead") as thread:
            while item is not None:
                following = thread.submit(next, items, None)
                yield item
                item = following.result()

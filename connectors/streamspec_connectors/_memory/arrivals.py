"""Batching for an iterator that may pause for any length of time."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from queue import Empty, Full, Queue
from typing import Any

_PATIENCE = 0.1
"""Seconds between two looks at whether to stop."""


def as_they_arrive(items: Iterable[Any], most: int, stop: threading.Event) -> Iterator[list[Any]]:
    """Yield whatever has arrived, up to `most` items at a time, until the end or `stop`.

    An iterator cannot be asked whether its next item is ready, so a thread does the waiting.
    """
    queue: Queue[Any] = Queue(most)
    failures: list[BaseException] = []

    def fetch() -> None:
        try:
            for item in items:
                while not stop.is_set():
                    with suppress(Full):
                        queue.put(item, timeout=_PATIENCE)
                        break
                if stop.is_set():
                    return
        except BaseException as failure:
            failures.append(failure)

    fetcher = threading.Thread(target=fetch, name="streamspec-iterator", daemon=True)
    fetcher.start()
    try:
        while not stop.is_set() and (fetcher.is_alive() or not queue.empty()):
            try:
                first = queue.get(timeout=_PATIENCE)
            except Empty:
                continue
            yield [first, *(queue.get() for _ in range(min(queue.qsize(), most - 1)))]
    finally:
        stop.set()
    if failures:
        raise failures[0]

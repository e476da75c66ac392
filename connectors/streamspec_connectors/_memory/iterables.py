"""What the sources of an iterable share, whatever its items are."""

import threading
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import islice
from queue import Empty, Full, Queue
from typing import Any

from streamspec.contracts import Description, ReadOptions
from streamspec_connectors._ranges import BatchSource

_POLL_SECONDS = 0.1
"""A waiting thread looks this often whether it should stop."""


class IterableSource(BatchSource):
    def __init__(
        self, name: str, description: Description, items: Iterable[Any], options: ReadOptions
    ) -> None:
        super().__init__(name, description, options)
        self._items, self._closed = items, threading.Event()
        self.replayable = is_replayable(items)

    def close(self) -> None:
        self._closed.set()

    def groups(self, items: Iterator[Any], most: int) -> Iterator[list[Any]]:
        if self.options.follow and not self.replayable:
            return _batch_as_available(items, most, self._closed)
        return iter(lambda: list(islice(items, most)), [])


def is_replayable(items: Iterable[Any]) -> bool:
    return isinstance(items, Collection) and not isinstance(items, Iterator)


def _batch_as_available(
    items: Iterable[Any], most: int, stop: threading.Event
) -> Iterator[list[Any]]:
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
                        queue.put(item, timeout=_POLL_SECONDS)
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
                first = queue.get(timeout=_POLL_SECONDS)
            except Empty:
                continue
            yield [first, *(queue.get() for _ in range(min(queue.qsize(), most - 1)))]
    finally:
        stop.set()
    if failures:
        raise failures[0]

"""The workers that hold a job's shards, and steps that all of them take together."""

import logging
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import distributed

from streamspec._cluster.shard import Origin, Shard, abandon, take_step
from streamspec._errors import InputError, StreamspecError

T = TypeVar("T")
log = logging.getLogger("streamspec")
_POLL_SECONDS = 0.2
_SECONDS_TO_CONNECT = 10
_SECONDS_FOR_A_WORKER = 60


class LostError(Exception):
    """A worker has gone, or cannot be reached."""


def connect(address: str) -> distributed.Client:
    try:
        return distributed.Client(
            address, timeout=_SECONDS_TO_CONNECT, set_as_default=False, direct_to_workers=True
        )
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No Dask scheduler answers at --cluster {address} ({error}). Give the address that "
            "`dask scheduler` prints, such as tcp://host:8786."
        ) from None


@dataclass(frozen=True)
class _Step(Generic[T]):
    """Dask leaves an object as it is, where it would look into a function's arguments."""

    take: Callable[[Shard], T]

    def __call__(self, shard: Shard) -> T:
        return self.take(shard)


class Team:
    """All the workers that the cluster has when it is formed."""

    def __init__(
        self, client: distributed.Client, origin: Origin, check: Callable[[], None]
    ) -> None:
        self._client, self._check, self._name = client, check, uuid.uuid4().hex
        self._said: deque[tuple[int, str]] = deque(maxlen=100)
        """Each worker opens the source, and so gives the same warnings."""
        threads = self._wait_for_workers()
        self._workers = sorted(threads)
        self._actors = [
            self._submit(at, Shard, self._name, at, threads[worker], origin, actor=True)
            for at, worker in enumerate(self._workers)
        ]

    def __len__(self) -> int:
        return len(self._workers)

    def take(
        self, step: Callable[[Shard], T], *, alone: bool = False, independent: bool = False
    ) -> Iterator[T]:
        """Waits for all, and fetches their results one at a time. `alone` asks only the first.

        If a step fails on one worker, the team is unusable, unless the steps are `independent`.
        """
        workers = self._workers[:1] if alone else self._workers
        try:
            # Straight to each worker, and not by way of the scheduler.
            sent = [
                self._client.scatter([_Step(step)], [worker], direct=True, hash=False, timeout=2)[0]
                for worker in workers
            ]
        except (OSError, KeyError) as error:
            raise LostError(str(error)) from error
        futures = [
            self._submit(number, take_step, self._name, number, self._actors, each)
            for number, each in enumerate(sent)
        ]
        self._wait(futures, sent, independent)
        return self._results(futures)

    def dissolve(self) -> None:
        with suppress(Exception):  # The scheduler may be gone too.
            present = self._client.nthreads().keys() & self._workers
            self._client.run(abandon, self._name, workers=list(present), on_error="ignore")
            self._client.cancel(self._actors, force=True)
        self._actors = []

    def _submit(self, number: int, function: Any, *arguments: Any, **keywords: Any) -> Any:
        # Never on another worker: a shard that Dask made again would be empty.
        place = {"workers": [self._workers[number]], "allow_other_workers": False}
        return self._client.submit(function, *arguments, pure=False, **place, **keywords)

    def _wait(self, futures: list[Any], sent: list[Any], independent: bool) -> None:
        waiting = set(futures)
        while waiting:
            self._check()
            with suppress(TimeoutError, CancelledError), self._client.as_current():
                waiting = distributed.wait(waiting, _POLL_SECONDS, "FIRST_COMPLETED").not_done
            failed = [future for future in futures if future.status == "error"]
            if failed and not (independent and waiting):
                self._fetch(failed[0])
            if {each.status for each in (*self._actors, *sent, *futures)} & {"lost", "cancelled"}:
                raise LostError("it left the cluster")
            if waiting and self._has_lost_a_worker():
                raise LostError("it left the cluster")

    def _results(self, futures: list[Any]) -> Iterator[Any]:
        while futures:
            result, warnings = self._fetch(futures.pop(0))
            for warning in warnings:
                if warning not in self._said:
                    log.log(warning[0], "%s", warning[1])
                    self._said.append(warning)
            yield result

    def _fetch(self, future: Any) -> Any:
        try:
            while True:
                self._check()
                if future.status not in ("finished", "error"):
                    raise LostError("it left the cluster")
                with suppress(TimeoutError):
                    return future.result(_SECONDS_FOR_A_WORKER)
        except (OSError, CancelledError, distributed.KilledWorker) as error:
            raise LostError(str(error)) from error
        except StreamspecError:
            raise
        except Exception as error:
            if self._has_lost_a_worker():
                raise LostError(str(error)) from error
            raise

    def _has_lost_a_worker(self) -> bool:
        return not self._client.nthreads().keys() >= set(self._workers)

    def _wait_for_workers(self) -> dict[str, int]:
        deadline = time.monotonic() + _SECONDS_FOR_A_WORKER
        while not (threads := self._client.nthreads()):
            self._check()
            if time.monotonic() > deadline:
                raise StreamspecError("The cluster has no workers. Start some with `dask worker`.")
            time.sleep(_POLL_SECONDS)
        return dict(threads)

"""The connection to Dask, and the workers that hold a job's shards and run its steps."""

import logging
import threading
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ALL_COMPLETED, FIRST_EXCEPTION, CancelledError, Future, wait
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any, TypeVar

import distributed

from streamspec._cluster.calls import ActorAddress, Opaque, WorkerLostError
from streamspec._cluster.worker.shard import Shard, SourceSpec, Step
from streamspec._errors import InputError, StreamspecError

T = TypeVar("T")
log = logging.getLogger("streamspec")
_WORKER_WAIT_SECONDS = 60
_REPLACEMENT_WAIT_SECONDS = 15  # Dask starts a worker that has died again within a few.
_POLL_SECONDS = 0.2
_POLLS_FOR_THE_SCHEDULER = 5  # A dead worker breaks its connection, so this is for frozen ones.
_CONNECT_SECONDS = 10


class _Client(distributed.Client):  # type: ignore[misc]
    """Closes itself if it cannot connect. Garbage collection could deadlock the next client."""

    def __init__(self, address: str, **keywords: Any) -> None:
        try:
            super().__init__(address, **keywords)
        except BaseException:
            with suppress(Exception):  # It may have failed before it had anything to close.
                self.close()
            raise


class SchedulerConnection:
    """A Dask client. Its calls can block for minutes, so `check` runs while they are awaited."""

    def __init__(self, address: str, check: Callable[[], None]) -> None:
        self._address, self._check = address, check
        self.logged: deque[tuple[int, str]] = deque(maxlen=100)
        """Each shard opens the source and gives the same warnings, so repeats are dropped."""
        try:
            self.client = _Client(
                address, timeout=_CONNECT_SECONDS, set_as_default=False, direct_to_workers=True
            )
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            advice = "Give the address that `dask scheduler` prints, such as tcp://host:8786."
            if address.startswith("tls://"):
                advice = "Check it, and the files that Dask's `distributed.comm.tls` names."
            raise InputError(
                f"No Dask scheduler answers at --cluster {address} ({error}). {advice}"
            ) from None

    def check(self) -> None:
        """Raises if the job has ended, or the scheduler has."""
        self._check()
        if self.client.status != "running":
            raise self._lost_error()

    def workers(self) -> dict[str, int]:
        """Each worker's number of threads, by its address."""
        self.check()
        try:
            return dict(_call_while_checking(self.client.nthreads, self.check))
        except OSError as error:
            raise self._lost_error() from error

    def all_workers(self) -> list[str]:
        """Waits if there is none."""
        if not (workers := self.workers()):
            log.warning("The cluster has no workers. Waiting %d s for one.", _WORKER_WAIT_SECONDS)
        if not (workers := workers or self._wait_for(1, _WORKER_WAIT_SECONDS)):
            raise StreamspecError("The cluster has no workers. Start some with `dask worker`.")
        return sorted(workers)

    def with_replacements(self, before: Sequence[str]) -> list[str] | None:
        """These workers, with another in the place of each that is gone. None if too few come."""
        now = self._wait_for(len(before), _REPLACEMENT_WAIT_SECONDS)
        if len(now) < len(before):
            return None
        spare = sorted(now.keys() - set(before))
        return [worker if worker in now else spare.pop() for worker in before]

    def close(self) -> None:
        with suppress(OSError):
            self.client.close()

    def _wait_for(self, number: int, seconds: float) -> dict[str, int]:
        deadline = time.monotonic() + seconds
        while len(workers := self.workers()) < number and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        return workers

    def _lost_error(self) -> StreamspecError:
        return StreamspecError(
            f"The connection to the Dask scheduler at {self._address} was lost. Start the job "
            "again once the cluster is back."
        )


class WorkerGroup:
    """One shard on each worker."""

    def __init__(
        self, scheduler: SchedulerConnection, source_spec: SourceSpec, workers: Sequence[str]
    ) -> None:
        self._scheduler, self._client, name = scheduler, scheduler.client, uuid.uuid4().hex
        self.workers = list(workers)
        self.actors = [ActorAddress(at, f"shard-{name}-{n}") for n, at in enumerate(workers)]
        self.broken = False
        """Whether a step has failed that the shards run together. Others may still wait in it."""
        self._steps_sent: Counter[int] = Counter()
        given = Opaque((self.actors, source_spec))
        # Never on another worker: a shard that Dask made again would be empty.
        place = {"actor": True, "allow_other_workers": False}
        self._futures = [
            self._client.submit(Shard, number, given, key=at.key, workers=[at.worker], **place)
            for number, at in enumerate(self.actors)
        ]

    def __len__(self) -> int:
        return len(self.workers)

    def run(
        self,
        step: Callable[[Shard], T],
        *,
        only: Sequence[int] | None = None,
        independent: bool = False,
        bulky: bool = False,
    ) -> Iterator[T]:
        """Run a step on every shard, or on `only` some, and wait for all.

        If it fails on one worker, the group is `broken`, unless the steps are `independent`.
        Results that are `bulky` are fetched one at a time.
        """
        numbers = range(len(self)) if only is None else only
        bulky &= len(numbers) > 1
        was_broken, self.broken = self.broken, self.broken or not independent
        with self._detecting_losses():
            if not self._steps_sent:
                self._wait_for_shards()
            self._steps_sent.update(numbers)
            calls = [self._call(n, "run", Step(self._steps_sent[n], step, bulky)) for n in numbers]
            replies = self._results(calls, ALL_COMPLETED if independent else FIRST_EXCEPTION)
        self.broken = was_broken
        for warning in (warning for _, warnings in replies for warning in warnings):
            if warning not in self._scheduler.logged:
                log.log(warning[0], "%s", warning[1])
                self._scheduler.logged.append(warning)
        return map(self._fetch, numbers) if bulky else (result for result, _ in replies)

    def raise_if_lost(self) -> None:
        missing = set(self.workers) - self._scheduler.workers().keys()
        if missing or {each.status for each in self._futures} & {"lost", "cancelled"}:
            raise WorkerLostError(f"{min(missing, default='it')} left the cluster")

    def release(self) -> None:
        """Drop the shards without waiting. A running step ends once Dask drops its shard."""
        with suppress(Exception):  # The scheduler may be gone too.
            self._client.cancel(self._futures, force=True)
        self._futures = []

    def _call(self, number: int, method: str, argument: Any) -> Future[Any]:
        self._scheduler.check()
        return self.actors[number].call(self._client, method, argument)

    def _fetch(self, number: int) -> Any:
        with self._detecting_losses():
            return self._results([self._call(number, "fetch", None)], ALL_COMPLETED)[0]

    def _results(self, calls: list[Future[Any]], until: str) -> list[Any]:
        try:
            for poll in count(1):
                done, waiting = wait(calls, _POLL_SECONDS, until)
                failed = [call for call in calls if call in done and call.exception()]
                if not waiting or (failed and until == FIRST_EXCEPTION):
                    return [call.result() for call in failed or calls]
                self._scheduler.check()
                if poll % _POLLS_FOR_THE_SCHEDULER == 0:
                    self.raise_if_lost()
            raise AssertionError
        finally:
            for call in calls:
                call.cancel()

    def _wait_for_shards(self) -> None:
        waiting = set(self._futures)
        while waiting:
            with suppress(TimeoutError, CancelledError), self._client.as_current():
                waiting = distributed.wait(waiting, _POLL_SECONDS).not_done
            self.raise_if_lost()
        for future in self._futures:
            if future.status == "error":
                _call_while_checking(future.result, self.raise_if_lost)

    @contextmanager
    def _detecting_losses(self) -> Iterator[None]:
        """A loss shows as any kind of error, and must not be taken for an operator's failure."""
        try:
            yield
        except StreamspecError:
            raise
        except Exception as error:
            self.raise_if_lost()
            if isinstance(error, OSError | CancelledError | distributed.KilledWorker):
                raise WorkerLostError(str(error)) from error
            raise


def _call_while_checking(call: Callable[[], T], check: Callable[[], None]) -> T:
    """Run `call` on a thread, and `check` at intervals. If that raises, the call is left behind."""
    outcome = Future[T]()

    def work() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, name="streamspec-dask", daemon=True).start()
    while not wait([outcome], _POLL_SECONDS).done:
        check()
    return outcome.result()

"""The connection to Dask. A call to it may block for minutes, so none is waited for blindly."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, TypeVar

import distributed

from streamspec._errors import InputError, StreamspecError

T = TypeVar("T")
POLL_SECONDS = 0.2
_SECONDS_TO_CONNECT = 10


class _Client(distributed.Client):  # type: ignore[misc]
    """Dask leaves one that failed to the collector, which can deadlock the start of the next."""

    def __init__(self, address: str, **keywords: Any) -> None:
        try:
            super().__init__(address, **keywords)
        except BaseException:
            with suppress(Exception):  # It may have failed before it had anything to close.
                self.close()
            raise


class Link:
    def __init__(self, address: str, check: Callable[[], None]) -> None:
        self._address, self._check = address, check
        try:
            self.client = _Client(
                address, timeout=_SECONDS_TO_CONNECT, set_as_default=False, direct_to_workers=True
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
            raise self._gone()

    def workers(self) -> dict[str, int]:
        """The number of threads, by address."""
        self.check()
        try:
            return dict(watched(self.client.nthreads, self.check))
        except OSError as error:
            raise self._gone() from error

    def close(self) -> None:
        with suppress(OSError):
            self.client.close()

    def _gone(self) -> StreamspecError:
        return StreamspecError(
            f"The connection to the Dask scheduler at {self._address} was lost. Start the job "
            "again once the cluster is back."
        )


def watched(call: Callable[[], T], watch: Callable[[], None]) -> T:
    """If `watch` raises meanwhile, the call is left to end in its own time."""
    outcome = Future[T]()

    def work() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, name="streamspec-dask", daemon=True).start()
    while not wait([outcome], POLL_SECONDS).done:
        watch()
    return outcome.result()

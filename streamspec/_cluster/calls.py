"""Calls to a Dask actor, straight from the coordinator or from another worker."""

import asyncio
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from distributed.protocol import to_serialize


class WorkerLostError(Exception):
    """A worker has gone, cannot be reached, or no longer has its shard."""


@dataclass(frozen=True)
class Opaque:
    """Hides a value from Dask, which would otherwise take its containers apart."""

    value: Any


@dataclass(frozen=True)
class ActorAddress:
    worker: str
    key: str

    def call(self, node: Any, method: str, argument: Any) -> Future[Any]:
        """`node` is the calling client or worker. The method takes and returns an `Opaque`.

        Dask's own proxy would keep the actor alive, and never answers if the actor is gone.
        """

        async def call() -> Any:
            try:
                reply = await node.rpc(self.worker).actor_execute(
                    function=method, actor=self.key, args=[to_serialize(Opaque(argument))]
                )
            except (OSError, KeyError) as error:
                raise WorkerLostError(f"{self.worker} does not answer for its shard") from error
            if reply["status"] != "OK":
                raise reply["exception"]
            return reply["result"].value

        return asyncio.run_coroutine_threadsafe(call(), node.loop.asyncio_loop)

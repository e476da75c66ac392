"""Where a method's blocks of vectors lie."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

from streamspec.contracts import Task
from streamspec_operators._krylov.blocks import Allocate
from streamspec_operators._krylov.local import local_block
from streamspec_operators._krylov.sharded import sharded_allocator


@contextmanager
def block_allocator(task: Task) -> Iterator[Allocate]:
    """Every method gets its blocks here, so this is where their implementation is chosen."""
    if task.matrix.shards:
        yield sharded_allocator(task.matrix, task.matrix.shards)
        return
    with ThreadPoolExecutor(task.threads, "streamspec-krylov") as pool:
        yield partial(local_block, pool, task.threads)

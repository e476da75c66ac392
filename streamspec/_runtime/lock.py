"""A lock on a file, which ends with the process at the latest."""

import os
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import IO


def try_lock(path: Path) -> Callable[[], None] | None:
    """Returns the call that releases the lock, or None if another holds it."""
    try:
        import fcntl
    except ImportError:
        return _try_portable_lock(path)
    file = path.open("a")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        return None
    # A forked process shares the lock, and would hold it after the job has ended.
    reference: weakref.ref[IO[str]] = weakref.ref(file)
    os.register_at_fork(after_in_child=lambda: (shared := reference()) and shared.close())
    return file.close


def _try_portable_lock(path: Path) -> Callable[[], None] | None:
    """filelock is slow to import, so it serves only where it is needed."""
    import filelock

    lock = filelock.FileLock(path, timeout=0, thread_local=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        return None
    release: Callable[[], None] = lock.release
    return release

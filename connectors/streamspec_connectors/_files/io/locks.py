"""An output file may have one exclusive writer, or any number of others."""

import os
import weakref
from pathlib import Path
from typing import IO, Any


class OutputLock:
    """The lock ends when the file is closed and `release` is called, or else with the process."""

    def __init__(self, path: Path, *, exclusive: bool) -> None:
        self._path, self._exclusive = path, exclusive
        self._beside: Any = None

    def take(self, file: IO[bytes]) -> bool:
        """Return False if another holds a lock that rules this one out."""
        try:
            import fcntl
        except ImportError:
            return self._take_beside()
        try:
            fcntl.flock(file, (fcntl.LOCK_EX if self._exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:  # The file system has no locks, which only exactly-once output needs.
            if self._exclusive:
                raise
        return True

    def release(self) -> None:
        if self._beside:
            self._beside.release()
            self._beside = None

    def _take_beside(self) -> bool:
        """On Windows, a lock on the file itself would stop its readers.

        FileLock cannot be shared, so a writer that is not exclusive only looks for one that is.
        """
        path = self._path.with_name(f".{self._path.name}.lock")
        if self._beside or not (self._exclusive or path.exists()):
            return True
        import filelock

        try:
            (lock := filelock.FileLock(path, timeout=0, thread_local=False)).acquire()
        except filelock.Timeout:
            return False
        self._beside = lock
        if not self._exclusive:
            self.release()
        return True


def close_in_children(file: IO[bytes]) -> None:
    """A forked process shares the file's lock, and would hold it after the job has ended."""
    if hasattr(os, "register_at_fork"):
        reference = weakref.ref(file)
        os.register_at_fork(after_in_child=lambda: (file := reference()) and file.close())

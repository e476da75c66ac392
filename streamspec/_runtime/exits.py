"""Ends the jobs that are still open when the interpreter exits."""

import atexit
import concurrent.futures.thread  # noqa: F401
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_OPEN: dict[ExitStack, threading.Thread] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_OPEN.clear)


@contextmanager
def closed_at_exit() -> Iterator[ExitStack]:
    """A stack that is unwound at the latest while its actors' threads still run.

    A generator that is left open is closed only after Python has frozen all daemon threads, and
    would wait for them for ever. A forked child has no such threads, and unwinds nothing.
    """
    owner, stack = os.getpid(), ExitStack()
    _OPEN[stack] = threading.current_thread()
    with ExitStack() as outer:
        outer.callback(_OPEN.pop, stack, None)
        outer.push(lambda *error: os.getpid() == owner and stack.__exit__(*error))
        yield stack


def _close_all(*, even_if_in_use: bool) -> None:
    for stack, thread in list(_OPEN.items()):
        in_use = thread.is_alive() and not thread.daemon and thread is not threading.main_thread()
        if even_if_in_use or not in_use:
            stack.__exit__(GeneratorExit, GeneratorExit(), None)


atexit.register(_close_all, even_if_in_use=True)
# Thread pools refuse work before `atexit` runs, which would fail an epoch and publish it. They use
# this hook, whose calls are made in reverse order, so this one comes first.
if _before_threads_end := getattr(threading, "_register_atexit", None):
    _before_threads_end(_close_all, even_if_in_use=False)

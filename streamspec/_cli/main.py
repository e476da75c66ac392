"""The entry point: it turns every error into a sentence and an exit status."""

import atexit
import gc
import logging
import os
import select
import signal
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from typer.main import get_command

from streamspec._cli.commands import app
from streamspec._cli.console import MessageHandler, exit_on_sigterm, say
from streamspec._cli.dataclass_methods import compile_on_first_call
from streamspec._cli.validation import convert_only_where_needed
from streamspec._errors import InputError, StreamspecError

_ALLOCATIONS_BETWEEN_COLLECTIONS = 200_000
"""At Python's default, collecting during the imports takes a tenth of a short run."""


def main() -> None:
    logging.getLogger("streamspec").addHandler(MessageHandler())
    logging.getLogger("streamspec").setLevel(logging.INFO)
    exit_on_sigterm(128 + signal.SIGTERM)
    compile_on_first_call()
    # An idle thread of OpenBLAS spins for 2²⁶ cycles by default, on a core that the job needs.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # Collecting garbage at exit would take a tenth of a short run.
    try:
        command: Any = get_command(app)
        for each in command, *filter(None, map(command.commands.get, sys.argv[1:2])):
            convert_only_where_needed(each)
        command.invoke = partial(_invoke, command.invoke)
        command()
    except StreamspecError as error:
        say(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except Exception as error:
        if os.environ.get("STREAMSPEC_DEBUG"):
            raise
        cause = error.__cause__ if isinstance(error, _CommandError) else error
        say(f"error: {type(cause).__name__}: {cause}. STREAMSPEC_DEBUG=1 shows where it arose.")
        sys.exit(1)


class _CommandError(Exception):
    """Carries its cause past Typer's handlers."""


def _invoke(invoke: Callable[[Any], Any], context: Any) -> Any:
    """Runs a command, and keeps Typer from swallowing two kinds of error.

    Typer takes any EOFError for Ctrl-D at a prompt, and any broken pipe for the end of a pipeline.
    """
    try:
        return invoke(context)
    except (EOFError, BrokenPipeError) as error:
        if isinstance(error, BrokenPipeError) and _output_has_no_reader():
            raise
        raise _CommandError from error


def _output_has_no_reader() -> bool:
    if not hasattr(select, "poll"):  # There is no telling, and that is the usual cause.
        return True
    poller = select.poll()
    for descriptor in 1, 2:
        poller.register(descriptor, select.POLLERR | select.POLLHUP)
    return bool(poller.poll(0))

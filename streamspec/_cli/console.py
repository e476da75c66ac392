"""Standard error: progress, warnings and errors."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live
from rich.spinner import Spinner
from rich.text import Text


def say(message: str) -> None:
    """Messages quote input, so control characters are spelled out and never reach the terminal."""
    inert = "".join(char if char.isprintable() else repr(char)[1:-1] for char in message)
    print(inert, file=sys.stderr, flush=True)


class MessageHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"{'warning: ' if record.levelno > logging.INFO else ''}{record.getMessage()}")


@contextmanager
def progress_line() -> Iterator[Callable[[str], None]]:
    """A function that shows what is going on, if standard error is a terminal."""
    if not sys.stderr.isatty():
        yield lambda activity: None
        return
    spinner = Spinner("line", "starting")
    console = Console(stderr=True, soft_wrap=True)
    with Live(spinner, console=console, transient=True, redirect_stdout=sys.stdout.isatty()):
        yield lambda activity: spinner.update(text=Text(activity))

"""The entry point: it turns every error into a sentence and an exit status."""

import atexit
import gc
import logging
import os
import signal
import sys

from streamspec._cli.commands import app
from streamspec._cli.console import MessageHandler, say
from streamspec._errors import InputError, StreamspecError


def main() -> None:
    logging.getLogger("streamspec").addHandler(MessageHandler())
    logging.getLogger("streamspec").setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    atexit.register(gc.freeze)  # A last collection would take a tenth of a short run.
    try:
        app()
    except StreamspecError as error:
        say(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except Exception as error:
        if os.environ.get("STREAMSPEC_DEBUG"):
            raise
        say(f"error: {type(error).__name__}: {error}. STREAMSPEC_DEBUG=1 shows where it arose.")
        sys.exit(1)

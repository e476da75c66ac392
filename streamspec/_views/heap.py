"""Gives freed memory back to the system. glibc keeps it, in an arena for each thread."""

import ctypes
from contextlib import suppress

_ENTRIES_WORTH_A_TRIM = 1 << 18


def trim_after(entries: int) -> None:
    """Between the stages of an epoch, whose peaks would otherwise add up."""
    if entries >= _ENTRIES_WORTH_A_TRIM:
        with suppress(AttributeError, OSError):  # Another C library.
            ctypes.CDLL(None).malloc_trim(0)

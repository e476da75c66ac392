"""Giving freed memory back to the system, which glibc would keep in an arena for each thread."""

import ctypes
import mmap
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_ENTRIES_WORTH_A_TRIM = 1 << 18
_BYTES_WORTH_A_MAPPING = 1 << 20
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_LARGEST_REUSED = 32 << 20  # As far as glibc goes by itself.
_WITHOUT_GLIBC = AttributeError, OSError, TypeError  # Windows raises the last.


def trim_after(entries: int) -> None:
    """Give freed memory back between the stages of an epoch, so that their peaks do not add up."""
    if entries >= _ENTRIES_WORTH_A_TRIM:
        with suppress(*_WITHOUT_GLIBC):
            ctypes.CDLL(None).malloc_trim(0)


def reuse_blocks(memory: int) -> None:
    """Dask starts a worker with a setting under which every large array takes fresh pages."""
    largest = min(_LARGEST_REUSED, memory // 16)  # What glibc keeps counts against --memory.
    with suppress(*_WITHOUT_GLIBC):
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, largest)
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 2 * largest)


def own_pages(length: int, dtype: DTypeLike) -> NDArray[Any]:
    """An array whose memory goes back to the system as soon as it is freed."""
    if (size := int(length) * np.dtype(dtype).itemsize) < _BYTES_WORTH_A_MAPPING:
        return np.empty(length, dtype)
    pages = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    with suppress(AttributeError, OSError):  # Huge pages spare the faults of small ones.
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype)

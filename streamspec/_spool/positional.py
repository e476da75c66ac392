"""Reading and writing a file by position, from any thread.

Where the system has no calls for that, each seeks first, and they take turns.
"""

import io
import os
import threading

import numpy as np
from numba import types
from numpy.typing import NDArray

from streamspec.contracts import kernel

_NATIVE = all(hasattr(os, name) for name in ("pread", "preadv", "pwrite"))
_seeking = threading.Lock()
_pread = types.ExternalFunction(
    "pread", types.intp(types.intc, types.uintp, types.intp, types.int64)
)


def write_at(descriptor: int, data: NDArray[np.uint8], offset: int) -> None:
    while len(data):
        if _NATIVE:
            written = os.pwrite(descriptor, data.data, offset)
        else:
            with _seeking:
                os.lseek(descriptor, offset, os.SEEK_SET)
                written = os.write(descriptor, data.data)
        data, offset = data[written:], offset + written


def read_at(descriptor: int, offset: int, into: NDArray[np.uint8]) -> bool:
    """Fill the array. Returns False if the file ends before that."""
    if _NATIVE:
        return os.preadv(descriptor, [into.data], offset) == len(into)
    with _seeking, io.FileIO(descriptor, closefd=False) as file:
        file.seek(offset)
        return file.readinto(into.data) == len(into)


def read_ranges(
    descriptor: int, offsets: NDArray[np.int64], sizes: NDArray[np.int64], into: NDArray[np.uint8]
) -> bool:
    """As `read_at`, for several ranges one after the other."""
    if _NATIVE:
        return _read_ranges(descriptor, offsets, sizes, into)
    parts = zip(offsets.tolist(), np.split(into, np.cumsum(sizes)), strict=False)
    return all(read_at(descriptor, offset, part) for offset, part in parts)


@kernel
def _read_ranges(
    descriptor: int, offsets: NDArray[np.int64], sizes: NDArray[np.int64], into: NDArray[np.uint8]
) -> bool:
    """One system call for each range, with no Python between them."""
    address = into.ctypes.data
    for i in range(len(offsets)):
        if sizes[i] and _pread(descriptor, address, sizes[i], offsets[i]) != sizes[i]:
            return False
        address += np.uintp(sizes[i])  # type: ignore[assignment]
    return True

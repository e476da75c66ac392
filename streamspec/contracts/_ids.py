"""Node names to 64-bit ids.

An integer in [0, 2⁶⁴), or its plain decimal text, is its own id. Any other name, a negative
integer too, is the FNV-1a hash of its UTF-8 text, finished by the SplitMix64 mixer. Packed batches
store these ids, so the rule must never change.
"""

from numbers import Integral
from operator import length_hint
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamspec._errors import InputError
from streamspec.contracts._kernel import kernel
from streamspec.contracts._names import Names

_MOST_COPIED = 1 << 21
_LARGEST_TENTH, _LARGEST_LAST_DIGIT = map(np.uint64, divmod(2**64 - 1, 10))


def node_ids(names: Any, spelled: Names | None = None) -> NDArray[np.uint64]:
    """The ids of a column of integers or strings: a NumPy array, an Arrow array or a list.

    7, 7.0 and "7" are one node and "007" is another. Raises InputError for a missing name, a
    fraction or any other type. The names that are hashed are added to `spelled`.

    >>> node_ids([7, "7", "ann"]).tolist()
    [7, 7, 9265845255492201856]
    """
    # The common case skips Arrow, whose conversions import pandas where it is installed.
    if isinstance(names, np.ndarray) and names.dtype.kind in "iu" and names.min(initial=0) >= 0:
        return names.astype(np.uint64)
    if isinstance(names, list | tuple):
        if not names:
            return np.empty(0, np.uint64)
        # Many items may be one long string, which Arrow would copy for each.
        if len(names) > 1 and sum(map(length_hint, names)) > _MOST_COPIED:
            half = len(names) // 2
            return np.concatenate(
                [node_ids(part, spelled) for part in (names[:half], names[half:])]
            )
    column = _as_arrow(names)
    if len(column) == 0:
        return np.empty(0, np.uint64)
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if column.null_count:
        raise InputError("a node id is missing")
    if pa.types.is_floating(column.type):
        return node_ids(_whole_numbers(column.to_numpy()), spelled)
    if pa.types.is_integer(column.type):
        if (numbers := column.to_numpy()).min() >= 0:
            return node_ids(numbers)
        column = column.cast(pa.large_string())
    if not any(word in str(column.type).split("_") for word in ("string", "binary")):
        raise InputError(f"a node id must be an integer or a string, not {column.type}")
    if column.type not in (pa.large_binary(), pa.large_string()):  # A cast imports all of compute.
        column = column.cast(pa.large_binary())
    _, bounds, text = column.buffers()
    starts = np.frombuffer(bounds, np.int64)[column.offset : column.offset + len(column) + 1]
    ids = np.empty(len(column), np.uint64)
    # The buffer of a slice holds the text of the whole array, so it is not copied.
    characters = np.frombuffer(text or b"", np.uint8)
    characters.flags.writeable = False
    _identify(characters, starts.copy(), ids)
    if spelled is not None:
        spelled.add(ids, column)
    return ids


def _as_arrow(names: Any) -> Any:
    if isinstance(names, pa.ChunkedArray):
        return names.combine_chunks()
    if isinstance(names, pa.Array):
        return names
    if isinstance(names, np.ndarray) and names.dtype != object:
        return pa.array(names)
    try:
        if set(map(type, names)) in ({int}, {str}):
            return pa.array(names)
    except (OverflowError, UnicodeError):
        pass
    return pa.array([_as_text(name) for name in names], pa.large_binary())


def _as_text(name: object) -> bytes | None:
    if name is None or isinstance(name, bytes):
        return name
    if isinstance(name, str):
        return name.encode(errors="surrogatepass")
    if isinstance(name, float | np.floating):
        name = _whole_numbers(np.array([name]))[0]
    if isinstance(name, Integral) and not isinstance(name, bool):
        return b"%d" % int(name)
    raise InputError(f"a node id must be an integer or a string, not {type(name).__name__}")


def _whole_numbers(values: NDArray[Any]) -> NDArray[np.int64]:
    # From 2⁵³ on, neighbouring integers share one float; in single precision from 2²⁴ on.
    bits = min(np.finfo(values.dtype).nmant + 1, 53)
    exact = (np.abs(values) < 2.0**bits) & (values == np.rint(values))
    if not exact.all():
        raise InputError(f"the node id {values[~exact][0]} is not an exact integer")
    return values.astype(np.int64)


@kernel
def _identify(text: NDArray[np.uint8], starts: NDArray[np.int64], ids: NDArray[np.uint64]) -> None:
    for i in range(len(ids)):
        first, last = starts[i], starts[i + 1]
        decimal = last > first and (last - first == 1 or text[first] != ord("0"))
        number, mixed = np.uint64(0), np.uint64(0xCBF29CE484222325)
        for at in range(first, last):
            byte = np.uint64(text[at])
            digit = byte - np.uint64(ord("0"))
            overflows = number > _LARGEST_TENTH or (
                number == _LARGEST_TENTH and digit > _LARGEST_LAST_DIGIT
            )
            if digit > np.uint64(9) or overflows:
                decimal = False
            number = number * np.uint64(10) + digit
            mixed = (mixed ^ byte) * np.uint64(0x100000001B3)
        mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        ids[i] = number if decimal else mixed ^ (mixed >> np.uint64(31))

"""Arrow's functions are called here in ways that keep the start of a job short.

`pyarrow.array` and `to_numpy` import pandas where it is installed, which takes half a second, so
arrays are converted through their buffers. `pyarrow.compute` takes 70 ms to generate its wrappers,
so functions are called by name in the compiled module behind it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

try:
    import pyarrow._compute as engine
except ImportError:  # The public module has the same names.
    import pyarrow.compute as engine

_WIDE = pa.large_binary(), pa.large_string()
POOL = pa.system_memory_pool()
"""Arrow's default pool keeps megabytes of what is freed, which a small budget cannot spare."""


def slices_of(text: bytes, bounds: NDArray[np.int64]) -> Any:
    """Return the pieces of `text` between neighbouring `bounds`, without a copy."""
    buffers = [None, pa.py_buffer(bounds), pa.py_buffer(text)]
    return pa.Array.from_buffers(pa.large_binary(), len(bounds) - 1, buffers)


def bounds_of(texts: Any) -> NDArray[Any]:
    """Return where each of Arrow's strings or bytes starts in their buffer, and the last ends."""
    kind = np.int64 if texts.type in _WIDE else np.int32
    bounds: NDArray[Any] = np.frombuffer(
        texts.buffers()[1] or bytes(8), kind, texts.offset + len(texts) + 1
    )
    return bounds[texts.offset :]


def unsliced(texts: Any) -> tuple[bytes, NDArray[np.int64]]:
    """Undo `slices_of`."""
    bounds, data = bounds_of(texts), texts.buffers()[2]
    return bytes(memoryview(data or b"")[bounds[0] : bounds[-1]]), bounds - bounds[0]


def column_of(texts: Sequence[bytes]) -> Any:
    return slices_of(b"".join(texts), np.cumsum([0, *map(len, texts)], dtype=np.int64))


def arrow_of(numbers: NDArray[Any]) -> Any:
    buffers = [None, pa.py_buffer(np.ascontiguousarray(numbers))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(numbers.dtype), len(numbers), buffers)


def compute(function: str, *arrays: Any, options: Any = None) -> Any:
    return engine.call_function(function, arrays, options, POOL)


def take(array: Any, positions: NDArray[np.int64]) -> Any:
    return compute("take", array, arrow_of(positions))


def converted(array: Any, kind: Any) -> Any:
    return compute("cast", array, options=engine.CastOptions.safe(kind))


def cast(array: Any, dtype: type) -> NDArray[Any]:
    """Let Arrow convert an array without nulls to NumPy. The result is read-only."""
    array = converted(array, pa.from_numpy_dtype(dtype))
    values: NDArray[Any] = np.frombuffer(
        array.buffers()[1] or b"", dtype, array.offset + len(array)
    )
    return values[array.offset :]


def lengths_of(texts: Any) -> NDArray[Any]:
    return np.diff(bounds_of(texts))


def is_among(texts: Any, choices: Sequence[bytes]) -> NDArray[np.bool_]:
    return _flags(compute("is_in", texts, options=engine.SetLookupOptions(column_of(choices))))


def matches(texts: Any, pattern: str) -> NDArray[np.bool_]:
    options = engine.MatchSubstringOptions(pattern)
    return _flags(compute("match_substring_regex", texts, options=options))


def named_groups(texts: Any, pattern: str) -> Any:
    return compute("extract_regex", texts, options=engine.ExtractRegexOptions(pattern))


def replace_matches(texts: Any, pattern: str, replacement: str) -> Any:
    options = engine.ReplaceSubstringOptions(pattern, replacement)
    return compute("replace_substring_regex", texts, options=options)


def replace_text(texts: Any, old: bytes, new: bytes) -> Any:
    return compute("replace_substring", texts, options=engine.ReplaceSubstringOptions(old, new))


def joined(parts: Sequence[Any], joiner: bytes) -> Any:
    return compute("binary_join_element_wise", *parts, column_of([joiner])[0])


def coded(texts: Any) -> tuple[NDArray[np.int32], list[bytes]]:
    """Return the distinct texts, after the position of each text among them."""
    encoded = compute("dictionary_encode", texts)
    return cast(encoded.indices, np.int32), encoded.dictionary.to_pylist()


def _flags(truths: Any) -> NDArray[np.bool_]:
    return cast(truths, np.uint8).astype(bool)

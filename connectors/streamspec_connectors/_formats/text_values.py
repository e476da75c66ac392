"""Columns of text to numbers and times. What cannot be read becomes NaN."""

import math
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamspec_connectors._formats.fields import POOL

_NUMBER = r"^\s*[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?\s*$"
_LONGEST_SHOWN = 60


def parse_numbers(texts: Any) -> NDArray[np.float64]:
    with suppress(pa.ArrowInvalid):
        return np.array(pc.cast(texts, pa.float64(), memory_pool=POOL))
    sound = matches(texts, _NUMBER)
    texts = pc.filter(texts, sound, memory_pool=POOL)
    # Arrow takes neither padding nor Fortran's 1D+02, and its older versions no plus sign.
    for pattern, replacement in (r"[\s+]", ""), ("[dD]", "e"):
        texts = pc.replace_substring_regex(texts, pattern, replacement, memory_pool=POOL)
    numbers = np.full(len(sound), np.nan)
    numbers[sound] = pc.cast(texts, pa.float64(), memory_pool=POOL).to_numpy()
    return numbers


def parse_times(texts: Any, unit: float) -> NDArray[np.float64]:
    """Seconds since 1970, from numbers of `unit` seconds or ISO 8601. No zone means UTC."""
    with np.errstate(over="ignore"):
        times = parse_numbers(texts) * unit
    dated = np.isnan(times)
    if dated.any():
        times[dated] = _parse_dates(pc.filter(texts, dated, memory_pool=POOL))
    return times


def matches(texts: Any, pattern: str) -> NDArray[np.bool_]:
    found = pc.match_substring_regex(texts, pattern, memory_pool=POOL)
    return np.asarray(found.to_numpy(zero_copy_only=False))


def shown(text: bytes) -> str:
    """Input text made short and inert, for a message."""
    start = text[:_LONGEST_SHOWN].decode(errors="replace")
    return repr(start + "..." if len(text) > _LONGEST_SHOWN else start)


def _parse_dates(texts: Any) -> NDArray[np.float64]:
    for unit, per_second in ("us", 1e6), ("ns", 1e9):
        for zone in "UTC", None:
            with suppress(pa.ArrowInvalid):
                strings = pc.cast(texts, pa.large_string(), memory_pool=POOL)
                stamps = pc.cast(strings, pa.timestamp(unit, zone), memory_pool=POOL)
                return np.asarray(stamps.view(pa.int64()).to_numpy() / per_second)
    # Arrow takes one spelling at a time and does not say which value is wrong.
    return np.array([_parse_date(text) for text in texts.to_pylist()])


def _parse_date(text: bytes) -> float:
    try:
        date = datetime.fromisoformat(text.decode().strip().removesuffix(" UTC"))
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return math.nan

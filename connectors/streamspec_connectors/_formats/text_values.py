"""Columns of text to numbers and times. What cannot be read becomes NaN."""

import math
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamspec_connectors._formats.arrow_arrays import POOL, cast, matches, replace, take

_NUMBER = r"^\s*[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?\s*$"
_LONGEST_SHOWN = 60


def parse_numbers(texts: Any) -> NDArray[np.float64]:
    with suppress(pa.ArrowInvalid):
        return cast(texts, np.float64)
    numbers = np.full(len(texts), np.nan)
    sound = np.flatnonzero(matches(texts, _NUMBER))
    # Arrow takes neither padding nor Fortran's 1D+02, and its older versions no plus sign.
    tidy = replace(replace(take(texts, sound), r"[\s+]", ""), "[dD]", "e")
    numbers[sound] = cast(tidy, np.float64)
    return numbers


def parse_times(texts: Any, unit: float) -> NDArray[np.float64]:
    """Seconds since 1970, from numbers of `unit` seconds or ISO 8601. No zone means UTC."""
    with np.errstate(over="ignore"):
        times = parse_numbers(texts) * unit
    if len(dated := np.flatnonzero(np.isnan(times))):
        times[dated] = _parse_dates(take(texts, dated))
    return times


def shown(text: bytes) -> str:
    """Input text made short and inert, for a message."""
    whole = text.decode(errors="replace")
    return repr(whole[:_LONGEST_SHOWN] + "..." if len(whole) > _LONGEST_SHOWN else whole)


def _parse_dates(texts: Any) -> NDArray[np.float64]:
    for unit, per_second in ("us", 1e6), ("ns", 1e9):
        for zone in "UTC", None:
            with suppress(pa.ArrowInvalid):
                strings = pc.cast(texts, pa.large_string(), memory_pool=POOL)
                stamps = pc.cast(strings, pa.timestamp(unit, zone), memory_pool=POOL)
                return cast(stamps, np.int64).astype(np.float64) / per_second
    # Arrow takes one spelling at a time and does not say which value is wrong.
    return np.array([_parse_date(text) for text in texts.to_pylist()])


def _parse_date(text: bytes) -> float:
    try:
        date = datetime.fromisoformat(text.decode().strip().removesuffix(" UTC"))
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return math.nan

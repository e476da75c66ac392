"""Columns of written dates become seconds since 1970, or NaN."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamspec_connectors._decode.arrow_arrays import (
    cast,
    converted,
    matches,
    named_groups,
    replace_matches,
    take,
)

_MONTHS = (
    "jan(?:uary)? feb(?:ruary)? mar(?:ch)? apr(?:il)? may june? july? aug(?:ust)? "
    "sep(?:t|tember)? oct(?:ober)? nov(?:ember)? dec(?:ember)?"
)
_DATE = (
    r"(?i)^\s*(?P<a>\d{1,2}|\d{4})[-/.](?P<named>m?)(?P<b>\d{1,2})[-/.](?P<c>\d{1,2}|\d{4})"
    r"(?:(?:T|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)?)?"
    r" ?(?P<utc>Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)?\s*$"
)
_EPOCH = datetime(1970, 1, 1)
_CALENDAR = -6.2e10, 2.534e11
"""Python's dates span these seconds from 1970, with a margin."""
_YEAR_LAST = re.compile(rb"\s*(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(?!\d)")


def parse_dates(texts: Any, order: str | None, timezone: str | None = None) -> NDArray[np.float64]:
    """Dates that name no zone are in `timezone`, or UTC. An ambiguous one needs an `order`."""
    for unit, per_second in ("us", 1e6), ("ns", 1e9):
        for zone in "UTC", None:
            # Arrow is slow to fail on a whole column, so the first value is tried alone.
            with suppress(pa.ArrowInvalid):
                _stamps(texts[:1], unit, zone)
                return localized(
                    _stamps(texts, unit, zone) / per_second, None if zone else timezone
                )
    seconds = np.full(len(texts), np.nan)
    numbered = _with_numbered_months(texts)
    known = matches(numbered, _DATE)
    if known.any():
        seconds[known] = _from_parts(take(numbered, np.flatnonzero(known)), order, timezone)
    rare = np.flatnonzero(~known & matches(texts, r"^\s*\d{4}"))
    seconds[rare] = [_iso_date(text, timezone) for text in take(texts, rare).to_pylist()]
    return seconds


def localized(wall: NDArray[np.float64], timezone: str | None) -> NDArray[np.float64]:
    """Convert seconds on a zone's clocks to UTC. Of a time that occurs twice, take the first."""
    if timezone is None:
        return wall
    zone = ZoneInfo(timezone)

    def offsets(seconds: NDArray[np.float64]) -> NDArray[np.float64]:
        times = (_EPOCH + timedelta(seconds=each) for each in seconds.clip(*_CALENDAR).tolist())
        return np.array([(zone.utcoffset(time) or timedelta()).total_seconds() for time in times])

    # The zone is asked twice a day, and by the minute only on a day on which its clocks change.
    known = np.where(np.isfinite(wall), wall, 0)
    days, day_of = np.unique(known // 86400, return_inverse=True)
    at_start = offsets(days * 86400)
    shift = at_start[day_of]
    if (changing := (at_start != offsets(days * 86400 + 86399))[day_of]).any():
        minutes, minute_of = np.unique(known[changing] // 60, return_inverse=True)
        shift[changing] = offsets(minutes * 60)[minute_of]
    return wall - shift


def date_order(sample: Iterable[bytes]) -> str | None:
    """Return the order "dmy" or "mdy", if some date shows it and none shows the other."""
    orders = set()
    for match in filter(None, map(_YEAR_LAST.match, sample)):
        if int(match[2]) > 12:
            orders.add("mdy")
        elif int(match[1]) > 12 and len(match[3]) == 4:  # 24/01/31 may begin with its year.
            orders.add("dmy")
    return orders.pop() if len(orders) == 1 else None


def has_year_last(text: bytes) -> bool:
    return bool(_YEAR_LAST.match(text))


def midnights(year: NDArray[Any], month: NDArray[Any], day: NDArray[Any]) -> NDArray[np.float64]:
    """Return the start of each day in seconds, or NaN for a day that no calendar has."""
    months = ((year - 1970) * 12 + month - 1).astype(np.int64).astype("M8[M]")
    first, after = (each.astype("M8[D]").astype(np.int64) for each in (months, months + 1))
    sound = (year >= 1) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= after - first)
    return np.where(sound, (first + day - 1) * 86400.0, np.nan)


def _stamps(texts: Any, unit: str, zone: str | None) -> NDArray[np.float64]:
    stamps = converted(converted(texts, pa.large_string()), pa.timestamp(unit, zone))
    return cast(stamps, np.int64).astype(np.float64)


def _with_numbered_months(texts: Any) -> Any:
    """Both "31 Jan 2024" and "Wed, January 31, 2024" become "31-m1-2024"."""
    if not matches(texts, "[A-Za-z]{3}").any():
        return texts
    texts = replace_matches(texts, r"(?i)^\s*(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +", "")
    texts = replace_matches(texts, r"^\s*([A-Za-z]{3,9})\.? (\d\d?),? ", r"\2 \1 ")
    for number, month in enumerate(_MONTHS.split(), 1):
        texts = replace_matches(
            texts, rf"(?i)^\s*(\d+)\.?[- /]{month}\.?,?[- /]", rf"\1-m{number}-"
        )
    return texts


def _from_parts(texts: Any, order: str | None, timezone: str | None) -> NDArray[np.float64]:
    parts = named_groups(texts, _DATE)

    def number(name: str) -> NDArray[np.float64]:
        return cast(
            replace_matches(replace_matches(parts.field(name), "^$", "0"), ",", "."), np.float64
        )

    def has(name: str, pattern: str) -> NDArray[np.bool_]:
        return matches(parts.field(name), pattern)

    a, b, c = map(number, "abc")
    year_first, full_year, named = has("a", "...."), has("c", "...."), has("named", ".")
    month_first = ~named & ((b > 12) if order is None else order == "mdy")
    year, short_year = np.where(year_first, a, c), ~year_first & ~full_year
    if order == "ymd":
        year, year_first = np.where(short_year, a, year), year_first | short_year
    ordered = order in ("dmy", "mdy")
    clear = year_first | named | ordered | (b > 12) | full_year & ((a > 12) | (a == b))
    dates = midnights(
        year + short_year * np.where(year < 69, 2000, 1900),  # As POSIX has it.
        np.where(month_first & ~year_first, a, b),
        np.where(year_first, c, np.where(month_first, b, a)),
    )
    hour, minute, second = map(number, ("hour", "minute", "second"))
    halved = has("half", ".")
    sound = (hour < np.where(halved, 13, 24)) & (minute < 60) & (second < 61)
    hour = np.where(halved, hour % 12 + 12 * has("half", "[pP]"), hour)
    zone = (number("zone_hour") * 60 + number("zone_minute")) * np.where(has("sign", "-"), -60, 60)
    sound &= clear & (np.abs(zone) < 86400) & (year_first | has("c", ".."))
    seconds = np.where(sound, dates + hour * 3600 + minute * 60 + second - zone, np.nan)
    if timezone is None:
        return seconds
    return np.where(has("utc", ".") | has("sign", "."), seconds, localized(seconds, timezone))


def _iso_date(text: bytes, timezone: str | None) -> float:
    """Parse the rare forms of ISO 8601, such as 2024-W05-3 and 20240131T1200."""
    try:
        date = datetime.fromisoformat(text.decode().strip())
        return date.replace(
            tzinfo=date.tzinfo or (ZoneInfo(timezone) if timezone else UTC)
        ).timestamp()
    except (ValueError, OverflowError):
        return math.nan

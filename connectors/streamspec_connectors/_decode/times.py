"""Times, as numbers or as text, become seconds since 1970."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import ReadOptions
from streamspec_connectors._decode.arrow_arrays import take
from streamspec_connectors._decode.dates import has_year_last, localized, midnights, parse_dates
from streamspec_connectors._decode.limits import LATEST_TIME
from streamspec_connectors._decode.messages import shown
from streamspec_connectors._decode.numbers import PLAIN_NUMBER, parse_numbers

SERIAL_DATES = "spreadsheet day numbers"
COMPACT_DATES = "YYYYMMDD"


YEARS = "years"
NUMBERED_DATES = "years or day numbers"
DATED = ("date", "instant")
TIME_EXAMPLES = {
    "instant": [b"2024-01-31T12:00"],
    "date": [b"2024-01-31"],
    "clock": [b"12:00"],
    "number": [b"1"],
    "text": [b"noon"],
}
"""A sample for each result of `time_kind`, so that a choice can be cached by the kind."""
JANUARY_1970 = 31 * 86400


@dataclass(frozen=True)
class Notation:
    """How a source writes its numbers and times."""

    time_unit: float = 1.0
    decimal: str | None = None
    dates: str | None = None
    day_numbers: str | None = None
    """If numeric times are dates, this is their kind. NUMBERED_DATES goes by each one's size."""
    timezone: str | None = None
    compact_times: bool = False
    """If set, a number of 14 digits, which is too large for seconds, is YYYYMMDDhhmmss."""
    any_unit: bool = False
    """If set, a number that is too large for seconds is in ms, us or ns, as its size tells."""

    @staticmethod
    def of(options: ReadOptions) -> "Notation":
        return Notation(
            options.time_unit,
            options.decimal,
            options.dates,
            timezone=options.timezone,
            compact_times=options.rules > 1,
        )


UNIT_NAMES = {1e-3: "ms", 1e-6: "us", 1e-9: "ns"}
_FIRST_SERIAL_OF_1970 = 25569
_EARLIEST_USUAL, _LATEST_USUAL = 3e8, 4.1e9  # From 1979 to 2100.


_DAY_NUMBER_RANGES = {YEARS: (1000, 3000), SERIAL_DATES: (2e4, 7e4), COMPACT_DATES: (1.9e7, 2.1e7)}
_NUMBER = re.compile(rb"[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?")
_CLOCK = re.compile(rb"\d\d?:\d\d")
_DATE = re.compile(rb"\d[-/.]\d\d?[-/.]\d|\d[- ][A-Za-z]{3,9},?[- ]\d|[A-Za-z]{3} \d\d?,? \d{4}")
_TIME_OF_DAY = re.compile(rb"[ T](?!00:00:00(\.0+)?$)\d\d?:\d\d")


def to_seconds(numbers: NDArray[Any], notation: Notation) -> NDArray[np.float64]:
    """Convert numeric times. One that lies beyond the year 9999 becomes NaN."""
    with np.errstate(over="ignore", invalid="ignore"):
        if notation.day_numbers in _DAY_NUMBER_RANGES:
            days = _from_day_numbers(numbers.astype(np.float64), notation.day_numbers)
            return _in_range(localized(days, notation.timezone))
        seconds: NDArray[np.float64] = numbers * notation.time_unit
        if notation.day_numbers == NUMBERED_DATES:
            for kind, (low, high) in _DAY_NUMBER_RANGES.items():
                if (own := (numbers >= low) & (numbers < high)).any():
                    seconds[own] = to_seconds(numbers[own], replace(notation, day_numbers=kind))
        if (far := np.abs(seconds) > LATEST_TIME).any():
            large = numbers[far].astype(np.float64)
            seconds[far] = (
                _from_large_numbers(large, notation) if notation.time_unit == 1 else np.nan
            )
    return seconds


def _from_day_numbers(numbers: NDArray[np.float64], kind: str) -> NDArray[np.float64]:
    if kind == SERIAL_DATES:
        return np.round((numbers - _FIRST_SERIAL_OF_1970) * 86400, 3)
    if kind == YEARS:
        numbers = np.where(numbers % 1 == 0, numbers * 10000 + 101, 0)
    days = np.where((numbers >= 0) & (numbers < 1e8), numbers, 0)
    return midnights(days // 10000, days // 100 % 100, days % 100)


def _from_large_numbers(numbers: NDArray[np.float64], notation: Notation) -> NDArray[np.float64]:
    seconds = np.full(len(numbers), np.nan)
    for unit in UNIT_NAMES if notation.any_unit else ():
        own = (numbers * unit >= _EARLIEST_USUAL) & (numbers * unit < _LATEST_USUAL)
        seconds[own] = numbers[own] * unit
    if notation.compact_times and (own := (numbers >= 1.9e13) & (numbers < 2.2e13)).any():
        days, clock = np.divmod(numbers[own], 1e6)
        hour, minute, second = clock // 10000, clock // 100 % 100, clock % 100
        wall = _from_day_numbers(days, COMPACT_DATES) + hour * 3600 + minute * 60 + second
        wall[(hour > 23) | (minute > 59) | (second >= 61)] = np.nan
        seconds[own] = localized(wall, notation.timezone)
    return seconds


def are_years(values: Sequence[float]) -> bool:
    return len(values) > 0 and all(1800 <= value <= 2100 and value % 1 == 0 for value in values)


def time_kind(sample: Sequence[bytes]) -> str | None:
    """Judge values as "instant", "date", "clock", "number" or "text". It is None without any."""
    if not (texts := [text.strip() for text in sample if text.strip()]):
        return None
    if all(map(_NUMBER.fullmatch, texts)):
        numbers = [float(text.replace(b",", b".")) for text in texts]
        if unix_unit(numbers) or all(1.9e13 <= number < 2.2e13 for number in numbers):
            return "instant"
        return "date" if all(1.9e7 <= number < 2.2e7 for number in numbers) else "number"
    if all(map(_CLOCK.match, texts)):
        return "clock"
    if 2 * sum(map(bool, map(_DATE.search, texts))) > len(texts):
        return "instant" if any(map(_TIME_OF_DAY.search, texts)) else "date"
    return "text" if 2 * sum(text[:1].isdigit() for text in texts) < len(texts) else "number"


def _in_range(seconds: NDArray[np.float64]) -> NDArray[np.float64]:
    seconds[np.abs(seconds) > LATEST_TIME] = np.nan
    return seconds


def parse_times(texts: Any, notation: Notation) -> NDArray[np.float64]:
    """Convert a column of numbers and dates. What cannot be read becomes NaN."""
    numbers = parse_numbers(texts, notation.decimal)
    if notation.decimal == ",":  # Unix times keep their point where weights get a comma.
        numbers = np.where(np.isnan(numbers), parse_numbers(texts), numbers)
    times = to_seconds(numbers, notation)
    if len(dated := np.flatnonzero(np.isnan(numbers))):
        times[dated] = _in_range(parse_dates(take(texts, dated), notation.dates, notation.timezone))
    return times


def unix_unit(sample: Sequence[float]) -> float | None:
    """Return the unit in which most of these are recent times. Logs have zeros for unknown ones."""
    for unit in 1.0, *UNIT_NAMES:
        low, high = _EARLIEST_USUAL / unit, _LATEST_USUAL / unit
        if sum(low <= value < high for value in sample) > 0.8 * len(sample):
            return unit
    return None


def settled_unit(sample: Sequence[float], unit: float) -> float:
    """Times that as seconds lie beyond the year 9999 can only be in a finer unit."""
    return (unit == 1 and unix_unit([value for value in sample if value])) or unit


def time_fault(text: bytes, order: str | None = None) -> str:
    if PLAIN_NUMBER.fullmatch(text):
        unit = UNIT_NAMES.get(unix_unit([float(text)]) or 0)
        cure = f"pass --time-unit {unit}" if unit else "correct it or --time-unit"
        return f"the time {shown(text)} is not within the years up to 9999; {cure}"
    if has_year_last(text):
        if order:
            return f"the time {shown(text)} is no date in the order {order}; check --dates"
        orders = "dmy or mdy" + ("" if re.search(rb"[-/.]\d{4}", text[:10]) else ", or ymd")
        return f"which of day and month comes first in {shown(text)}? Pass --dates {orders}"
    return f"the time must be a number or an ISO 8601 date such as 2024-01-31, not {shown(text)}"

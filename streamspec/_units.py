"""Sizes, durations, counts and times as people write them."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

from streamspec._errors import InputError

_BYTES = {"": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40}
_MILLISECONDS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}
_QUANTITY = re.compile(r"\s*(\d+(?:\.\d*)?(?:e\d{1,2})?|\.\d+)\s*([a-zA-Z]*)\s*")


@dataclass(frozen=True)
class Duration:
    milliseconds: int


def parse_bytes(size: str | int) -> int:
    match = _QUANTITY.fullmatch(str(size))
    unit = re.sub(r"i?b$", "", match[2].lower()) if match else None
    if not match or unit not in _BYTES:
        raise InputError(f"--memory {size!r} is not a size. Write it like 256MB or 2GB.")
    return int(float(match[1]) * _BYTES[unit])


def format_bytes(count: float) -> str:
    """A size that `parse_bytes` reads back as at least `count`."""
    unit = "g" if count >= 10 * _BYTES["g"] else "m"
    return f"{math.ceil(count / _BYTES[unit])}{unit.upper()}B"


def format_time(seconds: float, zone: tzinfo | None = None) -> str:
    try:
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)
        return f"{moment.astimezone(zone or UTC):%Y-%m-%d %H:%M:%S %Z}"
    except (OverflowError, ValueError):
        return f"{seconds:.0f} s from 1970"


def parse_period(option: str, period: str | int | timedelta) -> Duration | int:
    """A duration of event time, or a count of updates."""
    amount, unit = _amount(period)
    if amount:
        return Duration(amount) if unit else amount
    raise InputError(
        f"--{option} {period!r} is neither a count of updates, like 10000, nor a duration, like "
        f"30s. The units are {', '.join(_MILLISECONDS)}."
    )


def parse_duration(option: str, duration: str | int | timedelta) -> int:
    """A duration in milliseconds. Only 0 needs no unit."""
    amount, unit = _amount(duration)
    if amount is not None and (unit or amount == 0):
        return amount
    raise InputError(
        f"--{option} {duration!r} is not a duration, like 30s. "
        f"The units are {', '.join(_MILLISECONDS)}."
    )


def _amount(written: str | int | timedelta) -> tuple[int | None, str]:
    text = f"{written.total_seconds():f}s" if isinstance(written, timedelta) else str(written)
    match = _QUANTITY.fullmatch(text)
    if match and (not match[2] or match[2] in _MILLISECONDS):
        amount = float(match[1]) * _MILLISECONDS.get(match[2], 1)
        if amount < 1e15 and math.isclose(amount, round(amount)):
            return round(amount), match[2]
    return None, ""

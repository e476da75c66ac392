"""A record from a feed, which anyone may have written, as fields of known types."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

STATUSES = ("ok", "unconverged", "undefined", "failed")
COUNTS = ("rows", "nnz", "updates", "rejected", "late", "lag", "passes", "state_bytes", "seconds")
_LONGEST_TEXT = 300
_LARGEST = 1e300  # So that differences and sums stay finite.
_LAST_MILLISECOND = 253_402_300_800_000  # The year 10000.


@dataclass(frozen=True, slots=True)
class Reading:
    job: str
    stat: str
    epoch: int
    status: str
    reason: str
    matrix: str
    method: str
    value: float | None
    low: float | None
    high: float | None
    confidence: float | None
    alert: bool | None
    window_end: float | None
    counts: dict[str, float]

    @property
    def timed(self) -> bool:
        return self.window_end is not None

    @property
    def place(self) -> float:
        """On the time axis: milliseconds since 1970, or the epoch's number."""
        return self.epoch if self.window_end is None else self.window_end

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> Self | None:
        """None if this is not an estimate. Unknown fields are ignored."""
        job, stat, epoch, status = map(record.get, ("job", "stat", "epoch", "status"))
        named = isinstance(job, str) and isinstance(stat, str) and status in STATUSES
        if not (named and record.get("v") == 1 and type(epoch) is int and 0 <= epoch < 2**53):
            return None
        end, alert = number(record.get("window_end")), record.get("alert")
        return cls(
            job=_text(job),
            stat=_text(stat),
            epoch=epoch,
            status=_text(status),
            reason=_text(record.get("reason")),
            matrix=_text(record.get("matrix")),
            method=_text(record.get("method")),
            value=number(record.get("value")),
            low=number(record.get("low")),
            high=number(record.get("high")),
            confidence=number(record.get("confidence")),
            alert=alert if isinstance(alert, bool) else None,
            window_end=end if end is not None and abs(end) < _LAST_MILLISECOND else None,
            counts={name: n for name in COUNTS if (n := number(record.get(name))) is not None},
        )


def number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return float(value) if abs(value) < _LARGEST and math.isfinite(value) else None


def _text(value: object) -> str:
    """Lone surrogates, which JSON allows, could not be sent on as UTF-8."""
    text = value if isinstance(value, str) else ""
    return text[:_LONGEST_TEXT].encode(errors="replace").decode()

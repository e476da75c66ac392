"""Estimates as read from a feed that anyone may have written."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple, Self

from streamspec._estimate import STATUSES

_LONGEST_NAME, _LONGEST_SENTENCE, _MOST_SCORES = 300, 1000, 50
_LARGEST = 1e300  # So that differences and sums stay finite.
_LAST_MILLISECOND = 253_402_300_800_000  # The year 10000.

Scores = tuple[tuple[str, float], ...]


class Counts(NamedTuple):
    rows: float | None
    cols: float | None
    nnz: float | None
    updates: float | None
    rejected: float | None
    late: float | None
    lag: float | None
    passes: float | None
    state_bytes: float | None
    seconds: float | None


@dataclass(frozen=True, slots=True)
class EstimateRecord:
    """The fields of an output record that monitoring uses, each checked for its type."""

    job: str
    group: str | None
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
    tests: Scores
    cause: str
    nodes: Scores
    window_end: float | None
    published: float | None
    final: bool
    counts: Counts

    @property
    def timed(self) -> bool:
        return self.window_end is not None

    @property
    def position(self) -> float:
        """The position on the time axis: milliseconds since 1970, or the epoch's number."""
        return self.epoch if self.window_end is None else self.window_end

    @property
    def judged(self) -> bool:
        """Whether the record says that there was a change, or that there was none."""
        answered = self.value is not None and self.status not in ("undefined", "failed")
        return bool(self.alert) or (self.alert is False and answered)

    @property
    def ends_group(self) -> bool:
        """Whether the group's window has emptied, so that the job forgets it."""
        return self.group is not None and self.counts.updates == 0

    @property
    def nbytes(self) -> int:
        """About how much memory it takes."""
        scores = sum(150 + len(name) for name, _ in self.tests + self.nodes)
        return 650 + len(self.reason) + len(self.cause) + scores

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> Self | None:
        """None if this is not an estimate. Unknown fields are ignored."""
        job, stat, epoch, status = map(record.get, ("job", "stat", "epoch", "status"))
        named = isinstance(job, str) and isinstance(stat, str) and status in STATUSES
        if not (named and record.get("v") == 1 and type(epoch) is int and 0 <= epoch < 2**53):
            return None
        group, alert, tests, nodes = map(record.get, ("group", "alert", "tests", "nodes"))
        if not isinstance(group, str | None):
            return None
        nodes = nodes[:_MOST_SCORES] if isinstance(nodes, list) else ()
        return cls(
            job=_name(job),
            group=None if group is None else _name(group),
            stat=_name(stat),
            epoch=epoch,
            status=_name(status),
            reason=_sentence(record.get("reason")),
            matrix=_name(record.get("matrix")),
            method=_name(record.get("method")),
            value=finite_number(record.get("value")),
            low=finite_number(record.get("low")),
            high=finite_number(record.get("high")),
            confidence=finite_number(record.get("confidence")),
            alert=alert if isinstance(alert, bool) else None,
            tests=_scores(tests.items()) if isinstance(tests, dict) else (),
            cause=_sentence(record.get("cause")),
            nodes=_scores((n.get("id"), n.get("score")) for n in nodes if isinstance(n, dict)),
            window_end=_milliseconds(record.get("window_end")),
            published=_milliseconds(record.get("published")),
            final=record.get("final") is True,
            counts=Counts(*(finite_number(record.get(name)) for name in Counts._fields)),
        )


def finite_number(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return float(value) if abs(value) < _LARGEST and math.isfinite(value) else None


def _milliseconds(value: object) -> float | None:
    time = finite_number(value)
    return time if time is not None and abs(time) < _LAST_MILLISECOND else None


def _scores(pairs: Any) -> Scores:
    checked = ((name, finite_number(score)) for name, score in islice(pairs, _MOST_SCORES))
    return tuple((_name(n), s) for n, s in checked if isinstance(n, str) and s is not None)


def _sentence(value: object) -> str:
    """Lone surrogates, which JSON allows, could not be sent on as UTF-8."""
    text = value if isinstance(value, str) else ""
    return text[:_LONGEST_SENTENCE].encode(errors="replace").decode()


def _name(value: object) -> str:
    """A name that has to be cut or mended ends in a hash, so that it stays apart from others."""
    text = value if isinstance(value, str) else ""
    if (kept := _shared(text[:_LONGEST_NAME])) == text:
        return kept
    return f"{kept}…{hashlib.sha256(text.encode(errors='surrogatepass')).hexdigest()[:8]}"


_shared = lru_cache(maxsize=256)(_sentence)
"""Records that repeat a name hold one copy of it."""

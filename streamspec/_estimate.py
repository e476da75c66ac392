"""The output records."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from streamspec._display import html_of

Status = Literal["ok", "unconverged", "undefined", "failed"]
STATUSES: tuple[Status, ...] = get_args(Status)
"""From the best to the worst."""


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """One statistic of one epoch. docs/output.md explains each field.

    If `status` is "ok", then [low, high] holds the true value with probability `confidence`.

    >>> import streamspec
    >>> (found,) = streamspec.estimate([("a", "b", 3), ("b", "c", 4)], "schatten:2", matrix="raw")
    >>> found.status, found.low <= 5 <= found.high, found.to_dict()["nnz"]
    ('ok', True, 2)
    """

    v: int = 1
    job: str
    epoch: int
    stat: str
    matrix: str
    method: str
    seed: int
    status: Status
    reason: str | None = None
    value: float | None = None
    low: float | None = None
    high: float | None = None
    confidence: float
    points: list[float] | None = None
    masses: list[float] | None = None
    w1_bound: float | None = None
    bins: dict[str, float] | None = None
    alert: bool | None = None
    rows: int | None
    cols: int | None
    nnz: int | None
    updates: int
    rejected: int
    late: int = 0
    early: int = 0
    lag: int | None = None
    window_start: int | None = None
    window_end: int | None = None
    cut: dict[str, dict[str, int]]
    passes: int
    fraction_read: float | None = None
    state_bytes: int
    seconds: float
    group: str | None = None
    lows: list[float] | None = None
    highs: list[float] | None = None
    tests: dict[str, float] | None = None
    cause: str | None = None
    nodes: list[dict[str, Any]] | None = None
    published: int | None = field(default=None, compare=False)
    final: bool | None = field(default=None, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The record as it is published: plain values, and never NaN or infinity."""
        return vars(self).copy()

    def _repr_html_(self) -> str:
        return html_of([self])


class EstimateList(list[Estimate]):
    """A list that a notebook shows as one table."""

    def _repr_html_(self) -> str:
        return html_of(self)


def with_fields(estimate: Estimate, fields: Mapping[str, Any]) -> Estimate:
    """As `dataclasses.replace`, which is too slow for the records of thousands of groups."""
    changed = object.__new__(Estimate)
    vars(changed).update(vars(estimate), **fields)
    return changed


@dataclass(frozen=True, kw_only=True)
class DeadLetter:
    """A record or an update that no epoch covers."""

    v: int = 1
    job: str
    partition: int
    offset: int
    cause: str
    data: bytes

    def to_dict(self) -> dict[str, Any]:
        """The record as it is published, with `data` in base64."""
        return vars(self) | {"data": base64.b64encode(self.data).decode()}

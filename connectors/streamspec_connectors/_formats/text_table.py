"""Split lines to columns of updates, with a cause for each line that is bad."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamspec.contracts import Batch, Description, node_ids
from streamspec_connectors._formats.arrow_arrays import POOL, cast, matches, replace
from streamspec_connectors._formats.decoded import Decoded
from streamspec_connectors._formats.fields import FLAWS, NOT_PLAIN, Fields
from streamspec_connectors._formats.text_values import parse_numbers, parse_times, shown


class TextTable:
    """The lines that have `fewest` to `most` fields. Reading a column notes its faults."""

    def __init__(self, fields: Fields, fewest: int, most: int, expected: str) -> None:
        """`expected` ends the sentence "the line has 5 fields, but ..."."""
        self.fields = fields
        self.faults: dict[int, str] = {}
        fits = (fields.counts >= fewest) & (fields.counts <= most) & (fields.flaws == 0)
        self.lines = np.flatnonzero(fits)
        self._firsts, self._counts = fields.firsts, fields.counts
        if len(self.lines) == len(fits):
            return
        self._firsts, self._counts = fields.firsts[fits], fields.counts[fits]
        for line in np.flatnonzero(~fits & ((fields.counts > 0) | (fields.flaws > 0))).tolist():
            count, flaw = int(fields.counts[line]), int(fields.flaws[line])
            miscount = f"the line has {count} field{'s' * (count != 1)}, but {expected}"
            self.faults[line] = FLAWS.get(flaw, miscount)

    def updates(self, roles: Sequence[str], time_unit: float) -> Batch:
        """One update a line. A line that ends early has weight 1 and no time."""
        src, dst = (self.ids(roles.index(role), role) for role in ("src", "dst"))
        weight = self.weights(roles.index("weight")) if "weight" in roles else np.ones(len(src))
        time = self.times(roles.index("time"), time_unit) if "time" in roles else None
        return Batch(src, dst, weight, time)

    def ids(self, column: int, role: str) -> NDArray[np.uint64]:
        ids = self.fields.numbers[self._firsts + column]
        if len(named := np.flatnonzero(ids == NOT_PLAIN)):
            texts = self.texts(column, named)
            ids[named] = node_ids(texts)
            empty = cast(pc.binary_length(texts, memory_pool=POOL), np.int64) == 0
            self._refuse(column, named[empty], lambda _: f"the {role} id is missing")
        return ids

    def indices(self, column: int, role: str, count: int) -> NDArray[np.uint64]:
        """Numbers from 1 to `count`. Unlike ids they are not names, so 007 is 7."""
        indices = self.fields.numbers[self._firsts + column]
        if len(padded := np.flatnonzero(indices == NOT_PLAIN)):
            padded = padded[matches(self.texts(column, padded), r"^\+?0*\d{1,19}$")]
            indices[padded] = cast(replace(self.texts(column, padded), r"\+", ""), np.uint64)
        self._refuse(
            column,
            np.flatnonzero((indices < 1) | (indices > count)),
            lambda text: f"the {role} must be an integer from 1 to {count}, not {shown(text)}",
        )
        return indices

    def weights(self, column: int) -> NDArray[np.float64]:
        return self._numbers(column, 1.0, 1.0, parse_numbers, _bad_weight)

    def times(self, column: int, unit: float) -> NDArray[np.float64] | None:
        if not (self._counts > column).any():
            return None
        return self._numbers(column, np.nan, unit, lambda t: parse_times(t, unit), _bad_time)

    def texts(self, column: int, rows: NDArray[np.int64]) -> Any:
        return self.fields.texts(self._firsts[rows] + column)

    def decoded(self, batch: Batch, description: Description) -> Decoded:
        """`batch`, which has one update for each of `lines`, without those that have a fault."""
        lines = self.lines
        if self.faults:
            good = ~np.isin(lines, list(self.faults))
            batch, lines = batch[good], lines[good]
        faults = sorted(self.faults.items())
        return Decoded(batch, lines, faults, description if len(batch) else None)

    def _numbers(
        self,
        column: int,
        absent: float,
        scale: float,
        parse: Callable[[Any], NDArray[np.float64]],
        cause: Callable[[bytes], str],
    ) -> NDArray[np.float64]:
        values = np.full(len(self.lines), absent)
        rows = np.flatnonzero(self._counts > column)
        plain = self.fields.numbers[self._firsts[rows] + column]
        values[rows] = plain * scale
        if len(spelled := rows[plain == NOT_PLAIN]):
            values[spelled] = parsed = parse(self.texts(column, spelled))
            self._refuse(column, spelled[~np.isfinite(parsed)], cause)
        return values

    def _refuse(self, column: int, rows: NDArray[np.int64], cause: Callable[[bytes], str]) -> None:
        if len(rows):
            texts = self.texts(column, rows).to_pylist()
            for line, text in zip(self.lines[rows].tolist(), texts, strict=True):
                self.faults.setdefault(line, cause(text))


def _bad_weight(text: bytes) -> str:
    cause = f"the weight must be a finite number, not {shown(text)}"
    if re.fullmatch(rb"[-+]?[\d.]+,[\d,.]+", text):
        return f"{cause}; write it with a decimal point and no commas"
    if re.match(rb"\d+[-/]\d+[-/]\d", text):
        return f"{cause}; if the column holds times, say so with --columns src,dst,time"
    return cause


def _bad_time(text: bytes) -> str:
    return f"the time must be a number or an ISO 8601 date such as 2024-01-31, not {shown(text)}"

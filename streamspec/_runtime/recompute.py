"""Computes published records again, from the part of the source that their `cut` names."""

import json
import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from streamspec._errors import InputError
from streamspec._estimate import Estimate
from streamspec._log.cut import Cut, in_groups, part_of
from streamspec._options import Options
from streamspec._solver.statistics import of_one_cut
from streamspec.contracts import Chunk, Description, Source

log = logging.getLogger("streamspec")
_SIZES = ("rows", "cols", "nnz")
_PLACE = ("epoch", "cut", "window_start", "window_end", "rejected", "late", "early")


@dataclass(frozen=True)
class Published:
    """The records of one epoch."""

    cut: Cut
    options: Options
    records: Mapping[str | None, Mapping[str, Any]]
    """One record of each group."""
    intervals: Mapping[tuple[str | None, str], tuple[float | None, float | None]]
    """The interval of each group and statistic."""

    @property
    def groups(self) -> dict[str, dict[int, int]]:
        """For each group and partition, the offset from which updates counted, if not all did."""
        return {
            name: {
                int(n): span["admitted"] for n, span in record["cut"].items() if "admitted" in span
            }
            for name, record in self.records.items()
            if name is not None
        }

    def placed(self, estimates: Iterable[Estimate]) -> Iterator[Estimate]:
        """Give each estimate its record's place in the stream.

        Sizes and intervals are compared, since a record names neither its log nor all options.
        """
        warned = False
        for estimate in estimates:
            own = self.records.get(estimate.group, {})
            if not warned and (difference := self._difference(estimate, own)):
                warned = True
                log.warning(
                    "This is not the matrix of the record: %s. Give the options as the job had "
                    "them, such as --weights, --where and --half-life, and all files of a rotated "
                    "log, oldest first.",
                    difference,
                )
            record = own or self.records[None]  # A job without groups may be split afterwards.
            yield replace(estimate, **{name: record[name] for name in _PLACE if name in record})

    def _difference(self, estimate: Estimate, record: Mapping[str, Any]) -> str | None:
        pairs = ((record.get(name), getattr(estimate, name)) for name in _SIZES)
        if any(None not in pair and pair[0] != pair[1] for pair in pairs):
            return "its size differs"
        low, high = self.intervals.get((estimate.group, estimate.stat), (None, None))
        if _exceeds(low, estimate.high) or _exceeds(estimate.low, high):
            return f"the two intervals of {estimate.stat} do not overlap"
        return None


def _exceeds(low: float | None, high: float | None) -> bool:
    return low is not None and high is not None and low > high


def published(records: object, options: Options) -> Published:
    """The last epoch among records, or among the JSON lines of a text or a file."""
    try:
        *_, last = all_records = list(_mappings(records))
        epoch = [r for r in all_records if (r["job"], r["epoch"]) == (last["job"], last["epoch"])]
        cut = Cut.of_record(last["cut"], last["window_start"], last["window_end"])
        by_group = {record.get("group"): record for record in epoch}
        intervals = {(r.get("group"), r["stat"]): (r.get("low"), r.get("high")) for r in epoch}
        methods = {record["method"] for record in epoch}
        options = replace(
            options,
            stats=options.stats or list(dict.fromkeys(record["stat"] for record in epoch)),
            method=last["method"]
            if options.method == "auto" and len(methods) == 1 and not options.stats
            else options.method,
            matrix=options.matrix or last["matrix"],
            job=options.job or last["job"],
            seed=last["seed"],
            confidence=last["confidence"],
        )
    except OSError as error:
        raise InputError(f"--recompute cannot read {records}: {error.strerror}.") from None
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            "--recompute takes output records: a line of JSON, or a file of such lines."
        ) from None
    options = replace(options, stats=of_one_cut(options.stats or ()))
    if last.get("group") is not None and options.group_by is None:
        raise InputError(
            f"The record is of the group {last['group']!r}. Give --group-by as the job had it."
        )
    return Published(cut, options, by_group, intervals)


class Excerpt(Source):
    """A cut of a source, as a log of its own whose offsets count updates."""

    def __init__(
        self, source: Source, cut: Cut, groups: Mapping[str, Mapping[int, int]] | None = None
    ) -> None:
        """If there are `groups`, as in `Published`, it leaves the others out."""
        if not source.replayable:
            raise InputError(f"--recompute needs a file or a topic, and {source.name} is neither.")
        self.name, self._source, self._cut = source.name, source, cut
        self._groups = groups

    def read(
        self, start: Mapping[int, int], end: Mapping[int, int] | None = None
    ) -> Iterator[Chunk]:
        counts = dict.fromkeys(self._cut.spans, 0)
        for chunk in self._cut.read(self._source):
            number = chunk.partition
            if self._groups and (groups := chunk.batch.groups):
                chunk = part_of(chunk, in_groups(chunk, list(map(self._groups.get, groups.names))))
            batch = self._cut.upserts(chunk, ordered=self.describe().ordered)
            if len(batch):
                yield Chunk(batch, counts[number], counts[number] + len(batch), number)
                counts[number] += len(batch)

    def describe(self) -> Description:
        return self._source.describe()

    def close(self) -> None:
        self._source.close()


def _mappings(records: object) -> Iterator[Mapping[str, Any]]:
    if isinstance(records, Estimate):
        yield records.to_dict()
    elif isinstance(records, Mapping):
        yield records
    elif isinstance(records, str) and records.lstrip().startswith("{"):
        yield from map(json.loads, records.strip().splitlines())
    elif isinstance(records, str | os.PathLike):
        with Path(records).open(encoding="utf-8-sig") as lines:
            yield from map(json.loads, filter(str.strip, lines))
    elif isinstance(records, Sequence):
        for record in records:
            yield from _mappings(record)

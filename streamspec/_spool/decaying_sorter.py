"""The sorter under --half-life. It moves its entries on in time, and drops those that are gone."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streamspec._schedule import HALF_LIVES_ALIVE
from streamspec._spool.decay import DecayingRule
from streamspec._spool.entries import Drift, Entries, WeightRule
from streamspec._spool.scratch import Files
from streamspec._spool.sorter import BaseRun, ChangedEntries, Sorter
from streamspec.contracts import Batch

_HALF_LIVES_REMEMBERED = 60
"""What is left of a weight after so many is below rounding, if the entry comes back."""
_ALWAYS_REMEMBERED = 1 << 10
_LEAST_TO_PRUNE = 1 << 16


class DecayingSorter(Sorter):
    """Each epoch calls `begin`, adds the updates that waited for it, and calls `settle`."""

    _rule: DecayingRule

    def __init__(self, rule: DecayingRule, memory: int, files: Files | None = None) -> None:
        super().__init__(rule, memory, files)
        self._earliest, self._latest = math.inf, -math.inf
        """No stored entry has a time outside these."""
        self._timed = self._settled = False
        self._added, self._kept = 0, 0

    def add(self, batch: Batch) -> None:
        if not len(batch):
            return
        assert batch.time is not None
        self._end_epoch()
        super().add(batch)
        self._earliest = min(self._earliest, float(batch.time.min()))
        self._latest = max(self._latest, float(batch.time.max()))
        self._added += len(batch)
        # Between epochs too, the disk follows the recent entries and not the length of the log.
        ancient = self._rule.before(self._latest, HALF_LIVES_ALIVE + _HALF_LIVES_REMEMBERED)
        if self._added > max(2 * self._kept, _LEAST_TO_PRUNE) and self._earliest < ancient:
            self._keep_between(ancient, math.inf)

    def begin(self, seconds: tuple[float, float] | None) -> None:
        """An epoch that is not timed ends at the latest update."""
        self._end_epoch()
        if seconds:
            since, until = seconds
            if until < self._latest:  # The clock has followed the feed back from a wrong time.
                self._keep_between(-math.inf, until)
                self._latest = until
            self._rule = replace(self._rule, now=until, stamp=until, traffic_since=since)
        self._timed = seconds is not None

    def settle(self) -> None:
        """Merge all into a base. Entries that are gone stay only while they are few.

        One that comes back then still has the rest of its weight, which is under a millionth.
        """
        if not self._timed:
            self._rule = replace(self._rule, now=self._latest)
        self._settled, before = True, partial(self._rule.before, self._rule.now)
        if self._earliest >= (oldest := before(HALF_LIVES_ALIVE)):
            self.merge_into_base()
            return
        if self._latest >= oldest:
            self._keep_between(before(_HALF_LIVES_REMEMBERED), math.inf)
            alive = sum(int((self._rule.times(each) >= oldest).sum()) for each in self.stored())
            if self._kept - alive <= max(alive, _ALWAYS_REMEMBERED):
                return
        self._keep_between(oldest, math.inf)

    def age_to(self, seconds: float) -> float:
        if seconds > self._latest:
            self._latest = seconds
            self.settle()
        return self._latest

    def faded_by(self, seconds: float) -> bool:
        return self._latest < self._rule.before(seconds, HALF_LIVES_ALIVE)

    def changes(self, base: BaseRun, drift: Drift) -> ChangedEntries | None:
        """Every entry has changed."""
        return None

    def snapshot(self) -> Any:
        times = [self._earliest, self._latest] if math.isfinite(self._earliest) else None
        stamp = self._rule.stamp + self._settled
        return {"v": 1, "runs": super().snapshot(), "times": times, "stamp": stamp}

    def restore(self, saved: Any, *, ordered: bool = False) -> None:
        if not saved:  # A window saves only its backlog.
            return
        super().restore(saved["runs"], ordered=ordered)
        self._earliest, self._latest = saved["times"] or (math.inf, -math.inf)
        self._rule = replace(self._rule, stamp=saved["stamp"])
        self._kept = sum(run.length for _, run in self._runs)

    def _end_epoch(self) -> None:
        if self._settled:
            self._rule, self._settled = replace(self._rule, stamp=self._rule.stamp + 1), False

    def _keep_between(self, earliest: float, latest: float) -> None:
        if earliest <= self._earliest and latest >= self._latest:
            self.merge_into_base()
        else:

            def within(entries: Entries) -> Entries:
                kept = ((times := self._rule.times(entries)) >= earliest) & (times <= latest)
                if self._rule.ordered:  # A deletion goes by its place in the log, and not by age.
                    kept |= entries["weight"] == 0
                return entries.take(np.flatnonzero(kept))

            self.merge_into_base(within)
        self._added, self._kept = 0, sum(run.length for _, run in self._runs)
        self._earliest = max(self._earliest, earliest)


def make_sorter(rule: WeightRule, memory: int, files: Files | None = None) -> Sorter:
    if isinstance(rule, DecayingRule):
        return DecayingSorter(rule, memory, files)
    return Sorter(rule, memory, files)

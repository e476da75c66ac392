"""All that is known of the jobs on one feed."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from streamspec._monitor.density import Density
from streamspec._monitor.pulse import Pulse
from streamspec._monitor.records import Reading
from streamspec._monitor.series import Series

MOST_JOBS, MOST_STATS = 100, 40


class Job:
    def __init__(self, stale_after: float | None) -> None:
        self.pulse = Pulse(stale_after)
        self.series: dict[str, Series] = defaultdict(Series)
        self.version = 0

    def add(self, reading: Reading, record: Mapping[str, Any]) -> None:
        series = self.series[reading.stat]
        series.add(reading, Density.of(record) if reading.stat == "density" else None)
        if series.full:
            stretches = (stretch for each in self.series.values() for stretch in each.stretches)
            series.thin({stretch.reading.place for stretch in stretches if stretch.alerts})


class Board:
    """Not safe for several threads."""

    def __init__(self, stale_after: float | None = None) -> None:
        self.jobs: dict[str, Job] = {}
        self.records = self.unreadable = self.left_out = 0
        self._stale_after = stale_after

    def add(
        self,
        record: Mapping[str, Any],
        arrived: float,
        *,
        live: bool = False,
        by_window: bool = False,
    ) -> None:
        """With `by_window`, the record is of unknown age, and taken to be as old as its window."""
        if (reading := Reading.of(record)) is None:
            self.unreadable += 1
            return
        self.records += 1
        job = self._job(reading.job)
        if reading.stat not in job.series and len(job.series) >= MOST_STATS:
            self.left_out += 1
            return
        if by_window and reading.window_end is not None:
            arrived = min(arrived, reading.window_end / 1000)
        job.version = self.records
        job.pulse.add(reading, arrived, live=live)
        job.add(reading, record)

    def _job(self, name: str) -> Job:
        if name not in self.jobs:
            if len(self.jobs) >= MOST_JOBS:
                quietest = self.jobs.pop(min(self.jobs, key=lambda job: self.jobs[job].version))
                stretches = (s for series in quietest.series.values() for s in series.stretches)
                self.left_out += sum(stretch.epochs for stretch in stretches)
            self.jobs[name] = Job(self._stale_after)
        return self.jobs[name]

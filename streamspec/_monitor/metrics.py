"""The latest estimates as Prometheus metrics, and the sink that serves a running job's."""

import logging
import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Self

from prometheus_client import generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector

from streamspec._estimate import STATUSES
from streamspec._monitor.latest import LatestEstimates, latest_counts
from streamspec._monitor.records import EstimateRecord
from streamspec._monitor.server import METRICS_TYPE, Reply, Server
from streamspec.contracts import Estimate, Sink

_STAT_GAUGES = {
    "value": "The latest estimate; of a density, its mean.",
    "low": "The lower end of its interval.",
    "high": "The upper end of its interval.",
    "alert": "1 if the latest epoch raised an alert.",
}
_GROUP_GAUGES = {
    "rows": ("rows", "Rows of the matrix, or nodes of the graph."),
    "nnz": ("nonzeros", "Non-zero entries of the stored matrix."),
    "updates": ("updates", "Updates that the latest epoch covers."),
    "passes": ("passes", "Passes that the latest epoch took."),
    "state_bytes": ("state_bytes", "Memory that a method held in the latest epoch."),
    "seconds": ("epoch_seconds", "Time that the latest epoch took."),
}
_JOB_GAUGES = {
    "rejected": "Records so far that were unreadable, or too late for any epoch.",
    "late": "Updates so far that came after their epoch.",
    "lag": "Records of the input that lie beyond the latest epoch.",
}
_Sample = tuple[str, str, dict[str, str], float | None]
"""A name, its help text, labels, and a value, which is left out if it is None."""


@dataclass(frozen=True)
class Metrics(Collector):
    """It copies the samples at once, so that the text can be written without holding a lock."""

    families: Sequence[Metric]

    @classmethod
    def of(
        cls, jobs: Mapping[str, LatestEstimates], now: float, feed: Iterable[_Sample] = ()
    ) -> Self:
        families: dict[str, Metric] = {}
        samples = (_job_samples(job, latest, now) for job, latest in jobs.items())
        for name, text, labels, value in chain(*samples, feed):
            if name not in families:
                kind = "counter" if name.endswith("_total") else "gauge"
                families[name] = Metric(f"streamspec_{name.removesuffix('_total')}", text, kind)
            if value is not None:
                families[name].add_sample(f"streamspec_{name}", labels, value)
        return cls(list(families.values()))

    def text(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        return iter(self.families)


def _job_samples(job: str, latest: LatestEstimates, now: float) -> Iterator[_Sample]:
    """Groups share the clock and the source, so what describes those has no label `group`."""
    newest, labels = latest.newest, {"job": job}
    end = None if newest.window_end is None else newest.window_end / 1000
    yield "epoch", "The number of the latest epoch.", labels, newest.epoch
    yield "age_seconds", "Time since the latest estimate.", labels, max(now - latest.written, 0)
    yield "stale_after_seconds", "The age from which the job is stale.", labels, latest.stale_after
    yield "finished", "1 if the job has reached the end of its input.", labels, newest.final
    yield "window_end_seconds", "The latest epoch's event time.", labels, end
    counts = latest_counts([*latest.active(newest.group), newest])
    for field, text in _JOB_GAUGES.items():
        yield field, text, labels, counts.get(field)
    if newest.group is not None:
        text = "Alerts that groups raised as they emptied, and so lost their own series."
        yield "emptied_group_alerts_total", text, labels, latest.alerts_of_emptied
    for group, records in latest.by_group():
        own = labels if group is None else labels | {"group": group}
        yield "alerts_total", "Alerts so far.", own, latest.groups[group].alerts
        yield from _group_samples(records, own)


def _group_samples(records: Sequence[EstimateRecord], labels: dict[str, str]) -> Iterator[_Sample]:
    counts = latest_counts(records)
    for field, (name, text) in _GROUP_GAUGES.items():
        yield name, text, labels, counts.get(field)
    for record in records:
        of_stat = labels | {"stat": record.stat}
        for field, text in _STAT_GAUGES.items():
            yield field, text, of_stat, getattr(record, field)
        for status in STATUSES:
            of_status = of_stat | {"status": status}
            yield "status", "1 for the latest status.", of_status, status == record.status


class MetricsSink(Sink):
    """Serves the latest estimates until it is closed. Port 0 takes a free one."""

    def __init__(self, host: str, port: int) -> None:
        self._latest_by_job: dict[str, LatestEstimates] = {}
        self._lock = threading.Lock()
        self.server = Server(host, port, {"/metrics": self._metrics, "/healthz": self._health})
        logging.getLogger("streamspec").info("Metrics are at %s/metrics", self.server.url)

    def write(self, estimates: Sequence[Estimate]) -> None:
        with self._lock:
            for record in filter(None, (EstimateRecord.of(e.to_dict()) for e in estimates)):
                if record.job not in self._latest_by_job:
                    self._latest_by_job[record.job] = LatestEstimates(record)
                self._latest_by_job[record.job].add(record, time.time())

    def close(self) -> None:
        self.server.close()

    def _metrics(self, query: Mapping[str, str]) -> Reply:
        with self._lock:
            metrics = Metrics.of(self._latest_by_job, time.time())
        return Reply(metrics.text(), METRICS_TYPE)

    def _health(self, query: Mapping[str, str]) -> Reply:
        """Always 200, since a stale job may only have a quiet input, which no restart cures."""
        with self._lock:
            jobs = {job: latest.health(time.time()) for job, latest in self._latest_by_job.items()}
        return Reply.of_json({"status": "ok", "jobs": jobs})

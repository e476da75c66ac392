"""The latest estimates in Prometheus's text format."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from streamspec._monitor.pulse import Pulse
from streamspec._monitor.records import STATUSES

_OF_A_STAT = {
    "value": "The latest estimate; of a density, its mean.",
    "low": "The lower end of its interval.",
    "high": "The upper end of its interval.",
    "alert": "1 if the latest epoch raised an alert.",
}
_OF_A_JOB = {
    "rows": ("rows", "Rows of the matrix, or nodes of the graph."),
    "nnz": ("nonzeros", "Non-zero entries of the stored matrix."),
    "updates": ("updates", "Updates that the latest epoch covers."),
    "rejected": ("rejected", "Records so far that were unreadable, or too late for any epoch."),
    "late": ("late", "Updates so far that came after their epoch."),
    "lag": ("lag", "Records of the input that lie beyond the latest epoch."),
    "passes": ("passes", "Passes that the latest epoch took."),
    "state_bytes": ("state_bytes", "Memory that a method held in the latest epoch."),
    "seconds": ("epoch_seconds", "Time that the latest epoch took."),
}


@dataclass(frozen=True)
class Metrics(Collector):
    pulses: Mapping[str, Pulse]
    now: float
    feed: Mapping[str, tuple[str, float]]
    """Further gauges without labels, each with its help text."""

    def text(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        yield from self._of_stats()
        yield from self._of_jobs()
        for name, (text, value) in self.feed.items():
            yield GaugeMetricFamily(f"streamspec_{name}", text, value)

    def _of_stats(self) -> Iterator[Metric]:
        readings = [reading for pulse in self.pulses.values() for reading in pulse.active]
        for field, text in _OF_A_STAT.items():
            family = GaugeMetricFamily(f"streamspec_{field}", text, labels=["job", "stat"])
            for reading in readings:
                if (value := getattr(reading, field)) is not None:
                    family.add_metric([reading.job, reading.stat], value)
            yield family
        labels = ["job", "stat", "status"]
        family = GaugeMetricFamily("streamspec_status", "1 for the latest status.", labels=labels)
        for reading in readings:
            for status in STATUSES:
                family.add_metric([reading.job, reading.stat, status], status == reading.status)
        yield family

    def _of_jobs(self) -> Iterator[Metric]:
        families: dict[str, GaugeMetricFamily] = {}
        alerts = CounterMetricFamily("streamspec_alerts", "Alerts so far.", labels=["job"])
        for job, pulse in self.pulses.items():
            alerts.add_metric([job], pulse.alerts)
            for name, text, value in self._gauges(pulse):
                empty = GaugeMetricFamily(f"streamspec_{name}", text, labels=["job"])
                families.setdefault(name, empty).add_metric([job], value)
        yield from (alerts, *families.values())

    def _gauges(self, pulse: Pulse) -> Iterator[tuple[str, str, float]]:
        newest = pulse.current[0]
        yield "epoch", "The number of the latest epoch.", newest.epoch
        yield "age_seconds", "Time since the latest estimate.", max(self.now - pulse.arrived, 0)
        yield "stale_after_seconds", "The age from which the job is stale.", pulse.patience
        if newest.window_end is not None:
            yield "window_end_seconds", "The latest epoch's event time.", newest.window_end / 1000
        for field, count in pulse.counts.items():
            yield *_OF_A_JOB[field], count

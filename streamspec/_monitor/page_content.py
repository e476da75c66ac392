"""The JSON that the page draws."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from streamspec._monitor.density import CompactDensity, DensityAxis
from streamspec._monitor.history import Earlier, GroupHistory, Incident, StatHistory, strength
from streamspec._monitor.latest import latest_counts
from streamspec._monitor.records import Counts, EstimateRecord
from streamspec._monitor.runs import FeedHistory, Run
from streamspec._monitor.verdicts import Verdict, verdict_of

_ROOT_UNITS = 10_000
"""A bin's share is sent as round(this * sqrt(share)), which keeps the JSON short."""
_NAMES_IN_A_LIST, _INCIDENTS_OF_ALL_GROUPS = 3, 200

Json = dict[str, Any]


def feed_state(feed: FeedHistory, location: str, now: float) -> Json:
    return {
        "source": display_name(location),
        "records": feed.records,
        "unreadable": feed.unreadable,
        "left_out": feed.left_out,
        "jobs": [
            {"name": job, "runs": [_run(run, now) for run in runs]}
            for job, runs in sorted(feed.jobs.items())
        ],
    }


def content(run: Run, group: str | None) -> Json:
    """The history of a job without groups, or of the group. If there is none, the overview."""
    history = run.groups.get(None) or run.groups.get(group)
    return _history(run, history) if history else _overview(run)


def _run(run: Run, now: float) -> Json:
    latest, newest = run.latest, run.latest.newest
    active = [record for _, records in latest.by_group() for record in records]
    return {
        "name": run.name,
        "version": run.version,
        "began": run.first.published,
        "matrix": newest.matrix,
        "timed": newest.timed,
        "epoch": newest.epoch,
        "stats": sorted({record.stat for record in active}),
        "alerts": sum(bool(record.alert) for record in active),
        "failing": any(record.status == "failed" for record in active),
        "stale_after": latest.stale_after,
        **latest.health(now),
    }


def _overview(run: Run) -> Json:
    rows, epoch = [], run.latest.newest.epoch
    for name, group in run.groups.items():
        verdict, active = verdict_of(group, epoch), run.latest.active(name)
        failing = any(record.status == "failed" for record in active)
        row = {"name": name, "verdict": _verdict(verdict), "incidents": len(group.incidents)}
        row |= {"failing": failing, "forgotten": not active, **_sizes(group.newest.counts)}
        rows.append(((verdict.alarm(failing=failing, forgotten=not active), name), row))
    incidents = [incident for group in run.groups.values() for incident in group.incidents]
    return {
        "groups": [row for _, row in sorted(rows, key=lambda pair: pair[0])],
        "groups_dropped": run.groups_dropped,
        "counts": latest_counts([run.latest.newest]),
        **_incidents(incidents, _INCIDENTS_OF_ALL_GROUPS, list(run.groups.values())),
    }


def _history(run: Run, group: GroupHistory) -> Json:
    active, series = run.latest.active(group.newest.group), group.series
    return {
        "group": group.newest.group,
        "verdict": _verdict(verdict_of(group, run.latest.newest.epoch)),
        "forgotten": not active,
        "methods": sorted({record.method for record in active or [group.newest]}),
        "troubles": [[r.stat, r.status, r.reason] for r in active if r.status != "ok"],
        "counts": latest_counts(active or [group.newest]),
        "replaced": max(each.replaced for each in series.values()),
        "epochs": _epochs(group),
        "series": [{"stat": stat, **_columns(each)} for stat, each in series.items()],
        "density": _densities(series["density"]) if "density" in series else None,
        **_incidents(group.incidents, None, [group]),
    }


def _verdict(verdict: Verdict) -> Json:
    latest = verdict.latest
    return {
        "state": verdict.state,
        "score": latest and latest.value,
        "incident": verdict.incident and _incident(verdict.incident),
        "quiet": verdict.quiet,
        "unjudged": verdict.unjudged,
    }


def _incidents(incidents: list[Incident], most: int | None, groups: list[GroupHistory]) -> Json:
    """The incidents, strongest first."""
    ranked = sorted(incidents, key=lambda each: -strength(each.peak))[:most]
    dropped = sum(each.incidents_dropped for group in groups for each in group.series.values())
    return {"incidents": list(map(_incident, ranked)), "incident_count": len(incidents) + dropped}


def _incident(incident: Incident) -> Json:
    peak, cause = incident.peak, incident.first_cause
    if peak.cause != cause:
        cause = f"{cause} At its strongest: {peak.cause}".lstrip()
    return {
        "group": peak.group,
        "start": incident.start,
        "last": incident.last,
        "alerts": incident.alerts,
        "open": incident.end is None,
        "epoch": peak.epoch,
        "score": peak.value,
        "cause": cause,
        "names": [name for name, _ in peak.nodes[:_NAMES_IN_A_LIST]],
    }


def _epochs(group: GroupHistory) -> list[Json]:
    """Every epoch that can be chosen: those of any statistic, and the peak of each incident."""
    known = [(b.record, b.earlier) for series in group.series.values() for b in series.buckets]
    known += [(incident.peak, incident.earlier) for incident in group.incidents]
    epochs: dict[int, Json] = {}
    for record, earlier in known:
        epochs[record.epoch] = epochs.get(record.epoch, {}) | _epoch(record, earlier)
    return sorted(epochs.values(), key=lambda epoch: (epoch["place"], epoch["epoch"]))


def _epoch(record: EstimateRecord, earlier: Earlier) -> Json:
    found = {
        "before": earlier and {"epoch": earlier[0], **_sizes(earlier[1])},
        "alert": record.alert,
        "tests": record.tests,
        "cause": record.cause,
        "nodes": record.nodes,
    }
    place = {"epoch": record.epoch, "place": record.position, **_sizes(record.counts)}
    return place | {name: part for name, part in found.items() if part}


def _sizes(counts: Counts) -> Json:
    sizes = {name: getattr(counts, name) for name in ("rows", "cols", "nnz", "updates")}
    return {name: size for name, size in sizes.items() if size is not None}


def _columns(series: StatHistory) -> Json:
    buckets = series.buckets
    records = [bucket.record for bucket in buckets]
    names = ("epoch", "value", "low", "high", "status", "reason")
    return {
        "place": [record.position for record in records],
        **{name: [getattr(record, name) for record in records] for name in names},
        "least": [s.low if math.isfinite(s.low) else None for s in buckets],
        "most": [s.high if math.isfinite(s.high) else None for s in buckets],
        "alerts": [bucket.alerts for bucket in buckets],
        "epochs": [bucket.epochs for bucket in buckets],
        "confidence": records[-1].confidence,
    }


def _densities(series: StatHistory) -> Json | None:
    buckets = series.buckets
    if not (known := [bucket.density for bucket in buckets if bucket.density]):
        return None
    scale = DensityAxis.fitted(known, buckets[-1].record.matrix)

    def roots(density: CompactDensity | None) -> Any:
        if density is None:
            return None
        return np.rint(_ROOT_UNITS * scale.shares(density).clip(min=0) ** 0.5).astype(int).tolist()

    # If the previous bucket shows the previous epoch, its density need not be sent twice.
    earlier = [None, *(bucket.density for bucket in buckets)]
    return {
        "units": _ROOT_UNITS,
        "centres": scale.centres.tolist(),
        "ticks": scale.ticks(),
        "roots": [roots(bucket.density) for bucket in buckets],
        "before": [
            "previous" if bucket.before and bucket.before is previous else roots(bucket.before)
            for bucket, previous in zip(buckets, earlier, strict=False)
        ],
        "shifts": [
            b.density and b.before and scale.clearest_shift(b.density, b.before) for b in buckets
        ],
        "bounds": [bucket.density and bucket.density.bound for bucket in buckets],
    }


def display_name(location: str) -> str:
    """A URL without its credentials and query, or a path without its folders."""
    scheme, is_url, rest = location.partition("://")
    if is_url:
        return f"{scheme}://{rest.partition('?')[0].rpartition('@')[2]}"
    return Path(location).name

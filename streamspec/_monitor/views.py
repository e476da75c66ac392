"""The board as the JSON that the page draws."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from streamspec._monitor.board import Board, Job
from streamspec._monitor.density import Density, Scale
from streamspec._monitor.series import Series

_ROOT_UNITS = 10_000  # Shares travel as whole multiples of their square root, which is short.


def overview(board: Board, now: float) -> dict[str, Any]:
    return {
        "records": board.records,
        "unreadable": board.unreadable,
        "left_out": board.left_out,
        "jobs": [_summary(name, job, now) for name, job in sorted(board.jobs.items())],
    }


def history(job: Job) -> dict[str, Any]:
    newest = job.pulse.current[0]
    # Statistics of an earlier run may be on another kind of time axis.
    shown = {s: e for s, e in job.series.items() if e.stretches[-1].reading.timed == newest.timed}
    return {
        "version": job.version,
        "timed": newest.timed,
        "replaced": max(series.replaced for series in job.series.values()),
        "series": [{"stat": stat, **_columns(series)} for stat, series in shown.items()],
        "density": _densities(shown["density"]) if "density" in shown else None,
    }


def _summary(name: str, job: Job, now: float) -> dict[str, Any]:
    current, latest = job.pulse.current, job.pulse.active
    return {
        "name": name,
        "version": job.version,
        "epoch": current[0].epoch,
        "matrix": current[0].matrix,
        "methods": sorted({reading.method for reading in current}),
        "alert": any(reading.alert for reading in latest),
        "troubles": [[r.stat, r.status, r.reason] for r in latest if r.status != "ok"],
        **job.pulse.health(now),
        **job.pulse.counts,
    }


def _columns(series: Series) -> dict[str, Any]:
    stretches = series.stretches
    readings = [stretch.reading for stretch in stretches]
    names = ("place", "epoch", "value", "low", "high", "status", "reason")
    return {
        **{name: [getattr(reading, name) for reading in readings] for name in names},
        "least": [s.low if math.isfinite(s.low) else None for s in stretches],
        "most": [s.high if math.isfinite(s.high) else None for s in stretches],
        "alerts": [stretch.alerts for stretch in stretches],
        "epochs": [stretch.epochs for stretch in stretches],
        "confidence": readings[-1].confidence,
    }


def _densities(series: Series) -> dict[str, Any] | None:
    stretches = series.stretches
    if not (known := [stretch.density for stretch in stretches if stretch.density]):
        return None
    scale = Scale.fitted(known, stretches[-1].reading.matrix)

    def roots(density: Density | None) -> Any:
        if density is None:
            return None
        return np.rint(_ROOT_UNITS * scale.shares(density).clip(min=0) ** 0.5).astype(int).tolist()

    # Where the epoch before is the stretch before, the page has its density already.
    earlier = [None, *(stretch.density for stretch in stretches)]
    return {
        "units": _ROOT_UNITS,
        "centres": scale.centres.tolist(),
        "ticks": scale.ticks(),
        "roots": [roots(stretch.density) for stretch in stretches],
        "before": [
            "previous" if stretch.before and stretch.before is previous else roots(stretch.before)
            for stretch, previous in zip(stretches, earlier, strict=False)
        ],
        "bounds": [stretch.density and stretch.density.bound for stretch in stretches],
    }


def shown(location: str) -> str:
    """Without what a URL may hold of secrets, and without a path's folders."""
    scheme, is_url, rest = location.partition("://")
    if is_url:
        return f"{scheme}://{rest.partition('?')[0].rpartition('@')[2]}"
    return Path(location).name

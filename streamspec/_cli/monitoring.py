"""`dashboard`, `report`, and the pictures of `estimate` and `demo`. They import late."""

import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Annotated

import typer

from streamspec._cli.console import say
from streamspec._cli.parameters import option
from streamspec._errors import InputError
from streamspec._estimate import Estimate
from streamspec._options.declaration import OUTPUT
from streamspec._units import parse_duration

Watcher = Callable[[Estimate], None]
Plot = Annotated[Path | None, option(OUTPUT, "FILE", "Draw the density: .png, .svg or .pdf.")]
DemoReport = Annotated[Path | None, option(OUTPUT, "FILE", "Write the charts as one HTML file.")]
DemoPort = Annotated[
    int | None, option(OUTPUT, "N", "Serve the live page, and go slowly.", min=0, max=65535)
]

_DEMO_PAUSE_SECONDS = 2
_RESULTS = "The output of `run`: a .jsonl path or kafka://host:port/topic."


def dashboard(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help=_RESULTS)],
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="The port. 0 takes a free one.")
    ] = 8050,
    host: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where to listen. The page has no login.")
    ] = "127.0.0.1",
    stale_after: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION", help="When a job counts as stale. Default: three missed epochs."
        ),
    ] = None,
) -> None:
    """Serve a live page of the estimates in SOURCE, with /metrics and /healthz."""
    patience = None if stale_after is None else _seconds(stale_after)
    from streamspec._monitor.dashboard import Dashboard
    from streamspec._plugins import open_subscriber

    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(0))
    with (
        closing(open_subscriber(source)) as subscriber,
        closing(Dashboard(source, host, port, patience)) as served,
        suppress(KeyboardInterrupt),
    ):
        say(f"The dashboard is at {served.url}. Ctrl-C stops it.")
        served.follow(subscriber)


def report(
    results: Annotated[str, typer.Argument(metavar="RESULTS", help=_RESULTS)],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Default: the name of RESULTS with .html."
        ),
    ] = None,
) -> None:
    """Write the dashboard's pictures of RESULTS as one self-contained HTML file."""
    from streamspec._monitor import report as reports
    from streamspec._monitor.page_content import display_name
    from streamspec._monitor.page_files import require_charts
    from streamspec._plugins import open_subscriber

    require_charts()
    if "://" not in results and not Path(results).is_file():
        raise InputError(f"There is no file {results}. Give one that `streamspec run --to` wrote.")
    with closing(open_subscriber(results)) as subscriber:
        output = output or reports.default_path(results)
        reports.check_target(output, [results])
        history = reports.read_all(subscriber, results)
    if not history.jobs:
        raise InputError(f"{display_name(results)} holds no estimates. Give what `run --to` wrote.")
    if history.unreadable:
        say(f"warning: {history.unreadable:,} of the records are not estimates, and were skipped.")
    reports.write_report(history, results, output)
    say(f"Wrote {output}. Open it in a browser.")


@contextmanager
def plotting(path: Path | None, sources: list[str]) -> Iterator[Watcher]:
    """Draws the density among the estimates that the watcher is given."""
    if path is None:
        yield lambda estimate: None
        return
    from streamspec._monitor.plot import check_plot, plot_density
    from streamspec._monitor.report import check_target

    check_plot(path)
    check_target(path, sources)
    seen: list[Estimate] = []
    yield seen.append
    for density in (estimate for estimate in seen if estimate.stat == "density"):
        plot_density(density, path)


@contextmanager
def demo_report(path: Path | None) -> Iterator[Watcher]:
    if path is None:
        yield lambda estimate: None
        return
    from streamspec._monitor.page_files import require_charts
    from streamspec._monitor.report import check_target, write_report
    from streamspec._monitor.runs import FeedHistory

    require_charts()
    check_target(path, [])
    history = FeedHistory()
    yield lambda estimate: history.add(estimate.to_dict(), 0)
    write_report(history, "demo", path)
    say(f"For the charts, open {path.resolve().as_uri()}")


@contextmanager
def demo_page(port: int | None) -> Iterator[Watcher]:
    """The page stays up after the last epoch, until it is interrupted."""
    if port is None:
        yield lambda estimate: None
        return
    from streamspec._monitor.dashboard import Dashboard

    def show(estimate: Estimate) -> None:
        served.show([estimate.to_dict()])
        if estimate.stat == "change":
            time.sleep(_DEMO_PAUSE_SECONDS)

    with closing(Dashboard("demo", "127.0.0.1", port)) as served, suppress(KeyboardInterrupt):
        served.show([])
        say(f"Watch at {served.url}")
        yield show
        say(f"The page stays at {served.url}. Ctrl-C stops it.")
        while True:
            time.sleep(60)


def _seconds(text: str) -> float:
    if milliseconds := parse_duration("stale-after", text):
        return milliseconds / 1000
    raise InputError("--stale-after must be above 0. Write it like 90s, 10m or 2h.")

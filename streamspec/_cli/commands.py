"""The commands. They import the engine late, so that --help loads no numerical library."""

import inspect
import logging
import os
import sys
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Annotated

import typer

from streamspec import __version__
from streamspec._cli import monitoring
from streamspec._cli import parameters as p
from streamspec._cli.console import exit_on_sigterm, leaving_if_output_is_stuck, progress_line, say
from streamspec._cli.help import Command, Group, example
from streamspec._cli.sparsify import sparsify
from streamspec._options import Options, Scope
from streamspec._options.declaration import OUTPUT

app = typer.Typer(
    help="Follow the spectrum of a streamed graph or matrix, and alert when it changes.",
    cls=Group,
    epilog=example("demo"),
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


def _command(arguments: str) -> Callable[[p.Command], p.Command]:
    """Registers the command that the example's first word names."""
    return app.command(arguments.split()[0], cls=Command, epilog=example(arguments))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"streamspec {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


@_command("estimate edges.txt --stat components --stat logdet:1")
@p.with_options(Scope.ESTIMATE, until_end=True)
def estimate(
    source: p.Source,
    options: Options,
    json: p.Json = False,
    plot: monitoring.Plot = None,
    config: p.Config = None,
) -> None:
    """Estimate the statistics of all that SOURCE holds now. For windows, use `run`."""
    if plot and isinstance(options.stats, list) and options.stats:
        options = replace(options, stats=[*options.stats, "density"])
    with monitoring.plotting(plot, source) as draw:
        _run(
            p.location_of(source),
            options,
            [("-" if json else "terminal:table", None)],
            watchers=[draw],
        )


@_command("run edges.txt --every 1m --until-end --to estimates.jsonl")
@p.with_options(Scope.RUN)
def run(
    source: p.Source,
    options: Options,
    to: p.To = None,
    to_format: p.ToFormat = None,
    json: p.Json = False,
    config: p.Config = None,
) -> None:
    """Follow SOURCE and publish rolling estimates, until Ctrl-C or --until-end."""
    if not options.until_end:  # SIGTERM is the normal end of a following job.
        exit_on_sigterm(0)
    sinks = [(location, to_format) for location in to or ()]
    if json or not sinks:
        sinks.append(("terminal:lines" if sys.stdout.isatty() and not json else "-", None))
    _run(p.location_of(source), options, sinks)


@_command("compare monday.txt tuesday.txt --matrix laplacian")
@p.with_options(Scope.COMPARE, until_end=True)
def compare(
    a: Annotated[str, typer.Argument(metavar="A", help="A path, - or kafka://host:port/topic.")],
    b: Annotated[str, typer.Argument(metavar="B", help="The source to compare it with.")],
    options: Options,
    json: p.Json = False,
    config: p.Config = None,
) -> None:
    """Estimate the Wasserstein distance between the spectra of A and B."""
    from streamspec._compare import compared
    from streamspec._plugins import open_sink
    from streamspec.contracts import WriteOptions

    with progress_line() as progress:
        distance = compared(a, b, options, progress)
    with closing(open_sink("-" if json else "terminal:table", WriteOptions())) as sink:
        sink.write([distance])


@_command("plan edges.txt --stat schatten:4 --memory 256MB")
@p.with_options(Scope.PLAN, until_end=True)
def plan(source: p.Source, options: Options, config: p.Config = None) -> None:
    """Show each method's least passes and memory for SOURCE, and why it is taken or refused."""
    from streamspec._cli.plans import Plans

    plans = Plans(grouped=options.group_by is not None)
    try:
        _run(p.location_of(source), options, [], plans.add, [plans.note_failure])
    finally:  # The plan also says why no method fits.
        print(plans.text(), end="", flush=True)
    plans.raise_any_failure()


@_command("inspect edges.txt --columns src,dst,_,time")
@p.with_options(Scope.INSPECT, until_end=True)
def inspect_source(source: p.Source, options: Options, config: p.Config = None) -> None:
    """Show how SOURCE is read: its format, each field's role, and its first updates."""
    from streamspec._cli.inspection import inspection

    for line in inspection(source, options):
        print(line, flush=True)


@_command("publish edges.txt kafka://127.0.0.1:9092/edges --rate 1000")
@p.with_options(Scope.PUBLISH, until_end=True)
def publish(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A path, or - for standard input.")],
    topic: Annotated[
        str, typer.Argument(metavar="TOPIC", help="kafka://host:port/topic, created if missing.")
    ],
    options: Options,
    partitions: Annotated[
        int | None, p.option(OUTPUT, "N", "How many a new topic gets.", min=1)
    ] = None,
    format: Annotated[str, p.option(OUTPUT, "FORMAT", "packed, json or msgpack.")] = "packed",
    rate: Annotated[float | None, p.option(OUTPUT, "X", "The most updates a second.")] = None,
) -> None:
    """Load a logged stream into a topic."""
    from streamspec._cli.publish import copy_to_topic
    from streamspec.contracts import WriteOptions

    writing = WriteOptions(format=format, partitions=partitions)
    with progress_line() as progress:
        sent = copy_to_topic(file, topic, options, writing, rate, progress)
    say(f"Published {sent:,} updates to {topic}.")


_command("sparsify edges.txt --error 0.1 --to sparse.mtx")(sparsify)
_command("dashboard estimates.jsonl --port 8050")(monitoring.dashboard)
_command("report estimates.jsonl --output report.html")(monitoring.report)


@_command("plugins")
def plugins() -> None:
    """List the connectors, methods and statistics that are installed."""
    from streamspec._plugins import connectors, formats, operators, statistics

    def summary(plugin: type) -> str:
        return (inspect.getdoc(plugin) or "").partition("\n")[0]

    print("Connectors")
    for name, connector in connectors().items():
        print(f"  {name:19}{summary(connector)}")
    for at, (name, form) in enumerate(formats().items()):
        print("File formats\n" * (not at) + f"  {name:19}{summary(form)}")
    print("Methods")
    for name, operator in operators().items():
        print(
            f"  {name:19}{summary(operator)}\n  {'':19}Gives {', '.join(sorted(operator.stats))}."
        )
    print("Statistics")
    for name, statistic in statistics().items():
        print(f"  {name:24}{summary(statistic)}")


@_command("demo --report demo.html")
def demo(
    seed: Annotated[int, typer.Option(metavar="N", help="Fixes all randomness.")] = Options.seed,
    to: p.To = None,
    json: p.Json = False,
    report: monitoring.DemoReport = None,
    port: monitoring.DemoPort = None,
) -> None:
    """Watch a generated graph split up, and a host scan it. Needs no broker and no download."""
    from streamspec._cli import demo_feed

    options = Options(**demo_feed.OPTIONS, seed=seed)
    sinks = [(location, None) for location in [*(to or ()), "-" if json else "terminal:lines"]]
    logging.getLogger("streamspec").setLevel(logging.WARNING)
    with monitoring.demo_page(port) as show, monitoring.demo_report(report) as keep:
        say(demo_feed.BEFORE)
        _run(demo_feed.EvolvingGraph(seed), options, sinks, watchers=[show, keep])
        say(demo_feed.AFTER)


def _run(
    source: object,
    options: Options,
    sinks: Sequence[tuple[str, str | None]],
    explain: Callable[..., None] | None = None,
    watchers: Sequence[monitoring.Watcher] = (),
) -> None:
    with leaving_if_output_is_stuck(), progress_line() as progress:
        from streamspec._job import run_job

        with closing(run_job(source, options, sinks, progress, explain)) as estimates:
            try:
                for estimate in estimates:
                    for watch in watchers:
                        watch(estimate)
            except BrokenPipeError:  # The reader, such as `head`, has all it wants.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

"""Arguments and options that several commands share."""

from typing import Annotated, Any

import typer

from streamspec._cli.config import load_config
from streamspec._options import TIME_UNITS, VIEWS


def _option(panel: str, metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel)


def _flag(panel: str, name: str, text: str) -> Any:
    return typer.Option(name, metavar="", help=text, rich_help_panel=panel)


_WHAT, _INPUT, _BUDGET, _OUTPUT = "What to estimate", "Input", "Accuracy and cost", "Output"
_LIVE = "Live feeds"

Source = Annotated[
    list[str], typer.Argument(metavar="SOURCE", help="Paths, - or kafka://host:port/topic.")
]

Stats = Annotated[
    list[str] | None,
    _option(
        _WHAT,
        "STAT",
        "schatten:P, logdet[:SHIFT], density, or another that `plugins` lists. Repeats. Default: "
        "schatten:4, density, and logdet:1 of a Laplacian or logdet of a raw matrix.",
        "--stat",
    ),
]
Matrix = Annotated[
    str | None,
    _option(_WHAT, "VIEW", f"{', '.join(VIEWS)}. Default: the first, or raw for a matrix."),
]
Every = Annotated[
    str | None,
    _option(_WHAT, "PERIOD", "An epoch for each duration of event time (30s) or count of updates."),
]
Window = Annotated[
    str | None,
    _option(_WHAT, "PERIOD", "Cover only this much before each epoch's end. Default: all so far."),
]
Recompute = Annotated[
    str | None,
    _option(_WHAT, "RECORD", "Compute a published record again. JSON, or a file's last epoch."),
]
Config = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="Options in TOML.", callback=load_config, is_eager=True),
]
UntilEnd = Annotated[bool, _flag(_WHAT, "--until-end", "Replay what is there now, and stop.")]

State = Annotated[
    str | None, _option(_LIVE, "DIR", "Keep a checkpoint, and publish each epoch exactly once.")
]
Grace = Annotated[
    str | None,
    _option(_LIVE, "TIME", "How long to wait for late updates. Default: --every / 10, up to 1m."),
]
IdleTimeout = Annotated[
    str, _option(_LIVE, "TIME", "After this silence, a partition holds no epoch open.")
]
SkipToNewest = Annotated[
    bool, _flag(_LIVE, "--skip-to-newest", "Of the epochs that are due, estimate only the last.")
]
Sensitivity = Annotated[
    float, _option(_LIVE, "X", "The share of quiet epochs in which --stat change may alert.")
]
MetricsPort = Annotated[
    int | None, _option(_LIVE, "N", "Serve /metrics and /healthz on this port.")
]
MetricsHost = Annotated[str, _option(_LIVE, "HOST", "The address to serve them on.")]

Columns = Annotated[
    str | None,
    _option(_INPUT, "ROLES", "Roles by position, such as time,_,src,dst. Default: the header."),
]
Weights = Annotated[
    str | None,
    _option(_INPUT, "RULE", "sum, unit or last. Default: sum, or unit without a weight column."),
]
Order = Annotated[str, _option(_INPUT, "ORDER", "any, or row if each row's entries come together.")]
TimeUnit = Annotated[str, _option(_INPUT, "UNIT", f"Of numeric times: {', '.join(TIME_UNITS)}.")]
InputFormat = Annotated[str | None, _option(_INPUT, "NAME", "Default: told by the content.")]
Encoding = Annotated[str | None, _option(_INPUT, "NAME", "Of text, such as cp1252.")]
Decimal = Annotated[str | None, _option(_INPUT, "MARK", "The decimal mark: a point or a comma.")]
Dates = Annotated[str | None, _option(_INPUT, "ORDER", "dmy, mdy or ymd, for dates like 01/02/03.")]
Fields = Annotated[
    str | None, _option(_INPUT, "PATHS", "Roles in nested records, such as src=user.id,dst=to.")
]
Schema = Annotated[str | None, _option(_INPUT, "PLACE", "Of Avro: a file or a registry's URL.")]
Nodes = Annotated[int | None, _option(_INPUT, "N", "The number of nodes, isolated ones included.")]

Method = Annotated[str, _option(_BUDGET, "NAME", "auto, or a method from `streamspec plugins`.")]
Tolerance = Annotated[float, _option(_BUDGET, "X", "The relative half-width to stop at.")]
Confidence = Annotated[float, _option(_BUDGET, "X", "How often the interval must hold the truth.")]
Seed = Annotated[int, _option(_BUDGET, "N", "Fixes all randomness.")]
Memory = Annotated[str, _option(_BUDGET, "SIZE", "For all state and buffers.")]
MaxPasses = Annotated[int, _option(_BUDGET, "N", "The most passes in an epoch.")]
Threads = Annotated[int | None, _option(_BUDGET, "N", "Default: all cores.")]
NoSpool = Annotated[
    bool, _flag(_BUDGET, "--no-spool", "Use no disk; read the source again for every pass.")
]
Cluster = Annotated[
    str | None, _option(_BUDGET, "ADDRESS", "Run on the workers of this Dask scheduler.")
]

To = Annotated[
    list[str] | None,
    _option(_OUTPUT, "SINK", "A .jsonl path or a kafka:// URL. Repeats. Default: standard output."),
]
ToFormat = Annotated[str | None, _option(_OUTPUT, "FORMAT", "Of a topic's records: json, msgpack.")]
DeadLetters = Annotated[
    str | None, _option(_OUTPUT, "SINK", "Where bad records and updates too late for a window go.")
]
Job = Annotated[str | None, _option(_OUTPUT, "NAME", "Names the records. Default: the source.")]
Json = Annotated[bool, _flag(_OUTPUT, "--json", "Print one JSON record a line.")]

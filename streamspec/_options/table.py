"""Each option once. Its field gives the keyword, the flag and the key in a config file."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import Field, dataclass, fields, replace
from datetime import timedelta
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, get_args

from streamspec._options.declaration import COST, INPUT, LIVE, OUTPUT, WHAT, Declaration, Scope
from streamspec._schedule import Period
from streamspec._units import parse_duration
from streamspec._view import View

if TYPE_CHECKING:
    from streamspec.contracts import Operator, Sink

Written = str | Callable[[Any], Any]
"""A statistic as a user gives it: its text, or the function f of tr f(M)."""
Method: TypeAlias = "str | type[Operator]"
Destination: TypeAlias = "str | os.PathLike[str] | Sink"

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


@dataclass(frozen=True, kw_only=True)
class GivenOptions:
    """A default of None leaves the choice to the source or the machine."""

    stats: Annotated[
        Written | Sequence[Written] | None,
        Declaration(
            Scope.JOBS | Scope.TRACKER,
            WHAT,
            "STAT",
            "change (for alerts), schatten:P, logdet[:SHIFT], density, or another that "
            "`streamspec plugins` lists. Give it once for each. "
            "Default: schatten:4, density, and logdet:1 of a Laplacian or logdet of a raw matrix.",
            list[str],
            flag="--stat",
        ),
    ] = None
    matrix: Annotated[
        str | None,
        Declaration(
            Scope.MATRICES | Scope.INSPECT,
            WHAT,
            "VIEW",
            f"{', '.join(View)}. Default: the first, or raw for a matrix.",
            choices=tuple(View),
        ),
    ] = None
    group_by: Annotated[
        str | None,
        Declaration(
            Scope.JOBS | Scope.TRACKER | Scope.INSPECT,
            WHAT,
            "FIELD",
            "One matrix for each value of this field or column. @key is the Kafka key.",
            fixed=str,
        ),
    ] = None
    max_groups: Annotated[
        int,
        Declaration(
            Scope.JOBS | Scope.TRACKER,
            WHAT,
            "N",
            "With this many groups, the records of a new one are rejected.",
            int,
            least=1,
        ),
    ] = 10_000
    every: Annotated[
        Period | None,
        Declaration(
            Scope.RUN,
            WHAT,
            "PERIOD",
            "An epoch for each duration of event time (30s) or count of updates.",
        ),
    ] = None
    window: Annotated[
        Period | None,
        Declaration(
            Scope.RUN,
            WHAT,
            "PERIOD",
            "Cover only this much before each epoch's end. Default: all so far.",
        ),
    ] = None
    half_life: Annotated[
        str | timedelta | None,
        Declaration(
            Scope.JOBS | Scope.TRACKER | Scope.INSPECT,
            WHAT,
            "TIME",
            "Weights halve in this much event time, and an entry is gone after 20 half-lives.",
            fixed=lambda written: f"{parse_duration('half-life', written)}ms",
        ),
    ] = None
    until_end: Annotated[
        bool, Declaration(Scope.RUN, WHAT, "", "Replay what is there now, and stop.", bool)
    ] = False
    recompute: Annotated[
        object,
        Declaration(
            Scope.ESTIMATE,
            WHAT,
            "RECORD",
            "Compute a published record again. JSON, or a file's last epoch.",
        ),
    ] = None
    state: Annotated[
        str | os.PathLike[str] | None,
        Declaration(
            Scope.RUN, LIVE, "DIR", "Keep a checkpoint, and publish each epoch exactly once."
        ),
    ] = None
    grace: Annotated[
        Period | None,
        Declaration(
            Scope.RUN,
            LIVE,
            "TIME",
            "How long to wait for late updates. Default: --every / 10, up to 1m.",
        ),
    ] = None
    idle_timeout: Annotated[
        Period,
        Declaration(
            Scope.RUN, LIVE, "TIME", "After this silence, a partition holds no epoch open."
        ),
    ] = "5s"
    skip_to_newest: Annotated[
        bool,
        Declaration(
            Scope.RUN, LIVE, "", "Of the epochs that are due, estimate only the last.", bool
        ),
    ] = False
    sensitivity: Annotated[
        float,
        Declaration(
            Scope.RUN | Scope.TRACKER,
            LIVE,
            "X",
            "The share of quiet epochs in which --stat change may alert.",
            float,
        ),
    ] = 0.001
    season: Annotated[
        Period | None,
        Declaration(
            Scope.RUN,
            LIVE,
            "TIME",
            "The period of the traffic's rhythm, such as 1d or 1w, for --stat change.",
        ),
    ] = None
    metrics_port: Annotated[
        int | None,
        Declaration(
            Scope.RUN, LIVE, "N", "Serve /metrics and /healthz on this port.", int, least=0
        ),
    ] = None
    metrics_host: Annotated[
        str, Declaration(Scope.RUN, LIVE, "HOST", "The address to serve them on.")
    ] = "127.0.0.1"
    columns: Annotated[
        str | Sequence[str] | None,
        Declaration(
            Scope.ALL,
            INPUT,
            "ROLES",
            "Roles by position, such as time,_,src,dst. Default: the header.",
        ),
    ] = None
    weights: Annotated[
        str | None,
        Declaration(
            Scope.MATRICES | Scope.INSPECT,
            INPUT,
            "RULE",
            "sum, unit or last. Default: sum, or unit without a weight column.",
            choices=("sum", "unit", "last"),
        ),
    ] = None
    order: Annotated[
        str,
        Declaration(
            Scope.MATRICES,
            INPUT,
            "ORDER",
            "any, or row if each row's entries come together.",
            choices=("any", "row"),
        ),
    ] = "any"
    time_unit: Annotated[
        str,
        Declaration(
            Scope.ALL,
            INPUT,
            "UNIT",
            f"The unit of numeric times: {', '.join(TIME_UNITS)}.",
            fixed=str,
            choices=tuple(TIME_UNITS),
        ),
    ] = "s"
    input_format: Annotated[
        str | None,
        Declaration(Scope.ALL, INPUT, "NAME", "Default: detected from the content.", fixed=str),
    ] = None
    encoding: Annotated[
        str | None,
        Declaration(Scope.ALL, INPUT, "NAME", "The text encoding, such as cp1252.", fixed=str),
    ] = None
    decimal: Annotated[
        str | None,
        Declaration(
            Scope.ALL,
            INPUT,
            "MARK",
            "The decimal mark: a point or a comma.",
            fixed=str,
            choices=(".", ","),
        ),
    ] = None
    dates: Annotated[
        str | None,
        Declaration(
            Scope.ALL,
            INPUT,
            "ORDER",
            "dmy, mdy or ymd, for dates like 01/02/03.",
            fixed=str,
            choices=("dmy", "mdy", "ymd"),
        ),
    ] = None
    fields: Annotated[
        str | Mapping[str, str] | None,
        Declaration(
            Scope.ALL, INPUT, "NAMES", "Roles by name or path, such as src=ip+port,dst=to.id."
        ),
    ] = None
    where: Annotated[
        str | Sequence[str] | None,
        Declaration(
            Scope.ALL,
            INPUT,
            "TEST",
            "Keep only records with FIELD=A|B, or with FIELD!=A. Repeats, and all must hold.",
            list[str],
        ),
    ] = None
    bipartite: Annotated[
        bool,
        Declaration(Scope.ALL, INPUT, "", "Sources and targets differ, even with equal ids.", bool),
    ] = False
    timezone: Annotated[
        str | None,
        Declaration(
            Scope.ALL,
            INPUT,
            "NAME",
            "The IANA zone of times without one, and of windows of days and weeks.",
            fixed=str,
        ),
    ] = None
    schema: Annotated[
        str | None,
        Declaration(
            Scope.ALL, INPUT, "PLACE", "An Avro schema's file, or a schema registry's URL."
        ),
    ] = None
    nodes: Annotated[
        int | None,
        Declaration(
            Scope.MATRICES,
            INPUT,
            "N",
            "The number of nodes, isolated ones included.",
            int,
            fixed=str,
            least=0,
        ),
    ] = None
    method: Annotated[
        Method,
        Declaration(Scope.MATRICES, COST, "NAME", "auto, or a method from `streamspec plugins`."),
    ] = "auto"
    tolerance: Annotated[
        float,
        Declaration(
            Scope.JOBS | Scope.TRACKER | Scope.COMPARE,
            COST,
            "X",
            "Stop when the interval's relative half-width is this small.",
            float,
        ),
    ] = 0.01
    confidence: Annotated[
        float,
        Declaration(
            Scope.MATRICES, COST, "X", "How often the interval must hold the truth.", float
        ),
    ] = 0.95
    seed: Annotated[
        int,
        Declaration(
            Scope.MATRICES & ~Scope.PLAN,
            COST,
            "N",
            "Fixes all randomness.",
            int,
            fixed=str,
            least=0,
        ),
    ] = 0
    memory: Annotated[
        str | int,
        Declaration(Scope.MATRICES, COST, "SIZE", "The budget for all state and buffers."),
    ] = "1GB"
    max_passes: Annotated[
        int, Declaration(Scope.MATRICES, COST, "N", "The most passes in an epoch.", int, least=1)
    ] = 1000
    threads: Annotated[
        int | None,
        Declaration(
            Scope.MATRICES & ~Scope.PLAN,
            COST,
            "N",
            "How many to use. Default: one for each core.",
            int,
            least=1,
        ),
    ] = None
    no_spool: Annotated[
        bool,
        Declaration(
            Scope.JOBS | Scope.SPARSIFY | Scope.COMPARE,
            COST,
            "",
            "Use no disk; read the source again for every pass.",
            bool,
        ),
    ] = False
    cluster: Annotated[
        str | None,
        Declaration(
            Scope.JOBS | Scope.COMPARE,
            COST,
            "ADDRESS",
            "Run on the workers of this Dask scheduler.",
        ),
    ] = None
    job: Annotated[
        str | None,
        Declaration(
            Scope.ESTIMATE | Scope.RUN | Scope.TRACKER | Scope.COMPARE,
            OUTPUT,
            "NAME",
            "Names the records. Default: the source.",
        ),
    ] = None
    dead_letters: Annotated[
        "Destination | None",
        Declaration(
            Scope.ESTIMATE | Scope.RUN,
            OUTPUT,
            "SINK",
            "Where bad records and updates too late for a window go.",
        ),
    ] = None


@cache
def declared(scope: Scope) -> Sequence[tuple[Field[Any], Declaration]]:
    """The options that apply to any command in the scope."""
    pairs = ((each, get_args(each.type)[1]) for each in fields(GivenOptions))
    return [
        (each, replace(declaration, flag=declaration.flag or f"--{each.name.replace('_', '-')}"))
        for each, declaration in pairs
        if scope & declaration.scope
    ]

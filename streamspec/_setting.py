"""The options that depend on the source, settled once it has described itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from streamspec._options import Options
from streamspec._spool.entries import Rule
from streamspec._stats import default_stats, parse_stats
from streamspec.contracts import Description, Stat


@dataclass(frozen=True)
class Setting:
    job: str
    view: str
    rule: Rule
    declared: tuple[int, int] | None
    stats: tuple[Stat, ...]
    place: Mapping[str, Any] = field(default_factory=dict)
    """For an epoch that is computed again, the fields that say where it lay."""


def settle(options: Options, description: Description, source_name: str) -> Setting:
    view = options.matrix or ("normalized-laplacian" if description.graph else "raw")
    default = "sum" if description.weighted else "unit"
    rule = Rule(
        options.weights or ("last" if description.upserts else default),
        undirected=view != "raw" or description.mirrored,
    )
    declared = description.shape
    if options.nodes is not None:
        declared = int(options.nodes), int(options.nodes)
    elif declared is not None and view != "raw":
        declared = max(declared), max(declared)
    stats = parse_stats(options.stats or default_stats(view), options.method)
    return Setting(options.job or source_name, view, rule, declared, stats)

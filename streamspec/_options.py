"""The options of a job, checked. The command line and the Python API both end here."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from streamspec._change.sensitivity import DEFAULT_SENSITIVITY, check_sensitivity
from streamspec._errors import InputError
from streamspec._schedule import Period, Schedule, make_schedule
from streamspec._units import format_bytes, parse_bytes

VIEWS = ("normalized-laplacian", "laplacian", "adjacency", "normalized-adjacency", "raw")
WEIGHT_RULES = ("sum", "unit", "last")
TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_ROLES = ("src", "dst", "weight", "time", "_")
_LEAST_MEMORY = 1 << 20
Written = str | Callable[[Any], Any]
"""A statistic as a user gives it: its text, or the function f of tr f(M)."""


@dataclass(frozen=True)
class Budget:
    """How --memory is shared. It is the same with and without a spool, and so are the answers."""

    total: int

    @property
    def reading(self) -> int:
        """For a source's buffers and the chunks in flight."""
        return self.total // 10

    @property
    def sorting(self) -> int:
        """For compacting entries and laying them out for passes."""
        return self.total // 5

    @property
    def state(self) -> int:
        """For the node table and the operators."""
        return self.total * 13 // 20  # The last twentieth is for what the allocator keeps.

    @staticmethod
    def holding(state: int) -> str:
        """The smallest --memory that leaves `state` bytes for state."""
        return format_bytes((state + 1) * 20 / 13)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The defaults of every option. None leaves the choice to the source or the machine."""

    stats: Written | Sequence[Written] | None = None
    matrix: str | None = None
    columns: str | Sequence[str] | None = None
    weights: str | None = None
    order: str = "any"
    time_unit: str = "s"
    input_format: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    fields: str | Mapping[str, str] | None = None
    schema: str | None = None
    nodes: int | None = None
    method: str = "auto"
    tolerance: float = 0.01
    confidence: float = 0.95
    seed: int = 0
    memory: str | int = "1GB"
    max_passes: int = 1000
    threads: int | None = None
    no_spool: bool = False
    cluster: str | None = None
    job: str | None = None
    every: Period | None = None
    window: Period | None = None
    grace: Period | None = None
    idle_timeout: Period = "5s"
    skip_to_newest: bool = False
    state: str | os.PathLike[str] | None = None
    until_end: bool = False
    recompute: object = None
    sensitivity: float = DEFAULT_SENSITIVITY
    metrics_port: int | None = None
    metrics_host: str = "127.0.0.1"
    dead_letters: str | os.PathLike[str] | None = None

    @staticmethod
    def among(arguments: Mapping[str, Any]) -> "Options":
        """The options among a function's arguments."""
        names = arguments.keys() & Options.__dataclass_fields__.keys()
        return Options(**{name: arguments[name] for name in names})

    def __post_init__(self) -> None:
        _check_choice("matrix", self.matrix, VIEWS)
        _check_choice("weights", self.weights, WEIGHT_RULES)
        _check_choice("order", self.order, ("any", "row"))
        _check_choice("time-unit", self.time_unit, TIME_UNITS)
        _check_choice("decimal", self.decimal, (".", ","))
        _check_choice("dates", self.dates, ("dmy", "mdy", "ymd"))
        _check_fraction("tolerance", self.tolerance)
        _check_fraction("confidence", self.confidence)
        _check_count("seed", self.seed, least=0)
        _check_count("nodes", self.nodes, least=0)
        _check_count("max-passes", self.max_passes, least=1)
        _check_count("threads", self.threads, least=1)
        _check_count("metrics-port", self.metrics_port, least=0)
        if self.cluster is not None and not (isinstance(self.cluster, str) and self.cluster):
            raise InputError("--cluster takes a Dask scheduler's address, like tcp://host:8786.")
        if self.cluster and self.no_spool:
            raise InputError("--cluster keeps the spool on the workers. Drop --no-spool.")
        check_sensitivity(self.sensitivity)
        if self.budget.total < _LEAST_MEMORY:
            raise InputError(
                f"--memory {self.memory} is too little to read any input. Give 1MB or more; "
                "a request that needs more still then names its budget."
            )
        _ = self.roles, self.schedule, self.field_paths

    @property
    def budget(self) -> Budget:
        return Budget(parse_bytes(self.memory))

    @property
    def reads_once(self) -> bool:
        """Whether all is read before any state is held."""
        return self.until_end and not (self.schedule.period or self.no_spool)

    @property
    def reading_memory(self) -> int:
        return self.budget.reading * (4 if self.reads_once else 1)

    @property
    def schedule(self) -> Schedule:
        times = self.every, self.window, self.grace, self.idle_timeout
        return make_schedule(*times, skipping=self.skip_to_newest)

    @property
    def lenient(self) -> bool:
        """Whether a bad record is counted and passed over, even in a file."""
        return not self.until_end or self.dead_letters is not None or self.recompute is not None

    @property
    def thread_count(self) -> int:
        allowed = getattr(os, "sched_getaffinity", None)
        return self.threads or (len(allowed(0)) if allowed else os.cpu_count() or 1)

    @property
    def field_paths(self) -> dict[str, str] | None:
        if not isinstance(self.fields, str):
            return None if self.fields is None else dict(self.fields)
        pairs = [part.partition("=") for part in self.fields.split(",")]
        if not all(role.strip() and path.strip() for role, _, path in pairs):
            raise InputError(
                f"--fields {self.fields!r} is not understood. Write it like src=user.id,dst=to."
            )
        return {role.strip(): path.strip() for role, _, path in pairs}

    @property
    def roles(self) -> tuple[str, ...] | None:
        if self.columns is None:
            return None
        written = self.columns.split(",") if isinstance(self.columns, str) else self.columns
        roles = tuple(str(role).strip() for role in written)
        for role in roles:
            _check_choice("columns", role, _ROLES)
        named = [role for role in roles if role != "_"]
        if len(set(named)) < len(named) or not {"src", "dst"} <= set(named):
            raise InputError(
                f"--columns {','.join(roles)} must name src and dst, and no role twice, "
                "as in time,_,src,dst."
            )
        return roles


def _check_choice(option: str, value: str | None, choices: Collection[str]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"--{option} does not know {value!r}. Choose from {', '.join(choices)}.")


def _check_fraction(option: str, value: object) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise InputError(f"--{option} must lie between 0 and 1, and {value!r} does not.")


def _check_count(option: str, value: object, least: int) -> None:
    if value is not None and not (isinstance(value, Integral) and least <= int(value) < 2**63):
        raise InputError(f"--{option} must be a whole number from {least} up, not {value!r}.")

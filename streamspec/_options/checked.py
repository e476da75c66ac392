"""The options of one job, checked together, and what follows from them."""

import os
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo

from streamspec._budget import Budget
from streamspec._errors import InputError
from streamspec._options.declaration import Scope, check_choice
from streamspec._options.table import GivenOptions, declared
from streamspec._schedule import Schedule, make_schedule
from streamspec._units import parse_bytes, parse_duration
from streamspec._view import View

_ROLES = ("src", "dst", "weight", "time", "_")
_LEAST_MEMORY = 1 << 20


def default_stats(view: View) -> list[str]:
    """The default statistics include the log-det where it is likely to be defined."""
    logdet = ["logdet:1"] if view.laplacian else [] if view.undirected else ["logdet"]
    return ["schatten:4", *logdet, *["effective-rank"] * view.of_rows, "density"]


@dataclass(frozen=True, kw_only=True)
class Options(GivenOptions):
    """No user gives the two fields that it adds."""

    read_rules: int = 2
    """The version of the rules that give columns their roles. A state keeps its own."""
    keeps_names: bool = False
    """Whether a statistic names nodes."""

    def __post_init__(self) -> None:
        for option, declaration in declared(Scope.ALL):
            declaration.check(getattr(self, option.name))
        _check_fraction("tolerance", self.tolerance)
        _check_fraction("confidence", self.confidence)
        if self.cluster is not None and not (isinstance(self.cluster, str) and self.cluster):
            raise InputError("--cluster takes a Dask scheduler's address, like tcp://host:8786.")
        if self.cluster and self.no_spool:
            raise InputError("--cluster keeps the spool on the workers. Drop --no-spool.")
        self._check_groups()
        self._check_decay()
        if not (isinstance(self.sensitivity, Real) and 0 < float(self.sensitivity) < 1):
            raise InputError(
                "--sensitivity is the share of quiet epochs that may raise an alert. Give a number "
                f"between 0 and 1, such as {Options.sensitivity}, not {self.sensitivity!r}."
            )
        if self.budget.total < _LEAST_MEMORY:
            raise InputError(
                f"--memory {self.memory} is too little to read any input. Give 1MB or more; "
                "a request that needs more still then names its budget."
            )
        _ = self.roles, self.schedule, self.field_paths, self.conditions, self.zone
        _ = self.season_milliseconds

    def _check_groups(self) -> None:
        if self.group_by is None:
            return
        if not (isinstance(self.group_by, str) and self.group_by.strip()):
            raise InputError(f"--group-by takes the name of a field, not {self.group_by!r}.")
        if self.no_spool:
            raise InputError("--group-by keeps each group in the spool. Drop --no-spool.")

    def _check_decay(self) -> None:
        if self.half_life is None:
            return
        if self.no_spool:
            raise InputError(
                "--half-life keeps the time of each entry in the spool. Drop --no-spool, or use "
                "--window."
            )
        if self.view and self.view.of_rows:
            raise InputError(
                f"--half-life does not work with --matrix {self.matrix}, whose rows all count "
                "alike. Use --window."
            )
        if self.weights == "unit":
            raise InputError(
                "--half-life lets weights decay, and --weights unit would hold them at 1. Leave it "
                "out, so that updates add up, or give --weights last to count only the latest."
            )

    def by_keyword(self) -> dict[str, Any]:
        """The values by keyword, with `memory` in bytes and `season` in milliseconds."""
        values = {each.name: getattr(self, each.name) for each, _ in declared(Scope.ALL)}
        return values | {"memory": self.budget.total, "season": self.season_milliseconds}

    @property
    def view(self) -> View | None:
        return View(self.matrix) if self.matrix else None

    @cached_property
    def season_milliseconds(self) -> int | None:
        if self.season is None:
            return None
        season = parse_duration("season", self.season)
        if not self.schedule.timed:
            raise InputError("--season is for epochs by event time. Give --every a duration.")
        if season < 2 * self.schedule.period:
            raise InputError(
                f"--season {self.season} must span two epochs or more. Give a longer one, such as "
                "1w for epochs of a day, or a shorter --every."
            )
        return season

    @cached_property
    def budget(self) -> Budget:
        return Budget(parse_bytes(self.memory), grouped=self.group_by is not None)

    @property
    def reads_once(self) -> bool:
        """Whether all is read before any state is held."""
        return self.until_end and not (self.schedule.period or self.no_spool)

    @property
    def reading_memory(self) -> int:
        return self.budget.reading * (4 if self.reads_once else 1)

    @cached_property
    def schedule(self) -> Schedule:
        times = self.every, self.window, self.grace, self.idle_timeout
        return make_schedule(*times, skipping=self.skip_to_newest, half_life=self.half_life)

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
        paths = {role.strip(): path.strip() for role, _, path in pairs}
        if len(paths) < len(pairs):
            raise InputError(
                f"--fields {self.fields!r} names a role twice. Give each once, and join fields "
                "as in src=ip+port."
            )
        return paths

    @property
    def conditions(self) -> tuple[tuple[str, bool, tuple[str, ...]], ...]:
        """Each test of --where as its field, whether it must match, and the values to match."""
        conditions = []
        for test in [self.where] if isinstance(self.where, str) else self.where or ():
            name, equals, values = str(test).partition("=")
            if not (equals and (field := name.removesuffix("!").strip())) or values[:1] == "=":
                raise InputError(
                    f"--where {test!r} is not understood. Write it like 'proto=tcp|udp' or "
                    "'action!=REJECT'."
                )
            choices = tuple(sorted(value.strip() for value in values.split("|")))
            conditions.append((field, not name.endswith("!"), choices))
        return tuple(sorted(conditions))

    @property
    def zone(self) -> ZoneInfo | None:
        try:
            return None if self.timezone is None else ZoneInfo(self.timezone)
        except (KeyError, OSError, TypeError, ValueError):
            raise InputError(
                f"--timezone does not know {self.timezone!r}. Give a name such as Europe/Paris."
            ) from None

    @property
    def roles(self) -> tuple[str, ...] | None:
        if self.columns is None:
            return None
        grouping = {part.strip() for part in (self.group_by or "").split("+")} - {*_ROLES, ""}
        roles = tuple("_" if name in grouping else name for name in self.column_names)
        for role in roles:
            check_choice("--columns", role, _ROLES)
        named = [role for role in roles if role != "_"]
        if len(set(named)) < len(named) or not {"src", "dst"} <= set(named):
            raise InputError(
                f"--columns {','.join(roles)} must name src and dst, and no role twice, "
                "as in time,_,src,dst."
            )
        return roles

    @property
    def group_field(self) -> str | None:
        """--group-by as a source gets it. A name from --columns becomes that column's number."""
        if self.group_by is None:
            return None
        numbers = {name: str(at + 1) for at, name in enumerate(self.column_names)}
        parts = self.group_by.removeprefix("$.").split("+")
        return "+".join(numbers.get(part.strip(), part) for part in parts)

    @property
    def column_names(self) -> list[str]:
        written = self.columns.split(",") if isinstance(self.columns, str) else self.columns
        return [str(name).strip() for name in written or ()]


def _check_fraction(option: str, value: object) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise InputError(f"--{option} must lie between 0 and 1, and {value!r} does not.")

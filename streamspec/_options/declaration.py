"""What is said of an option: where it applies, which values it takes, and how --help shows it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from enum import Flag, auto
from numbers import Integral
from typing import Any

from streamspec._errors import InputError

# The panels of --help.
WHAT, LIVE, INPUT = "What to estimate", "Live feeds", "Input"
COST, OUTPUT = "Accuracy and cost", "Output"


class Scope(Flag):
    """The commands that take an option. A function takes those of the command of its name."""

    ESTIMATE = auto()
    RUN = auto()
    PLAN = auto()
    SPARSIFY = auto()
    PUBLISH = auto()
    INSPECT = auto()
    TRACKER = auto()
    COMPARE = auto()
    JOBS = ESTIMATE | RUN | PLAN
    MATRICES = JOBS | SPARSIFY | TRACKER | COMPARE
    ALL = MATRICES | PUBLISH | INSPECT


@dataclass(frozen=True)
class Declaration:
    scope: Scope
    panel: str
    metavar: str
    help: str
    typed_as: Any = str
    """Its type on the command line."""
    flag: str = ""
    """`declared` sets it from the option's name, unless it is given."""
    choices: Collection[str] = ()
    """All the values that it takes, if they are few."""
    least: int | None = None
    """The least value that it takes, if it is a whole number."""
    fixed: Callable[[Any], object] | None = None
    """If a restart must keep the option: how a state writes a value that was given."""

    def check(self, value: Any) -> None:
        if value is None:
            return
        if self.choices:
            check_choice(self.flag, value, self.choices)
        if self.least is not None and not (
            isinstance(value, Integral) and self.least <= int(value) < 2**63
        ):
            raise InputError(
                f"{self.flag} must be a whole number from {self.least} up, not {value!r}."
            )


def check_choice(flag: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"{flag} does not know {value!r}. Choose from {', '.join(choices)}.")

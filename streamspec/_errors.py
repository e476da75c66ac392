"""The errors that users see. Each message gives the cause and the cure."""

import difflib
from collections.abc import Collection
from importlib.util import find_spec


class StreamspecError(Exception):
    """A failure while running. The command exits with status 1."""


class InputError(StreamspecError, ValueError):
    """A wrong call or unreadable input. The command exits with status 2.

    >>> import streamspec
    >>> try:
    ...     streamspec.estimate([("a", "b")], tolerance=2)
    ... except InputError as error:
    ...     print(error)
    --tolerance must lie between 0 and 1, and 2 does not.
    """


class TooLargeError(InputError):
    """One way to scan the matrix does not fit in memory. Another may."""

    def __init__(self, message: str, *, by_nodes: bool = False) -> None:
        super().__init__(message)
        self.by_nodes = by_nodes


class UndefinedError(Exception):
    """The view of this cut does not exist, so each of its statistics is `undefined`."""


class VectorsLostError(Exception):
    """A worker was lost with its part of an operator's vectors, so the operator must run again."""


class DamagedError(Exception):
    """A stored file is not as the checkpoint has it."""


def unknown_statistic(name: str, known: Collection[str]) -> InputError:
    choices = f"Choose from {', '.join(sorted(known))}."
    if "," in name:
        choices = f"Give each statistic by itself, as in --stat A --stat B. {choices}"
    elif near := difflib.get_close_matches(name, known, 1):
        choices = f"Did you mean {near[0]!r}? {choices}"
    return InputError(f"There is no statistic {name!r}. {choices}")


def require_extra(module: str, extra: str, purpose: str) -> None:
    """Raise InputError with the command that installs one of streamspec's extras, if it is missing.

    It is here for the built-in connectors, and is not meant for other plugins.
    """
    if find_spec(module) is None:
        # The name streamspec on PyPI is not ours, so the advice must not lead there.
        raise InputError(
            f"{purpose} needs {module}. In a clone of streamspec, run: pip install '.[{extra}]'"
        )

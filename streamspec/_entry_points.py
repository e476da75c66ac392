"""What is installed, found without importing it."""

from functools import cache
from importlib.metadata import EntryPoints, entry_points
from typing import Any


def installed(group: str) -> EntryPoints:
    """The entry points in the group `streamspec.GROUP`."""
    found: EntryPoints = _all().select(group=f"streamspec.{group}")
    return found


@cache
def _all() -> Any:
    """Each call of `entry_points` reads the metadata of every installed package."""
    return entry_points()

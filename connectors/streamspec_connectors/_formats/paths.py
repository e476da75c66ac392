"""Which locations are several paths, as opposed to a list of updates."""

import os


def as_paths(location: object) -> list[str] | None:
    if not isinstance(location, list | tuple) or not location:
        return None
    if not all(isinstance(item, str | os.PathLike) for item in location):
        return None
    return list(map(os.fsdecode, location))

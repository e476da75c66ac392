"""The path that a location names, and the name that a file gives its job."""

import os
import re
from pathlib import Path


def path_of(location: str) -> Path:
    return Path(os.path.expanduser(location)).absolute()  # noqa: PTH111 (Path's raises for ~name.)


def job_name(path: Path) -> str:
    # KONECT puts its "suffix" first, as in out.opsahl-powergrid.
    name = path.name.lstrip(".")
    if name.startswith("out.") and len(name.split(".")[1]) > len("edges"):
        name = name.removeprefix("out.")
    return "".join(filter(str.isprintable, name.partition(".")[0])) or "file"


def name_of_parts(first: str) -> str:
    """The parts that Spark, Dask and Arrow write are told apart only by their folder."""
    path = path_of(first)
    if re.match(r"part[-_.]\d|[0-9a-f]{32}", path.name):
        path = next(folder for folder in path.parents if "=" not in folder.name)
    return job_name(path).rstrip("-_ 0123456789") or "files"

"""The path that a location names, and the name that a file gives its job."""

import os
from pathlib import Path


def path_of(location: str) -> Path:
    return Path(os.path.expanduser(location)).absolute()  # noqa: PTH111 (Path's raises for ~name.)


def job_name(path: Path) -> str:
    # KONECT puts its "suffix" first, as in out.opsahl-powergrid.
    name = path.name.lstrip(".")
    if name.startswith("out.") and len(name.split(".")[1]) > len("edges"):
        name = name.removeprefix("out.")
    return "".join(filter(str.isprintable, name.partition(".")[0])) or "file"

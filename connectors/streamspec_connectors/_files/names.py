"""The name that a file gives its job."""

from pathlib import Path


def job_name(path: Path) -> str:
    # KONECT puts its "suffix" first, as in out.opsahl-powergrid.
    name = path.name.lstrip(".")
    if name.startswith("out.") and len(name.split(".")[1]) > len("edges"):
        name = name.removeprefix("out.")
    return "".join(filter(str.isprintable, name.partition(".")[0])) or "file"

"""Locations and patterns become paths, and a job is named after its file."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

from streamspec_connectors._decode.messages import Messages, shown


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


_BOOKKEEPING = re.compile(r"_(SUCCESS|(common_)?metadata|(committed|started)_.*)")
"""Spark, Dask and Databricks leave these files beside the parts of a table."""


def named_files(locations: Sequence[str]) -> list[str]:
    paths = [path for location in locations for path in _matches(location)]
    seen: set[str] = set()
    for path in paths:
        real = path if path == "-" or "\0" in path else os.path.realpath(path_of(path))
        if real in seen:
            Messages(path).warn("this file is named twice, so its updates count twice")
            break
        seen.add(real)
    return paths


def _matches(location: str) -> list[str]:
    """Return the files of a pattern, with part-2 before part-10.

    A file's own name is no pattern.
    """
    pattern = os.path.expanduser(location)  # noqa: PTH111 (Path's raises for ~name.)
    if not re.search(r"[*?\[]", location) or "\0" in location or os.path.lexists(pattern):
        return [location]
    found = glob.glob(pattern, recursive=True)  # noqa: PTH207
    files = [p for p in filter(os.path.isfile, found) if not _BOOKKEEPING.fullmatch(Path(p).name)]
    folders = [] if "**" in pattern else sorted(filter(os.path.isdir, found))
    messages, cure = Messages(location), "end the pattern in /**/* to read the files in folders"
    if not files:
        cause = "there is no such file, and none matches; check the path"
        raise messages.error(f"only folders match; {cure}" if folders else cause)
    if folders:
        messages.warn(f"skipping folders such as {shown(Path(folders[0]).name)}; {cure}")
    return sorted(files, key=lambda path: (re.sub(r"\d+", lambda n: n[0].zfill(20), path), path))

"""The source that suits what a path is."""

import glob
import os
import re
import stat
from collections.abc import Sequence
from pathlib import Path

from streamspec.contracts import InputError, ReadOptions, Source
from streamspec_connectors._files.archive import opened_zip
from streamspec_connectors._files.detect import check_options, require_format
from streamspec_connectors._files.file_source import FileSource
from streamspec_connectors._files.messages import Messages
from streamspec_connectors._files.names import path_of
from streamspec_connectors._files.pipe_source import PipeSource
from streamspec_connectors._files.several_files import SeveralFiles
from streamspec_connectors._files.unpack import NEEDS_SEEKING


def open_source(locations: Sequence[str], options: ReadOptions) -> Source:
    check_options(options)
    paths = [path for location in locations for path in _matches(location)]
    return (
        _open_one(paths[0], options) if len(paths) == 1 else SeveralFiles(paths, _open_one, options)
    )


def _matches(location: str) -> list[str]:
    """The files of a pattern, with part-2 before part-10. A file's own name is no pattern."""
    pattern = os.path.expanduser(location)  # noqa: PTH111 (Path's raises for ~name.)
    if not re.search(r"[*?\[]", location) or "\0" in location or os.path.lexists(pattern):
        return [location]
    found = list(filter(os.path.isfile, glob.glob(pattern, recursive=True)))  # noqa: PTH207
    if not found:
        raise Messages(location).error("there is no such file, and none matches; check the path")
    return sorted(found, key=lambda path: (re.sub(r"\d+", lambda n: n[0].zfill(20), path), path))


def _open_one(location: str, options: ReadOptions) -> Source:
    if location == "-":
        return PipeSource(None, Messages("standard input"), options)
    messages = Messages(location)
    path = path_of(location)
    try:
        mode = path.stat().st_mode
        kind = _seeking_format(path, messages) if stat.S_ISREG(mode) else None
    except InputError:
        raise
    except (FileNotFoundError, ValueError):
        raise messages.error("there is no such file; check the path") from None
    except OSError as error:
        raise InputError(messages.cannot_read(error)) from None
    if stat.S_ISDIR(mode):
        raise messages.error("this is a directory; name its files, as in 'folder/*.csv'")
    if kind is None:
        return (FileSource if stat.S_ISREG(mode) else PipeSource)(path, messages, options)
    require_format(kind, options, messages)
    if kind == "npz":
        from streamspec_connectors._files.npz import NpzFile

        return NpzFile(path, messages, options)
    from streamspec_connectors._files.arrow_tables import TableFile

    return TableFile(path, kind, messages, options)


def _seeking_format(path: Path, messages: Messages) -> str | None:
    with path.open("rb") as file:
        start = file.read(8)
        kind = next((kind for kind, magic in NEEDS_SEEKING.items() if re.match(magic, start)), None)
        if kind != "zip":
            return kind
        with opened_zip(file, messages) as archive:
            return "npz" if "format.npy" in archive.namelist() else None

"""Each kind of path has its own source, which is chosen here."""

import re
import stat
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from streamspec.contracts import InputError, ReadOptions, Source
from streamspec_connectors._decode.messages import Messages, Warned
from streamspec_connectors._files.file_source import FileSource
from streamspec_connectors._files.formats.detect import check_options, open_seekable
from streamspec_connectors._files.io.content import NEEDS_SEEKING
from streamspec_connectors._files.io.paths import named_files, path_of
from streamspec_connectors._files.io.zip_archives import opened_zip
from streamspec_connectors._files.pipe_source import PipeSource
from streamspec_connectors._files.several_files import MultiFileSource


def open_source(locations: Sequence[str], options: ReadOptions) -> Source:
    check_options(options)
    paths, open_one = named_files(locations), partial(_open_one, warned={})
    if len(paths) == 1:
        return open_one(paths[0], options)
    return MultiFileSource(paths, open_one, options)


def _open_one(location: str, options: ReadOptions, warned: Warned) -> Source:
    if location == "-":
        return PipeSource(None, Messages("standard input"), options)
    messages = Messages(location, warned)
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
    return open_seekable(kind, path, messages, options)


def _seeking_format(path: Path, messages: Messages) -> str | None:
    with path.open("rb") as file:
        start = file.read(8)
        kind = next((kind for kind, magic in NEEDS_SEEKING.items() if re.match(magic, start)), None)
        if kind != "zip":
            return kind
        with opened_zip(file, messages) as archive:
            return "npz" if "format.npy" in archive.namelist() else None

"""The source that suits what a path is."""

import os
import stat
from pathlib import Path

from streamspec.contracts import InputError, ReadOptions, Source
from streamspec_connectors._files.file_source import FileSource
from streamspec_connectors._files.messages import Messages
from streamspec_connectors._files.pipe_source import PipeSource


def open_source(location: str, options: ReadOptions) -> Source:
    if location == "-":
        return PipeSource(None, Messages("standard input"), options)
    messages = Messages(location)
    path = Path(os.path.expanduser(location)).absolute()  # noqa: PTH111 (Path's raises for ~name.)
    try:
        mode = path.stat().st_mode
    except (FileNotFoundError, ValueError):
        raise messages.error("there is no such file; check the path") from None
    except OSError as error:
        raise InputError(messages.cannot_read(error)) from None
    if stat.S_ISDIR(mode):
        raise messages.error("this is a directory; name one file in it")
    return (FileSource if stat.S_ISREG(mode) else PipeSource)(path, messages, options)

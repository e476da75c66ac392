"""Files and pipes. Their readers are imported only when one is needed."""

import re

from streamspec.contracts import (
    Connector,
    InputError,
    ReadOptions,
    Sink,
    Source,
    Subscriber,
    WriteOptions,
)
from streamspec_connectors._files.sink import AppendingSink, StandardOutputSink
from streamspec_connectors._files.subscriber import FileSubscriber
from streamspec_connectors._ranges import as_paths

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*://")


class FileConnector(Connector):
    """Edge lists, matrices, tables and records in files or a pipe; estimates to a .jsonl file."""

    fallback = True

    def source(self, location: object, options: ReadOptions) -> Source | None:
        paths = as_paths(location) or as_paths([location])
        if not paths or any(map(_URL.match, paths)):
            return None
        from streamspec_connectors._files.open import open_source

        return open_source(paths, options)

    def sink(self, location: str, options: WriteOptions) -> Sink | None:
        if _URL.match(location) or not (location == "-" or location.lower().endswith(".jsonl")):
            return None
        if options.format not in (None, "json"):
            raise InputError(
                f"Files and standard output take JSON lines, not {options.format!r}. "
                "Leave the format out, or write to a topic."
            )
        if location == "-":
            return StandardOutputSink()
        return AppendingSink(location, exclusive=options.writer is not None)

    def subscriber(self, location: str) -> Subscriber | None:
        if location == "-":
            raise InputError("Estimates cannot be followed on standard input. Name a .jsonl file.")
        return None if _URL.match(location) else FileSubscriber(location)

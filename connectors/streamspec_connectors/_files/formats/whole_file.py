"""The formats behind the public contract `FileFormat` run here, ours and those of plugins."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from typing import Any, BinaryIO

from streamspec.contracts import Batch, FileFormat, InputError, ReadOptions, require_extra
from streamspec_connectors._decode.field_map import refuse_fields
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._files.formats.base import StreamFormat
from streamspec_connectors._files.io.blocks import PieceReader, Pieces
from streamspec_connectors._ranges import Parts


class WholeFile(StreamFormat):
    """Reads a file through a `FileFormat`, and turns what that yields into batches."""

    def __init__(
        self, name: str, kind: type[FileFormat], options: ReadOptions, messages: Messages
    ) -> None:
        self._name, self._kind, self._options, self._messages = name, kind, options, messages

    def batches(self, pieces: Pieces) -> Parts:
        # Every file is shown to these formats, but few need the readers of Python objects.
        from streamspec_connectors._memory.open import open_object

        reader, options = self._kind(), self._options
        try:
            for item in reader.read(io.BufferedReader(PieceReader(pieces)), options):
                own = reader.describe()
                own = replace(own, summary=own.summary or self._name)
                if isinstance(item, Batch):
                    refuse_fields(options, f"the format {self._name}")
                    self.description = own
                    yield item
                    continue
                if (
                    source := open_object(item, _for_object(item, options), self._messages)
                ) is None:
                    raise ValueError(f"the format {self._name} gave a {type(item).__name__}")
                self.description = replace(source.describe(), summary=own.summary)
                for part in source.batches():
                    self.description = replace(source.describe(), summary=own.summary)
                    yield part
        except ValueError as error:
            if str(error).startswith(self._messages.location):
                raise
            cause = str(error).rstrip(".")
            raise self._messages.error(
                cause if cause.isprintable() else shown(cause, 200)
            ) from None
        self.description = self.description or reader.describe()


def _for_object(item: Any, options: ReadOptions) -> ReadOptions:
    """The reader of a graph has chosen its weights already, so only other roles are left over."""
    if not (hasattr(item, "is_multigraph") and options.fields):
        return options
    return replace(options, fields={k: v for k, v in options.fields.items() if k != "weight"})


def read_within(file: BinaryIO, limit: int, what: str) -> bytes:
    """Read a whole file whose format has to be held in memory."""
    data = bytearray()
    while piece := file.read(1 << 20):
        data += piece
        if len(data) > limit:
            raise ValueError(too_large(limit, what))
    return bytes(data)


def too_large(limit: int, what: str) -> str:
    return (
        f"{what} is read in memory, and this is above the limit of {limit >> 20} MiB; "
        "convert it to an edge list, Parquet or Matrix Market"
    )


@contextmanager
def library_errors(what: str) -> Iterator[None]:
    """A library raises many kinds of error for a damaged file, and all of them mean bad input."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        detail = shown(str(error) or type(error).__name__, 120)
        raise ValueError(f"this is not valid {what} ({detail}); get a new copy") from None


def import_extra(module: str, extra: str, what: str) -> Any:
    require_extra(module, extra, what)
    return import_module(module)

"""Parquet files, and Arrow files and streams: one update a row."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamspec.contracts import Description, ReadOptions
from streamspec_connectors._files.fingerprint import KnownFile
from streamspec_connectors._files.format import StreamFormat
from streamspec_connectors._files.names import job_name
from streamspec_connectors._files.partition_folders import check_folders
from streamspec_connectors._files.pieces import PieceReader, Pieces, piece_size
from streamspec_connectors._formats.messages import Messages
from streamspec_connectors._formats.shown import shown
from streamspec_connectors._memory.arrow_types import schema_columns
from streamspec_connectors._memory.source import MemorySource, batch_size
from streamspec_connectors._memory.table_layout import TableLayout
from streamspec_connectors._ranges import Batches

# The last byte of a footer's length, the end of one file and the start of the next.
_SEAMS = {"Parquet": b"\0PAR1PAR1\x15", "Arrow": b"\0ARROW1ARROW1\0\0"}
_PEEKED = 64
_PADDING = re.compile(rb"([\0\r\n]|\xff{4}\0{4})+")
"""Filler after a stream, or its end marker again."""


class TableFile(KnownFile, MemorySource):
    def __init__(self, path: Path, kind: str, messages: Messages, options: ReadOptions) -> None:
        self._path, self._messages = path, messages
        self._kind = kind.capitalize()
        super().__init__(job_name(path), Description(), options)
        with _reading(self._kind, messages), pa.OSFile(os.fsencode(path)) as file:
            reader = self._reader(file)
            self._refuse_joined_files(file)
            self._schema = reader.schema_arrow if self._kind == "Parquet" else reader.schema
            self._layout = _layout(self._schema, options, messages)
        self.column_names = self._layout.names
        for name in self.column_names.values():
            if self._kind == "Parquet" and self._schema.names.count(name) > 1:
                raise messages.error(f"two columns are named {shown(name)}; rename one")

    def describe(self) -> Description:
        return self._layout.description(self._kind)

    def batches(self) -> Batches:
        wanted = list(self._layout.positions.values())
        with _reading(self._kind, self._messages), pa.OSFile(os.fsencode(self._path)) as file:
            reader = self._reader(file)
            if self._kind == "Parquet":
                names = [self._schema.names[at] for at in wanted]
                parts = reader.iter_batches(self.batch_size, columns=names, use_threads=False)
                tables = (part.select(names) for part in parts)
            else:
                count = reader.num_record_batches
                tables = (reader.get_batch(at).select(wanted) for at in range(count))
            yield from _batches(tables, self._layout, self.options, self._messages)

    def _reader(self, file: Any) -> Any:
        if self._kind != "Parquet":
            return pa.ipc.open_file(file)
        from pyarrow.parquet import ParquetFile

        size = piece_size(self.options)
        return ParquetFile(
            file, buffer_size=size, pre_buffer=False, page_checksum_verification=True
        )

    def _refuse_joined_files(self, file: Any) -> None:
        """After `cat`, the last footer would be used to read the first file.

        The sizes of Parquet's column chunks would shorten the search, but PyArrow aborts the
        process when asked for those of a damaged chunk.
        """
        seam, size, end = _SEAMS[self._kind], piece_size(self.options), file.size()
        if any(seam in file.read_at(size + len(seam), at) for at in range(0, end, size)):
            cause = f"this is several {self._kind} files joined; name them one by one"
            raise self._messages.error(cause)


class ArrowStream(StreamFormat):
    def __init__(self, options: ReadOptions, messages: Messages) -> None:
        self._options, self._messages = options, messages
        self._layout: TableLayout | None = None

    @property
    def column_names(self) -> Mapping[str, str]:
        return self._layout.names if self._layout else {}

    def batches(self, pieces: Pieces) -> Batches:
        with _reading("Arrow", self._messages):
            source = PieceReader(pieces)
            reader = pa.ipc.open_stream(source)
            layout = self._layout = self._layout or _layout(
                reader.schema, self._options, self._messages
            )
            self.description = layout.description("Arrow stream")
            wanted = list(layout.positions.values())
            tables = (table.select(wanted) for table in self._joined(reader, source))
            for batch in _batches(tables, layout, self._options, self._messages):
                self.description = layout.description("Arrow stream")
                yield batch

    def _joined(self, first: Any, source: PieceReader) -> Iterator[Any]:
        """The record batches of this stream and of any that follow it."""
        yield from first
        while start := source.peek(_PEEKED):
            if padding := _PADDING.match(start):
                source.read(padding.end())
                continue
            reader = pa.ipc.open_stream(source)
            if reader.schema.names != first.schema.names:
                cause = "a further Arrow stream has other columns; write each to a file of its own"
                raise self._messages.error(cause)
            yield from reader


def _layout(schema: Any, options: ReadOptions, messages: Messages) -> TableLayout:
    layout = TableLayout(schema_columns(schema), options, messages)
    if not options.columns:
        check_folders(layout, messages)
    return layout


def _batches(
    tables: Iterable[Any], layout: TableLayout, options: ReadOptions, messages: Messages
) -> Batches:
    """Each of `tables` has just the columns that have a role."""

    def place(first: int, row: int) -> str:
        return f"{messages.location}, row {first + row}"

    row, size = 0, batch_size(options)
    for table in tables:
        table.validate(full=True)  # Damaged offsets would otherwise be followed.
        for first in range(0, len(table), size):
            columns = dict(zip(layout.positions, table.slice(first, size).columns, strict=True))
            yield layout.batch(columns, partial(place, row + first))
        row += len(table)


@contextmanager
def _reading(kind: str, messages: Messages) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError, KeyError, OverflowError) as error:
        cause = f"the {kind} data is cut short or corrupt ({shown(str(error), 100)})"
        raise messages.error(f"{cause}; get a new copy") from None

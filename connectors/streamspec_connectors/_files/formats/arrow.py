"""Parquet files, Arrow files and Arrow streams hold one update a row."""

import mmap
import os
import re
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamspec.contracts import Description, ReadOptions, Source
from streamspec_connectors._decode.column_names import known_roles
from streamspec_connectors._decode.limits import batch_bytes
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.sampling import SAMPLE
from streamspec_connectors._decode.tables.arrow_types import schema_columns, slices_within
from streamspec_connectors._decode.tables.layout import TableLayout
from streamspec_connectors._decode.vectors.tables import VectorLayout, table_layout
from streamspec_connectors._files.formats.base import StreamFormat, require_format
from streamspec_connectors._files.formats.parquet import open_parquet, parquet_tables
from streamspec_connectors._files.io.blocks import PieceReader, Pieces, piece_size
from streamspec_connectors._files.io.fingerprint import FingerprintedFile
from streamspec_connectors._files.io.paths import job_name
from streamspec_connectors._ranges import BatchSource, Parts, parts_of_table

# The last byte of a footer's length, the end of one file and the start of the next.
_JOIN_MARKERS = {"Parquet": b"\0PAR1PAR1\x15", "Arrow": b"\0ARROW1ARROW1\0\0"}
_PEEKED = 64
_PADDING = re.compile(rb"([\0\r\n]|\xff{4}\0{4})+")
"""Matches filler after a stream, or its end marker again."""


def open_parquet_file(path: Path, messages: Messages, options: ReadOptions) -> Source:
    return TableFile(path, "parquet", messages, options)


def open_arrow_file(path: Path, messages: Messages, options: ReadOptions) -> Source:
    return TableFile(path, "arrow", messages, options)


class TableFile(FingerprintedFile, BatchSource):
    def __init__(self, path: Path, kind: str, messages: Messages, options: ReadOptions) -> None:
        self._path, self._messages = path, messages
        self._kind = kind.capitalize()
        super().__init__(job_name(path), Description(), options)
        with _reading(self._kind, messages), pa.OSFile(os.fsencode(path)) as file:
            reader = self._reader(file)
            self._refuse_joined_files(file)
            self._schema = reader.schema_arrow if self._kind == "Parquet" else reader.schema
            self._layout = _layout(self._schema, partial(self._first_rows, file), options, messages)
        self.column_names = self._layout.names
        for name in map(self._schema.names.__getitem__, self._layout.roles.used):
            if self._kind == "Parquet" and self._schema.names.count(name) > 1:
                raise messages.error(f"two columns are named {shown(name)}; rename one")

    def describe(self) -> Description:
        return self._layout.description(self._kind)

    def batches(self) -> Parts:
        read = self._parquet_batches if self._kind == "Parquet" else self._arrow_batches
        with _reading(self._kind, self._messages), pa.OSFile(os.fsencode(self._path)) as file:
            yield from read(file)

    def _parquet_batches(self, file: Any) -> Parts:
        names = self._schema.names
        used, most = [names[at] for at in self._layout.roles.used], self._layout.rows_at_once
        tables = parquet_tables(file, used, self.options, most)
        if (first := next(tables, None)) is None:
            return
        numbers = self._layout.numeric_keys
        if len(first) < SAMPLE and numbers:  # Long ids must not shorten the sample.
            sample = next(parquet_tables(file, [names[at] for at in numbers], self.options))
            self._layout.settle(dict(zip(numbers, sample.columns, strict=True)))
        yield from _batches(chain([first], tables), self._layout, self.options, self._messages)

    def _arrow_batches(self, file: Any) -> Parts:
        wanted, count = self._layout.roles.used, self._reader(file).num_record_batches
        large = file.size() > self.options.memory * max(count, 1)
        if mapped := large and hasattr(mmap, "MADV_DONTNEED") and mapped_if_plain(self._path):
            reader = pa.ipc.open_file(pa.py_buffer(mapped))
            release = partial(mapped.madvise, mmap.MADV_DONTNEED)  # Mapped pages are resident.
        else:
            stored, release = sorted(wanted), None
            reader = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(included_fields=stored))
            wanted = list(map(stored.index, wanted))
        tables = (reader.get_batch(at).select(wanted) for at in range(count))
        yield from _batches(tables, self._layout, self.options, self._messages, release)

    def _first_rows(self, file: Any, at: int) -> Any:
        if self._kind == "Parquet":
            table = next(parquet_tables(file, [self._schema.names[at]], self.options, SAMPLE), None)
        else:
            reader = pa.ipc.open_file(file, options=pa.ipc.IpcReadOptions(included_fields=[at]))
            table = reader.get_batch(0) if reader.num_record_batches else None
        return _checked_start(table, 0)

    def _reader(self, file: Any) -> Any:
        return (
            open_parquet(file, self.options) if self._kind == "Parquet" else pa.ipc.open_file(file)
        )

    def _refuse_joined_files(self, file: Any) -> None:
        """After `cat`, the last footer would be used to read the first file.

        The sizes of Parquet's column chunks would shorten the search, but PyArrow aborts the
        process when asked for those of a damaged chunk.
        """
        seam, size, end = _JOIN_MARKERS[self._kind], piece_size(self.options), file.size()
        if any(seam in file.read_at(size + len(seam), at) for at in range(0, end, size)):
            cause = f"this is several {self._kind} files joined; name them one by one"
            raise self._messages.error(cause)


class ArrowStream(StreamFormat):
    def __init__(self, options: ReadOptions, messages: Messages) -> None:
        require_format("arrow", options, messages)
        self._options, self._messages = options, messages
        self._layout: TableLayout | VectorLayout | None = None

    @property
    def column_names(self) -> Mapping[str, str]:
        return self._layout.names if self._layout else {}

    def batches(self, pieces: Pieces) -> Parts:
        with _reading("Arrow", self._messages):
            source = PieceReader(pieces)
            reader = pa.ipc.open_stream(source)
            tables = self._joined(reader, source)
            first = list(islice(tables, 1))
            layout = self._layout = self._layout or _layout(
                reader.schema,
                partial(_checked_start, next(iter(first), None)),
                self._options,
                self._messages,
            )
            self.description = layout.description("Arrow stream")
            tables = (table.select(layout.roles.used) for table in chain(first, tables))
            for batch in _batches(tables, layout, self._options, self._messages):
                self.description = layout.description("Arrow stream")
                yield batch

    def _joined(self, first: Any, source: PieceReader) -> Iterator[Any]:
        """Yield the record batches of this stream and of any that follow it."""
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


def _checked_start(table: Any, at: int) -> Any:
    if table is None:
        return []
    (start := table.column(at)[:SAMPLE]).validate(full=True)
    return start


def _layout(
    schema: Any, first_rows: Callable[[int], Any], options: ReadOptions, messages: Messages
) -> TableLayout | VectorLayout:
    layout = table_layout(schema_columns(schema), first_rows, options, messages)
    if isinstance(layout, TableLayout) and not options.columns:
        check_folders(layout, messages)
    return layout


def _batches(
    tables: Iterable[Any],
    layout: TableLayout | VectorLayout,
    options: ReadOptions,
    messages: Messages,
    release: Callable[[], object] | None = None,
) -> Parts:
    """Each of `tables` has just the columns that have a role. `release` follows each use of one."""

    def place(row: int) -> str:
        return f"{messages.location}, row {row}"

    row, size = 0, layout.rows_at_once
    for table in tables:
        # Damaged offsets would otherwise be followed. A mapped table is checked a part at a time.
        table.validate(full=not release)
        for first in range(0, len(table), size):
            part = table.slice(first, size)
            if release:
                for rows in slices_within(part.columns, batch_bytes(options)):
                    part[rows].validate(full=True)
                    release()
            columns = dict(zip(layout.roles.used, part.columns, strict=True))
            for batch in parts_of_table(layout.decode(columns, row + first, place)):
                yield batch
                if release:
                    release()
        row += len(table)


@contextmanager
def _reading(kind: str, messages: Messages) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError, KeyError, OverflowError) as error:
        cause = f"the {kind} data is cut short or corrupt ({shown(str(error), 100)})"
        raise messages.error(f"{cause}; get a new copy") from None


_MAGIC = re.compile(rb"ARROW1\0\0(\0{8})*")
# The numbers of fields in Message.fbs.
_HEADER_OF_MESSAGE, _COMPRESSION_OF_BATCH = 2, 3


def mapped_if_plain(path: Path) -> mmap.mmap | None:
    """Map the file into memory, unless its batches may be compressed and so unpacked whole."""
    with suppress(OSError, StopIteration, TypeError, ValueError, struct.error, pa.ArrowException):
        with path.open("rb") as file:
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        start = _MAGIC.match(mapped[:128])
        messages = pa.ipc.MessageReader.open_stream(
            pa.py_buffer(mapped)[start.end() if start else 0 :]
        )
        metadata = next(
            each for each in messages if each.type == "record batch"
        ).metadata.to_pybytes()
        header = _field(metadata, _followed(metadata, 0), _HEADER_OF_MESSAGE)
        if header and not _field(metadata, _followed(metadata, header), _COMPRESSION_OF_BATCH):
            return mapped
    return None


def _followed(flatbuffer: bytes, at: int) -> int:
    return at + int(struct.unpack_from("<I", flatbuffer, at)[0])


def _field(flatbuffer: bytes, table: int, number: int) -> int | None:
    """Return where a field of a table lies, by the table's list of offsets.

    None if it is absent.
    """
    offsets = table - struct.unpack_from("<i", flatbuffer, table)[0]
    if (slot := 4 + 2 * number) >= struct.unpack_from("<H", flatbuffer, offsets)[0]:
        return None
    offset = int(struct.unpack_from("<H", flatbuffer, offsets + slot)[0])
    return table + offset if offset else None


_KEY = re.compile(r"(?:^|(?<=/))(\w+)=[^/]*(?=/)")
_SURELY_NEEDED = ("src", "dst", "source", "target", "weight")


def check_folders(layout: TableLayout, messages: Messages) -> None:
    keys = _KEY.findall(messages.location)
    for key, role in zip(keys, known_roles(keys), strict=True):
        if role in layout.roles.keys and role not in layout.roles.guessed:
            continue
        cause = f"the column {shown(key)} is only in the folder's name, which is not read"
        if key.lower() in _SURELY_NEEDED:
            cure = "write it into the files, or pass --columns to do without it"
            raise messages.error(f"{cause}; {cure}")
        if (role != "_" and len(key) > 1) or layout.roles.guessed:
            messages.warn(cause)

"""Parquet files, and Arrow files and streams: one update a row."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamspec.contracts import Description, ReadOptions
from streamspec_connectors._files.fingerprint import KnownFile
from streamspec_connectors._files.format import StreamFormat
from streamspec_connectors._files.header import unnamed_times
from streamspec_connectors._files.messages import Messages
from streamspec_connectors._files.names import job_name
from streamspec_connectors._files.pieces import PieceReader, Pieces, piece_size
from streamspec_connectors._files.records import SAMPLE
from streamspec_connectors._files.sampled_spelling import sampled_spelling, summary
from streamspec_connectors._formats.column_names import roles_by_name
from streamspec_connectors._formats.shown import shown
from streamspec_connectors._formats.spelling import Spelling
from streamspec_connectors._formats.times import unix_unit
from streamspec_connectors._memory.columns import to_batch
from streamspec_connectors._memory.roles import table_roles
from streamspec_connectors._memory.source import MemorySource, batch_size
from streamspec_connectors._memory.tables import dated_columns
from streamspec_connectors._ranges import Batches


class _Columns:
    """The roles in a schema, and its record batches as updates."""

    def __init__(self, kind: str, schema: Any, options: ReadOptions, messages: Messages) -> None:
        self._kind, self._options, self._messages = kind, options, messages
        # pandas stores an index that has no name as a column.
        names = ["" if name.startswith("__index_level_") else name for name in schema.names]
        self.positions = table_roles(names, options, dated_columns(schema))
        self._by_position = not options.columns and roles_by_name(names) is None
        self._spelling: Spelling | None = None

    def description(self) -> Description:
        roles = list(self.positions)
        text = summary(self._kind, roles, self._spelling or Spelling())
        return Description(weighted="weight" in roles, summary=text)

    def batches(self, tables: Iterable[Any]) -> Batches:
        """Each of `tables` has just the columns at `positions`."""
        row, size = 0, batch_size(self._options)
        for table in tables:
            table.validate(full=True)  # Damaged offsets would otherwise be followed.
            for first in range(0, len(table), size):
                columns = dict(zip(self.positions, table.slice(first, size).columns, strict=True))
                self._spelling = self._spelling or self._sampled(columns)
                yield to_batch(columns, self._spelling, partial(self._place, row + first))
            row += len(table)

    def _place(self, first: int, row: int) -> str:
        return f"{self._messages.location}, row {first + row}"

    def _sampled(self, columns: dict[str, Any]) -> Spelling:
        if self._by_position and _looks_timed(columns, "weight") > _looks_timed(columns, "time"):
            raise self._messages.error(unnamed_times(len(columns)))
        times = columns.get("time")
        sample = [] if times is None or pa.types.is_temporal(times.type) else times[:SAMPLE]
        rows = [[str(time).encode(errors="replace")] for time in sample]
        return sampled_spelling(rows, ["time"], [], 0, self._options)


def _looks_timed(columns: dict[str, Any], role: str) -> bool:
    if role not in columns or pa.types.is_temporal(kind := columns[role].type):
        return role in columns
    numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind)
    return numeric and bool(unix_unit(columns[role][:SAMPLE].drop_null().to_pylist()))


class TableFile(KnownFile, MemorySource):
    def __init__(self, path: Path, kind: str, messages: Messages, options: ReadOptions) -> None:
        self._path, self._messages = path, messages
        self._kind = kind.capitalize()
        super().__init__(job_name(path), Description(), options)
        with _reading(self._kind, messages), pa.OSFile(os.fsencode(path)) as file:
            reader = self._reader(file)
            self._schema = reader.schema_arrow if self._kind == "Parquet" else reader.schema
            self._columns = _Columns(self._kind, self._schema, options, messages)

    def describe(self) -> Description:
        return self._columns.description()

    def batches(self) -> Batches:
        wanted = list(self._columns.positions.values())
        with _reading(self._kind, self._messages), pa.OSFile(os.fsencode(self._path)) as file:
            reader = self._reader(file)
            if self._kind == "Parquet":
                names = [self._schema.names[at] for at in wanted]
                parts = reader.iter_batches(self.batch_size, columns=names, use_threads=False)
                tables = (part.select(names) for part in parts)
            else:
                count = reader.num_record_batches
                tables = (reader.get_batch(at).select(wanted) for at in range(count))
            yield from self._columns.batches(tables)

    def _reader(self, file: Any) -> Any:
        if self._kind != "Parquet":
            return pa.ipc.open_file(file)
        from pyarrow.parquet import ParquetFile

        return ParquetFile(file, buffer_size=piece_size(self.options), pre_buffer=False)


class ArrowStream(StreamFormat):
    def __init__(self, options: ReadOptions, messages: Messages) -> None:
        self._options, self._messages = options, messages
        self._columns: _Columns | None = None

    def batches(self, pieces: Pieces) -> Batches:
        with _reading("Arrow", self._messages), pa.ipc.open_stream(PieceReader(pieces)) as reader:
            columns = self._columns = self._columns or _Columns(
                "Arrow stream", reader.schema, self._options, self._messages
            )
            wanted = list(columns.positions.values())
            for batch in columns.batches(table.select(wanted) for table in reader):
                self.description = columns.description()
                yield batch


@contextmanager
def _reading(kind: str, messages: Messages) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError, KeyError, OverflowError) as error:
        cause = f"the {kind} data is cut short or corrupt ({shown(str(error), 100)})"
        raise messages.error(f"{cause}; get a new copy") from None

"""Tables with one update a row."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamspec.contracts import Batch, Description, InputError, ReadOptions
from streamspec_connectors._memory.columns import to_batch
from streamspec_connectors._memory.roles import table_roles
from streamspec_connectors._memory.source import MemorySource
from streamspec_connectors._ranges import Batches


class TableSource(MemorySource):
    def __init__(
        self,
        names: Sequence[str],
        length: int,
        column: Callable[[int, slice], Any],
        dated: Sequence[bool],
        options: ReadOptions,
    ) -> None:
        """`column` gives some rows of one column, and `dated` says which hold datetimes."""
        self._positions = table_roles(names, options, dated)
        self._length, self._column = length, column
        super().__init__("table", Description(weighted="weight" in self._positions), options)

    def batches(self) -> Batches:
        for first in range(0, self._length, self.batch_size):
            yield self._batch(first)

    def _batch(self, first: int) -> Batch:
        rows = slice(first, first + self.batch_size)
        columns = {role: self._column(at, rows) for role, at in self._positions.items()}
        return to_batch(columns, self.spelling, lambda row: f"Row {first + row}")


def dated_columns(schema: Any) -> list[bool]:
    return [pa.types.is_timestamp(kind) or pa.types.is_date(kind) for kind in schema.types]


def arrow_source(data: Any, options: ReadOptions) -> TableSource:
    """An Arrow table, or any table that can present itself as one."""
    try:
        table = pa.table(data)
    except (pa.ArrowException, TypeError, ValueError):
        raise InputError(f"A {type(data).__name__} is not a table of updates.") from None
    dated = dated_columns(table.schema)

    def column(at: int, rows: slice) -> Any:
        return table.column(at)[rows].combine_chunks()

    return TableSource(table.column_names, len(table), column, dated, options)


def frame_source(frame: Any, options: ReadOptions) -> TableSource:
    names = list(map(str, frame.columns))
    dated = [dtype.kind == "M" for dtype in frame.dtypes]
    return TableSource(
        names, len(frame), lambda at, rows: _values(frame.iloc[rows, at]), dated, options
    )


def array_source(array: NDArray[Any], options: ReadOptions) -> TableSource:
    """A structured array, or a plain one whose columns the options name."""
    if array.ndim != (1 if array.dtype.names else 2):
        raise InputError(f"An array of shape {array.shape} is not a table of updates.")
    names = array.dtype.names or [str(at) for at in range(array.shape[1])]
    columns = [array[name] for name in names] if array.dtype.names else np.asarray(array).T
    dated = [column.dtype.kind == "M" for column in columns]
    return TableSource(
        names, len(array), lambda at, rows: _values(columns[at][rows]), dated, options
    )


def _values(column: Any) -> Any:
    try:
        values = pa.array(column)
    except (pa.ArrowException, OverflowError, UnicodeError):  # Mixed types, or complex numbers.
        return column.tolist()
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values

"""Tables with one update a row."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import length_hint
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamspec.contracts import InputError, ReadOptions
from streamspec_connectors._decode.column_names import ROLES, known_roles, worded_ends
from streamspec_connectors._decode.limits import batch_bytes
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._decode.sampling import SAMPLE
from streamspec_connectors._decode.tables.arrow_types import schema_columns
from streamspec_connectors._decode.tables.roles import ColumnInfo
from streamspec_connectors._decode.vectors.roles import VECTOR
from streamspec_connectors._decode.vectors.tables import VectorLayout, table_layout
from streamspec_connectors._ranges import BatchSource, Parts, parts_of_table

_MOST_ROWS_IN_DOUBT = 16
"""A narrow array with more rows than this is hardly meant as the matrix of a graph."""


class TableSource(BatchSource):
    def __init__(
        self,
        columns: Sequence[ColumnInfo],
        length: int,
        values: Callable[..., Any],
        options: ReadOptions,
        messages: Messages,
        block: Callable[[Sequence[int], slice], NDArray[np.float64]] | None = None,
    ) -> None:
        """`values` gives some rows of one column, and `block` of many columns of numbers."""
        self._columns, self._block = columns, block
        self._layout = table_layout(
            columns, lambda at: values(at, slice(SAMPLE)), options, messages
        )
        self._length, self._values = length, values
        super().__init__("table", self._layout.description(), options)

    def batches(self) -> Parts:
        layout, place = self._layout, "Row {}".format
        features = layout.roles.keys.get(VECTOR, ())
        numeric = all(self._columns[at].numeric and not self._columns[at].index for at in features)
        for first in range(0, self._length, layout.rows_at_once):
            rows = slice(first, first + layout.rows_at_once)
            if isinstance(layout, VectorLayout) and self._block and numeric:
                column = partial(self._values, rows=rows)
                decoded = [layout.of_vectors(self._block(features, rows), column, first, place)]
                yield from parts_of_table(decoded)
            else:
                columns = {at: self._values(at, rows) for at in layout.roles.used}
                yield from parts_of_table(layout.decode(columns, first, place))


def arrow_source(data: Any, options: ReadOptions, messages: Messages) -> TableSource:
    """Read an Arrow table, or any table that can present itself as one."""
    try:
        table = pa.table(data)
    except (pa.ArrowException, TypeError, ValueError):
        raise InputError(f"A {type(data).__name__} is not a table of updates.") from None

    def values(at: int, rows: slice) -> Any:
        return table.column(at)[rows]

    return TableSource(schema_columns(table.schema), len(table), values, options, messages)


def frame_source(frame: Any, options: ReadOptions, messages: Messages) -> TableSource:
    """The levels of the index follow the columns, as they do once the frame is saved."""
    index, width = frame.index, frame.shape[1]
    columns = list(map(_column, frame.columns, frame.dtypes))
    if index.nlevels > 1 or index.name is not None or index.dtype.kind == "M":
        for level, name in enumerate(index.names):
            shown = "" if name is None or name in frame.columns else name
            columns.append(_column(shown, index[:0].get_level_values(level).dtype, index=True))

    def values(at: int, rows: slice) -> Any:
        if at < width:
            return _values(frame.iloc[rows, at], options)
        return _values(index[rows].get_level_values(at - width), options)

    def block(keys: Sequence[int], rows: slice) -> NDArray[np.float64]:
        return np.asarray(frame.iloc[rows].iloc[:, list(keys)].to_numpy(float, na_value=np.nan))

    return TableSource(columns, len(frame), values, options, messages, block)


def frame_of_counts(series: Any) -> Any:
    """Turn numbers under several index levels, as from `value_counts`, into a frame; else None."""
    if series.index.nlevels < 2 or series.dtype.kind not in "biuf":
        return None
    levels = [name or f"level {at}" for at, name in enumerate(series.index.names)]
    return series.to_frame("weight").rename_axis(levels)


def array_source(array: NDArray[Any], options: ReadOptions, messages: Messages) -> TableSource:
    """Read a structured array, or a plain one whose columns the options name."""
    if array.ndim != (1 if array.dtype.names else 2):
        raise InputError(f"An array of shape {array.shape} is not a table of updates.")
    if array.ndim == 2 and len(array) == len(options.columns or ()) < array.shape[1]:
        # A few rows and many columns hold one role a row, as PyTorch Geometric's edge_index does.
        by_rows = options.rules > 1 and (len(array) == 2 or array.shape[1] > 2 * len(ROLES))
        array = array.T if by_rows else array
    names = array.dtype.names or range(array.shape[1])
    arrays = [array[name] for name in names] if array.dtype.names else np.asarray(array).T
    columns = [_column(name, each.dtype) for name, each in zip(names, arrays, strict=True)]
    return TableSource(
        columns, len(array), lambda at, rows: _values(arrays[at][rows], options), options, messages
    )


def _column(name: object, dtype: Any, *, index: bool = False) -> ColumnInfo:
    periods = dtype.kind == "O" and str(dtype).startswith("period")
    return ColumnInfo(str(name), dtype.kind == "M", periods, index, numeric=dtype.kind in "biuf")


def _values(column: Any, options: ReadOptions) -> Any:
    """Return an Arrow array, or a list where that cannot be had or would be a large copy."""
    boxed = column.dtype == object or getattr(column.dtype, "storage", None) == "python"
    if boxed and sum(map(length_hint, objects := column.tolist())) > batch_bytes(options):
        return objects
    try:
        return pa.array(column)
    except (pa.ArrowException, OverflowError, UnicodeError):  # Mixed types, or complex numbers.
        return column.tolist()


def as_edge_rows(
    array: NDArray[Any], options: ReadOptions, messages: Messages
) -> ReadOptions | None:
    """Return the options under which a plain array lists edges, or None if it is a matrix.

    A graph view needs a square, so under one a narrow array of whole numbers can only be edges.
    """
    if options.columns or array.ndim != 2 or options.rules == 1:
        return options if options.columns else None
    rows = array.T if len(array) == 2 else array
    if not (len(rows) != rows.shape[1] and rows.size and 2 <= rows.shape[1] <= 3) or not _are_ids(
        rows[:, :2]
    ):
        return None
    columns = ROLES[: rows.shape[1]]
    in_graph = options.view is not None and options.view.undirected
    # With --bipartite a rectangle is a graph too, so only many pairs of integers pass for edges.
    many_ids = array.dtype.kind in "iu" and len(rows) > 3 and rows[:, :2].max() > 1
    if array.dtype.kind == "U" or (in_graph and (many_ids or not options.bipartite)):
        if array.dtype.kind != "U" and len(rows) <= _MOST_ROWS_IN_DOUBT:
            messages.warn(
                f"taking the array of shape {array.shape} for a list of edges; confirm that with "
                f"--columns {','.join(columns)} (columns= in Python), or if it is a matrix, "
                "pass it as a SciPy sparse array"
            )
        return replace(options, columns=columns)
    if (
        (in_graph or options.view is None)
        and array.dtype.kind in "iu"
        and len(columns) == 2 < len(rows)
    ):
        messages.warn(
            f"taking the array of shape {array.shape} for a matrix; if it lists edges, pass "
            "--columns src,dst (columns= in Python), and if not, --matrix raw or an array of floats"
        )
    return None


def _are_ids(values: NDArray[Any]) -> bool:
    if values.dtype.kind == "f":
        return bool(((values >= 0) & (values == np.rint(values))).all())
    return values.dtype.kind == "U" or (values.dtype.kind in "iu" and values.min() >= 0)


def shared_labels(frame: Any) -> Sequence[object]:
    """Return the labels of the columns if the rows have the same ones."""
    return list(frame.columns) if set(frame.index) == set(frame.columns) else ()


def as_matrix(frame: Any, options: ReadOptions, messages: Messages) -> NDArray[Any] | None:
    """Return the values of a square frame of numbers that can hardly be a list of edges."""
    size, names = len(frame), list(map(str, frame.columns))
    if (
        frame.shape[1] != size
        or size < 2
        or options.columns
        or options.fields
        or options.where
        or options.group_by
    ):
        return None
    if (options.view and options.view.of_rows) or options.rules == 1:
        return None
    if any(dtype.kind not in "biuf" for dtype in frame.dtypes):
        return None
    numbered = names == list(map(str, range(size)))
    same_labels = frame.columns.is_unique and set(frame.index) == set(frame.columns)
    if not same_labels and (set(known_roles(names)) != {"_"} or worded_ends(names)):
        return None
    values = (frame.loc[frame.columns] if same_labels else frame).to_numpy(float)
    labelled = same_labels and not numbered
    if labelled or (size > 4 and numbered) or (values[:, :2] % 1 > 0).any():
        return np.asarray(values)
    if 2 < size <= 4:
        messages.warn(
            "taking each row of this square table for an edge; confirm that with columns=, or "
            "pass frame.to_numpy() if it is a matrix"
        )
    return None

"""Each kind of Python object has its own source, which is chosen here."""

import sys
from collections.abc import Collection, Iterable, Mapping, Set
from functools import partial
from itertools import chain, islice
from numbers import Real
from typing import Any

import numpy as np

from streamspec.contracts import InputError, ReadOptions, Source
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._decode.vectors.roles import may_be_vectors
from streamspec_connectors._memory import vectors
from streamspec_connectors._memory.graphs import GraphSource
from streamspec_connectors._memory.iterables import is_replayable
from streamspec_connectors._memory.linear_operators import OperatorSource
from streamspec_connectors._memory.matrices import DenseSource, SparseSource
from streamspec_connectors._memory.tables import (
    array_source,
    arrow_source,
    as_edge_rows,
    as_matrix,
    frame_of_counts,
    frame_source,
    shared_labels,
)
from streamspec_connectors._memory.tuples import TupleSource
from streamspec_connectors._ranges import BatchSource


def open_source(value: object, options: ReadOptions) -> Source | None:
    if _is_a(value, "scipy.sparse.linalg", "LinearOperator"):
        return OperatorSource(value, options)
    return open_object(value, options)


def open_object(
    value: object, options: ReadOptions, file: Messages | None = None
) -> BatchSource | None:
    """Return None for an object of no known kind. `file` names the file that it was read from."""
    messages = file or Messages("The table")
    if _is_a(value, "scipy.sparse", "sparray", "spmatrix"):
        return SparseSource(value, options)
    if may_be_vectors(options) and _is_array(value):
        return vectors.ArraySource(value, options)
    if isinstance(value, np.ndarray):
        if not value.dtype.names and np.ma.is_masked(value):
            raise InputError("The array has masked entries; give them a value with filled().")
        messages = file or Messages("The array")
        if own := options if value.dtype.names else as_edge_rows(value, options, messages):
            return array_source(value, own, messages)
        return DenseSource(value, options)
    if _is_a(value, "pandas", "DataFrame"):
        if (matrix := as_matrix(value, options, messages)) is not None:
            return DenseSource(matrix, options, shared_labels(value))
        return frame_source(value, options, messages)
    if _is_a(value, "pandas", "Series") and (frame := frame_of_counts(value)) is not None:
        return frame_source(frame, options, messages)
    if _is_a(value, "networkx", "Graph"):
        return GraphSource(value, options)
    if hasattr(value, "__arrow_c_stream__") and not _is_a(value, "pandas", "Series"):
        return arrow_source(value, options, messages)
    # Iterating over a dict would lose its values. NetworkX's edge views are sets as well.
    if isinstance(value, Mapping) and not isinstance(value, Set):
        return None
    if not isinstance(value, Iterable):
        return None
    return (
        _of_items(value, options, messages)
        if may_be_vectors(options)
        else TupleSource(value, options)
    )


def _is_array(value: Any) -> bool:
    """Tensors are arrays too, and so is one row of a pandas table."""
    if isinstance(value, np.ndarray):
        return not value.dtype.names
    if _is_a(value, "pandas", "Series"):
        return bool(value.index.nlevels == 1 and value.dtype.kind in "biuf")
    return hasattr(value, "__array__") and not hasattr(value, "columns")


def _of_items(items: Iterable[Any], options: ReadOptions, messages: Messages) -> BatchSource:
    """Under a view of rows, the first item shows what all of them are."""
    firsts = list(islice(rest := iter(items), 1))
    if not is_replayable(items):
        items = chain(firsts, rest)
    for first in firsts:
        if isinstance(first, Real | np.bool_) and isinstance(items, Collection):
            return vectors.ArraySource(items, options)
        if isinstance(first, Mapping):
            return vectors.RecordSource(items, first, options)
        if hasattr(first, "columns") or _is_a(first, "scipy.sparse", "sparray", "spmatrix"):
            opener = partial(open_object, options=options, file=messages)
            return vectors.StackedSource(items, first, options, opener)
        if vectors.is_vector(first):
            return vectors.VectorSource(items, first, options)
    return TupleSource(items, options)


def _is_a(value: object, module: str, *classes: str) -> bool:
    """No object of a library exists before the library is imported, so this never imports it."""
    return isinstance(value, tuple(getattr(sys.modules.get(module), name, ()) for name in classes))

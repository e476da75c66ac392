"""All that a connector or an operator may import from streamspec."""

from streamspec._errors import InputError, StreamspecError, require_extra
from streamspec._estimate import DeadLetter, Estimate
from streamspec._view import View
from streamspec.contracts._batch import Batch, Groups
from streamspec.contracts._connector import (
    Chunk,
    Connector,
    Description,
    Publisher,
    ReadOptions,
    Rejected,
    Sink,
    Source,
    Subscriber,
    WriteOptions,
)
from streamspec.contracts._format import FileFormat
from streamspec.contracts._ids import node_ids
from streamspec.contracts._kernel import kernel, prefetch
from streamspec.contracts._linear_map import LinearMap
from streamspec.contracts._names import Names
from streamspec.contracts._operator import (
    Answer,
    Cost,
    Fold,
    Layout,
    Matrix,
    Operator,
    Passes,
    Stat,
    Task,
)
from streamspec.contracts._product import Product
from streamspec.contracts._row_sums import RowSums
from streamspec.contracts._sharded import OwnRows, Shards
from streamspec.contracts._statistic import (
    Derivation,
    DerivedStatistic,
    EpochEntries,
    SpectralSum,
    Statistic,
)
from streamspec.contracts._storage import Storage, StoredValues

__all__ = [
    "Answer",
    "Batch",
    "Chunk",
    "Connector",
    "Cost",
    "DeadLetter",
    "Derivation",
    "DerivedStatistic",
    "Description",
    "EpochEntries",
    "Estimate",
    "FileFormat",
    "Fold",
    "Groups",
    "InputError",
    "Layout",
    "LinearMap",
    "Matrix",
    "Names",
    "Operator",
    "OwnRows",
    "Passes",
    "Product",
    "Publisher",
    "ReadOptions",
    "Rejected",
    "RowSums",
    "Shards",
    "Sink",
    "Source",
    "SpectralSum",
    "Stat",
    "Statistic",
    "Storage",
    "StoredValues",
    "StreamspecError",
    "Subscriber",
    "Task",
    "View",
    "WriteOptions",
    "kernel",
    "node_ids",
    "prefetch",
    "require_extra",
]

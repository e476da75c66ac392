"""All that a connector or an operator may import from streamspec."""

from streamspec._errors import InputError, StreamspecError
from streamspec._estimate import DeadLetter, Estimate
from streamspec.contracts._batch import Batch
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
from streamspec.contracts._ids import node_ids
from streamspec.contracts._kernel import kernel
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

__all__ = [
    "Answer",
    "Batch",
    "Chunk",
    "Connector",
    "Cost",
    "DeadLetter",
    "Description",
    "Estimate",
    "Fold",
    "InputError",
    "Layout",
    "Matrix",
    "Operator",
    "Passes",
    "Publisher",
    "ReadOptions",
    "Rejected",
    "Sink",
    "Source",
    "Stat",
    "StreamspecError",
    "Subscriber",
    "Task",
    "WriteOptions",
    "kernel",
    "node_ids",
]

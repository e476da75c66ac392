"""Mergeable samplers and sketches for other operators to build on."""

from streamspec_operators._pieces.ams import AmsSketch
from streamspec_operators._pieces.cascaded import CascadedSampler, Priorities, cascaded_norm
from streamspec_operators._pieces.count_sketch import CountSketch, Recovery
from streamspec_operators._pieces.embedding import SubspaceEmbedding
from streamspec_operators._pieces.hashing import hash_ids, hash_key
from streamspec_operators._pieces.precision import PrecisionSampler
from streamspec_operators._pieces.row_sampler import RowSample, RowSampler
from streamspec_operators._pieces.rows import Rows

__all__ = [
    "AmsSketch",
    "CascadedSampler",
    "CountSketch",
    "PrecisionSampler",
    "Priorities",
    "Recovery",
    "RowSample",
    "RowSampler",
    "Rows",
    "SubspaceEmbedding",
    "cascaded_norm",
    "hash_ids",
    "hash_key",
]

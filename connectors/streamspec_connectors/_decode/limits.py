"""Input past these limits is refused at once. docs/input.md states them."""

from streamspec.contracts import ReadOptions

LARGEST_DIMENSION = 10**15
"""Bounds a declared shape, so that counts of nodes stay exact as floats."""
LATEST_TIME = 253_402_300_800.0
"""The end of the year 9999. No time may be further from 1970, either way."""
MOST_COLUMNS = 10_000
"""Bounds the first lines of a text table, whose cells are looked at one by one."""
LONGEST_QUOTED_BREAK = 1 << 16
"""Bounds the bytes of a record whose quotes hold line breaks."""
LARGEST_WINDOW = 1 << 27
"""A compressed stream may ask its decompressor to keep this many bytes."""


LARGEST_GRAPH_FILE = 1 << 26
"""Bounds the bytes of GraphML, GML, GEXF and Pajek, which NetworkX holds many times over."""
MOST_GRAPH_NODES = 2_000_000
"""Bounds the nodes that a Pajek file may declare, since NetworkX holds each one."""
LARGEST_ARRAY_FILE = 1 << 28
"""Bounds the unpacked bytes of the other formats that are read in memory."""


def longest_record(options: ReadOptions) -> int:
    """Return the most bytes that a line or a record of a file may have."""
    return max(options.memory // 64, 1 << 20)


# An update takes 32 bytes in a chunk, and several hundred as a tuple of Python objects.
_BYTES_PER_UPDATE = 512
_LONGEST_BATCH = 1 << 16


def batch_size(options: ReadOptions) -> int:
    return min(max(options.memory // _BYTES_PER_UPDATE, 1), _LONGEST_BATCH)


def batch_bytes(options: ReadOptions) -> int:
    """Return how much text the rows of one batch may hold. Converting it takes a few copies."""
    return max(options.memory // 4, 1)

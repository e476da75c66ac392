"""The first line of what passes for an edge list may give the size of a matrix or a graph."""

from collections.abc import Sequence

from streamspec_connectors._decode.sampling import Row

MISSING_BANNER = (
    "this looks like a size line, but the Matrix Market banner is missing; add a first line such "
    "as '%%MatrixMarket matrix coordinate real general', or give --columns if this is an edge list"
)


def promised_entries(rows: Sequence[Row]) -> int | None:
    """Return how many lines must follow, if the first row could be the size of the others."""
    size, *entries = rows
    if not entries or len(size) not in (2, 3) or not all(map(_is_count, size)):
        return None
    height, width, *count = map(int, size)
    if not count:
        values = all(len(entry) == 1 and entry[0][:1] in b"+-.0123456789" for entry in entries)
        return height * width if values else None
    inside = all(
        len(entry) > 1
        and all(map(_is_count, entry[:2]))
        and 0 < int(entry[0]) <= height
        and 0 < int(entry[1]) <= width
        for entry in entries
    )
    return count[0] if inside and len(entries) <= count[0] <= height * width else None


def promised_edges(rows: Sequence[Row]) -> int | None:
    """Return the second number of a first row that could be "NODES EDGES"."""
    if len(rows) < 4 or not all(len(row) == 2 and all(map(_is_count, row)) for row in rows):
        return None
    nodes, edges = map(int, rows[0])
    return edges if all(int(node) <= nodes for row in rows[1:] for node in row) else None


def is_surely_a_size(rows: Sequence[Row]) -> bool:
    """Say whether a first row that could be a size surely is, before the lines are counted."""
    size, *entries = rows
    if len(entries[0]) < len(size):
        return True
    # An edge list hardly starts with a loop on its highest node, of a weight like no other.
    weights = [entry[2] for entry in entries if len(entry) > 2]
    unlike = all(not _is_count(weight) or int(weight) < int(size[2]) for weight in weights)
    return size[0] == size[1] and len(entries) >= 8 and unlike


def _is_count(text: bytes) -> bool:
    return text.isdigit() and len(text) <= 18

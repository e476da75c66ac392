"""A METIS graph has `NODES EDGES [FORMAT [WEIGHTS]]`, then a line of neighbours for each node."""

import copy
import re
from dataclasses import dataclass

import numpy as np

from streamspec.contracts import Batch, Description, ReadOptions
from streamspec_connectors._decode.column_names import ROLES
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._decode.numbers import parse_numbers
from streamspec_connectors._decode.tables.matrices import skew_checksum
from streamspec_connectors._decode.text.splitter import BLANKS, split_fields
from streamspec_connectors._files.formats.base import LineFormat
from streamspec_connectors._files.io.head import Head, Line

_SIZE_LINE = re.compile(rb"\s*(\d{1,15})\s+(\d{1,15})(?:\s+([01]{1,3})(?:\s+(\d{1,3}))?)?\s*")
_COMMENT = re.compile(rb"(?m)^[ \t]*[%#]")


@dataclass(frozen=True)
class _Sizes:
    nodes: int
    edges: int
    skipped: int
    """This many numbers at the start of a line give the node's own size and weights."""
    step: int
    """2 if a weight follows each neighbour, and else 1."""

    @staticmethod
    def of(line: Line) -> "_Sizes | None":
        if not (match := _SIZE_LINE.fullmatch(line.text)):
            return None
        size, node_weights, edge_weights = (
            digit == ord("1") for digit in (match[3] or b"").zfill(3)
        )
        skipped = size + node_weights * int(match[4] or 1)
        return _Sizes(int(match[1]), int(match[2]), skipped, 1 + edge_weights)


def is_metis(head: Head, options: ReadOptions) -> bool:
    """An edge list hardly ever names, line by line, neighbours that name each other in turn."""
    sizes, lines = _Sizes.of(head.lines[0]), head.lines[1:]
    if not sizes or len(lines) < 2 or options.columns or options.rules == 1:
        return False
    rows = [line.text.split()[sizes.skipped :] for line in lines]
    numbers = [row[:: sizes.step] for row in rows]
    if any(len(row) % sizes.step for row in rows):
        return False
    if not all(word.isdigit() and len(word) < 16 for row in numbers for word in row):
        return False
    listed = [set(map(int, row)) for row in numbers]
    if not all(0 < node <= sizes.nodes for row in listed for node in row):
        return False
    # Lines of one width could also be a short edge list, unless the count of edges is right too.
    missing = 2 * sizes.edges - sum(map(len, numbers))
    alike = len({len(line.text.split()) for line in head.lines}) == 1
    if head.is_whole_file and (missing < 0 or (missing and alike)):
        return False
    # A gap between lines is either nodes without neighbours or comments, and the head hides which.
    by_line = [line.number - head.lines[0].number for line in lines]
    for nodes in by_line, range(1, len(lines) + 1):
        neighbours = dict(zip(nodes, listed, strict=True))
        pairs = [(a, b) for a, row in neighbours.items() for b in row if b <= nodes[-1]]
        if nodes[-1] <= sizes.nodes and all(
            a != b and a in neighbours.get(b, ()) for a, b in pairs
        ):
            return bool(pairs) or len(set(map(len, rows))) > 1 or len(rows[0]) > len(ROLES)
    return False


class Metis(LineFormat):
    """Each edge is listed from both its ends, and becomes one update at the later one."""

    description: Description
    may_grow = False

    def __init__(self, head: Head, options: ReadOptions, messages: Messages) -> None:
        top = head.lines[0]
        if options.columns:
            raise messages.error("a METIS graph has no columns to name; leave out --columns")
        if not (sizes := _Sizes.of(top)):
            raise messages.error("the first line must be 'NODES EDGES [FORMAT]'", top.number)
        self._sizes, self._messages, self.first_line = sizes, messages, top.number + 1
        self._nodes_read = self._imbalance = 0
        self.description = Description(
            weighted=sizes.step == 2, shape=(sizes.nodes,) * 2, mirrored=True, summary="METIS graph"
        )

    def for_one_read(self) -> LineFormat:
        return copy.copy(self)

    def decode(self, text: bytes, line: int, offset: int) -> Decoded:
        sizes, fields = self._sizes, split_fields(text, BLANKS)
        is_node = np.ones(len(fields.counts), bool)
        if b"%" in text or b"#" in text:
            is_node[:] = [not _COMMENT.match(each) for each in text.split(b"\n")[:-1]]
        nodes = self._nodes_read + np.cumsum(is_node)
        self._nodes_read += int(is_node.sum())
        lines = np.repeat(np.arange(len(is_node)), fields.counts)
        place = np.arange(len(lines)) - fields.firsts[lines] - sizes.skipped
        at = np.flatnonzero(
            (place >= 0)
            & (place % sizes.step == 0)
            & (place + sizes.step <= fields.counts[lines] - sizes.skipped)
        )
        lines, src, dst = lines[at], nodes[lines[at]].astype(np.uint64), fields.numbers[at]
        weights = parse_numbers(fields.texts(at + 1)) if sizes.step == 2 else np.ones(len(at))
        uneven = (fields.counts > 0) & ((fields.counts - sizes.skipped) % sizes.step != 0)
        checks = {
            f"the first line promises {sizes.nodes} nodes, and this is one more": np.flatnonzero(
                (nodes > sizes.nodes) & (fields.counts > 0)
            ),
            "each neighbour needs a weight that is a number": np.append(
                np.flatnonzero(uneven), lines[~np.isfinite(weights)]
            ),
            f"a neighbour must be another node from 1 to {sizes.nodes}": np.append(
                np.flatnonzero(fields.flaws), lines[(dst < 1) | (dst > sizes.nodes) | (dst == src)]
            ),
        }
        faults = sorted((int(own.min()), cause) for cause, own in checks.items() if len(own))[:1]
        self._imbalance += skew_checksum(Batch(src, dst, np.nan_to_num(weights)))
        later = src > dst
        return Decoded(Batch(src, dst, weights)[later], lines[later], faults, self.description)

    def check_end(self, updates: int) -> None:
        if updates != self._sizes.edges:
            raise self._messages.error(
                f"the METIS graph promises {self._sizes.edges} edges, but holds {updates}; get a "
                "complete copy, or pass --input-format edges if it is an edge list"
            )
        if self._imbalance % 2**64:
            raise self._messages.error("a METIS graph must list each edge alike from both its ends")

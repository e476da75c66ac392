"""A dense matrix in text, with or without labels, is read in memory to test its symmetry."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Names, ReadOptions, node_ids
from streamspec_connectors._decode.arrow_arrays import column_of
from streamspec_connectors._decode.column_names import ROLES, find_export, known_roles
from streamspec_connectors._decode.limits import LARGEST_ARRAY_FILE
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.numbers import WRITTEN_NUMBER, parse_numbers, weight_fault
from streamspec_connectors._decode.sampling import sampled_notation
from streamspec_connectors._decode.text.splitter import FLAWS, find_separators, split_fields
from streamspec_connectors._files.formats.base import StreamFormat
from streamspec_connectors._files.formats.header import as_text, names_both_ends
from streamspec_connectors._files.formats.titles import NumberTable, warn_of_titles
from streamspec_connectors._files.formats.whole_file import too_large
from streamspec_connectors._files.io.blocks import COMPLETE, Pieces, Position, cut_blocks
from streamspec_connectors._files.io.head import Head
from streamspec_connectors._memory.matrices import DenseSource
from streamspec_connectors._ranges import Parts


def is_dense(head: Head, options: ReadOptions) -> bool:
    """Look for a table of numbers that cannot be an edge list."""
    if options.columns or options.fields or options.rules == 1 or len(head.lines) < 2:
        return False
    table = NumberTable.of(head.lines)
    texts = [line.text for line in table.lines]
    top, *rows = split_fields(
        b"\n".join([*texts, b""]), table.separator or _separator(texts)
    ).rows()
    if len(set(map(len, rows))) != 1 or (width := len(rows[0])) < 3 or len(top) < width - 1:
        return False
    # One bad cell is left for the reader, which names it.
    if sum(not WRITTEN_NUMBER.fullmatch(cell) for row in rows[:8] for cell in row[1:]) > (
        len(rows) > 2
    ):
        return False
    labels, names = [row[0] for row in rows], top[len(top) - width + 1 :]
    if len(top) > width or head.field_names or find_export(as_text(top)) or names_both_ends(top):
        return False
    if all(map(WRITTEN_NUMBER.fullmatch, [*top, *labels])) and len(top) == width:
        return width > len(ROLES) and (
            len(texts) == width if head.is_whole_file else len(texts) <= width
        )
    unnumbered = not all(map(WRITTEN_NUMBER.fullmatch, names))
    same = set(labels) == set(names) if head.is_whole_file else set(labels) <= set(names)
    if same and len(set(labels)) == len(labels):
        return unnumbered or width > 3
    return (
        not top[0]
        and width > 3
        and unnumbered
        and not any(map(WRITTEN_NUMBER.fullmatch, labels))
        and set(known_roles(as_text(names))) == {"_"}
    )


def _could_be_edges(square: NDArray[np.float64]) -> bool:
    """An edge list starts with two columns of ids, and is hardly symmetric or all 0 and 1."""
    ids = square[:, :2]
    like_ids = ((ids >= 0) & (ids % 1 == 0)).all() and ids.max() > 1
    return bool(like_ids and not np.array_equal(square, square.T))


def _separator(lines: Sequence[bytes]) -> int:
    """A first line that starts with an empty cell shows a tab less well than the second."""
    separators = find_separators(lines[:2])
    return (
        ord("\t")
        if lines[0].startswith(b"\t") and b"\t" in lines[-1].strip()
        else int(separators[-1])
    )


class DenseText(StreamFormat):
    def __init__(self, head: Head, options: ReadOptions, messages: Messages) -> None:
        if options.columns:
            raise messages.error("a dense matrix has no columns to name; leave out --columns")
        self._options, self._messages = options, messages
        table = NumberTable.of(head.lines)
        warn_of_titles(table.titles, messages)
        texts = [line.text for line in table.lines]
        self._separator = table.separator or _separator(texts)
        top, *rows = split_fields(b"\n".join([*texts, b""]), self._separator).rows()
        self._width = width = len(rows[0] if rows else top)
        has_header = bool(rows) and (
            len(top) < width or not all(map(WRITTEN_NUMBER.fullmatch, top))
        )
        first = [row[0] for row in (rows if has_header else [top, *rows]) if row]
        worded = not all(map(WRITTEN_NUMBER.fullmatch, first))
        same = has_header and set(first) <= set(top[1:]) and not WRITTEN_NUMBER.fullmatch(top[-1])
        self._labelled = worded or same or (has_header and (len(top) < width or not top[0]))
        self._names = top[len(top) - width + self._labelled :] if has_header else []
        self._top = table.lines[0]
        self._may_number_columns = width > 1 and top == [b"%d" % at for at in range(width)]
        sample = [cell for row in rows[:8] for cell in row[1:]]
        self._mark = sampled_notation(sample, [], "", options, self._separator).decimal
        if not width > self._labelled:
            raise messages.error("the line holds no numbers", self._top.number)

    def batches(self, pieces: Pieces) -> Parts:
        labels, matrix = self._read(pieces)
        if not (self._names or self._labelled):
            matrix = self._without_column_numbers(matrix)
        names, square = self._names, matrix.shape[0] == matrix.shape[1]
        if self._options.format is None and not (square or self._labelled):
            raise self._messages.error(
                f"this is {len(matrix)} lines of {self._width} numbers; pass --input-format dense "
                "if it is a matrix, or else name the columns with --columns"
            )
        if self._options.format is None and not (names or labels) and _could_be_edges(matrix):
            self._messages.warn(
                "taking this square of numbers for a matrix; confirm that with --input-format "
                "dense, or if each line is an edge, name the columns with --columns"
            )
        if list(map(bytes.lower, names)) == list(map(bytes.lower, labels)):
            names = labels  # A header is often set in capitals.
        same_nodes = square and len(set(labels)) == len(matrix) and set(labels) == set(names)
        if not same_nodes and (lone := set(labels) ^ set(names)) and set(labels) & set(names):
            self._messages.warn(
                f"{shown(min(lone))} labels only a row or only a column; "
                "if it is a total, delete it"
            )
        if same_nodes and labels != names:
            place = {name: at for at, name in enumerate(names)}
            matrix = matrix[:, [place[label] for label in labels]]
        source = DenseSource(matrix, self._options)
        # The same names on both sides, with nothing on the diagonal, make an adjacency matrix.
        graph = bool(same_nodes and not matrix.diagonal().any() and (matrix >= 0).all())
        text = "dense matrix" + " with labels" * bool(names or labels)
        self.description = replace(source.describe(), graph=graph, summary=text)
        spelled = Names() if self._options.names else None
        ids = node_ids(column_of(labels), spelled) if same_nodes else None
        for batch in source.batches():
            if ids is not None:
                batch = replace(batch, src=ids[batch.src], dst=ids[batch.dst], names=spelled)
            yield batch

    def _without_column_numbers(self, matrix: NDArray[np.float64]) -> NDArray[np.float64]:
        """pandas writes 0,1,2,... above the columns of a frame that has no names."""
        if self._may_number_columns:
            if len(matrix) == self._width + 1:
                return matrix[1:]
            cause = (
                f"taking {shown(self._top.text)} for a row; if it numbers the columns, delete it"
            )
            self._messages.warn(cause, self._top.number)
        return matrix

    def _read(self, pieces: Pieces) -> tuple[list[bytes], NDArray[np.float64]]:
        """Return the labels of the rows, and the numbers."""
        labels: list[bytes] = []
        parts, cells, first_line = [], 0, self._top.number + bool(self._names)
        options = replace(self._options, lenient=False)
        for block in cut_blocks(pieces, Position(), options, self._messages, COMPLETE):
            fields = split_fields(block.text, self._separator)
            lines = np.flatnonzero((fields.counts > 0) | (fields.flaws > 0))
            lines = lines[block.first_line + lines >= first_line]
            wrong = (fields.counts[lines] != self._width) | (fields.flaws[lines] > 0)
            for line in lines[wrong][:1]:
                cause = f"the row has {fields.counts[line]} fields, but the first has {self._width}"
                raise self._messages.error(
                    FLAWS.get(fields.flaws[line], cause), block.first_line + line
                )
            if (cells := cells + len(lines) * self._width) > LARGEST_ARRAY_FILE // 8:
                raise self._messages.error(too_large(LARGEST_ARRAY_FILE, "a dense matrix"))
            firsts = fields.firsts[lines]
            labels += fields.texts(firsts).to_pylist() if self._labelled else []
            texts = fields.texts((firsts[:, None] + np.arange(self._labelled, self._width)).ravel())
            values = parse_numbers(texts, self._mark).reshape(-1, self._width - self._labelled)
            for row, column in np.argwhere(~np.isfinite(values))[:1].tolist():
                cause = weight_fault(texts[row * values.shape[1] + column].as_py())
                raise self._messages.error(cause, block.first_line + lines[row])
            parts.append(values)
        return labels, np.concatenate([np.empty((0, self._width - self._labelled)), *parts])

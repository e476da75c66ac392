"""The ids of a Matrix Market file are read from 0, as in the SciPy array of the matrix."""

import re
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Batch, Description, ReadOptions
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._files.formats.base import CountedFormat
from streamspec_connectors._files.formats.size_line import MISSING_BANNER
from streamspec_connectors._files.io.head import Head, Line

_BANNER = re.compile(
    rb"\s*%+\s*matrixmarket\s+matrix\s+(coordinate|array)"
    rb"\s+(real|double|(?:unsigned-)?integer|pattern)"
    rb"(?:\s+(general|symmetric|skew-symmetric|hermitian))?\s*"
)
_MOST_ARRAY_ENTRIES = 1 << 60


def open_matrix_market(head: Head, options: ReadOptions, messages: Messages) -> "MatrixMarket":
    if not head.banner:
        raise messages.error(MISSING_BANNER, head.lines[0].number)
    return MatrixMarket(head.banner, head.lines, options, messages)


class MatrixMarket(CountedFormat):
    description: Description

    def __init__(
        self, banner: Line, lines: Sequence[Line], options: ReadOptions, messages: Messages
    ) -> None:
        if options.columns:
            raise messages.error("a Matrix Market file has fixed columns; leave out --columns")
        self._array, self._pattern, symmetry = _read_banner(banner, messages)
        self._skew, self._triangle = symmetry == b"skew-symmetric", symmetry != b"general"
        if not lines:
            raise messages.error("the file is cut short before its size line; get a complete copy")
        size = lines[0]
        self._rows, self._cols, *promised = _read_size(size, self._array, messages)
        if self._triangle and self._rows != self._cols:
            cause = f"a {symmetry.decode()} matrix must be square; correct the banner or the size"
            raise messages.error(cause, size.number)
        entries = self._column_start(self._cols) if self._array else promised[0]
        if entries > _MOST_ARRAY_ENTRIES:
            raise messages.error("no file holds so many entries; correct the size", size.number)
        super().__init__(size.number, (self._rows, self._cols), entries, messages)
        self.updates_per_entry = 2 if self._skew else 1
        layout = "array" if self._array else "pattern" if self._pattern else "coordinate"
        self._decimal = options.decimal
        self._sides: set[int] = set()
        self.description = Description(
            graph=False,
            weighted=not self._pattern,
            shape=(self._rows, self._cols),
            mirrored=self._triangle and not self._skew,
            summary=f"Matrix Market ({layout}, {symmetry.decode()})",
        )

    def decode(self, text: bytes, line: int, offset: int) -> Decoded:
        if self._array:
            table = self.table(text, offset, ("value",))
            rows, cols = self._places(offset // self.updates_per_entry, len(table.lines))
            values = table.weights(0, self._decimal)
        else:
            table = self.table(text, offset, ("row", "column", "value")[: 3 - self._pattern])
            rows = table.indices(0, "row", self._rows) - np.uint64(1)
            cols = table.indices(1, "column", self._cols) - np.uint64(1)
            values = np.ones(len(rows)) if self._pattern else table.weights(2, self._decimal)
        if self._triangle and not table.faults and len(self._sides) < 2:
            self._note_sides(rows, cols)
        if not self._skew:
            return table.decoded(Batch(rows, cols, values), self.description)
        for at in table.lines[(rows == cols) & (values != 0)][:1].tolist():
            table.faults.setdefault(at, "a skew-symmetric matrix has only zeros on its diagonal")
        decoded = table.decoded(Batch(rows, cols, values), self.description)
        return replace(
            decoded, batch=_with_negated(decoded.batch), records=decoded.records.repeat(2)
        )

    def _note_sides(self, rows: NDArray[np.uint64], cols: NDArray[np.uint64]) -> None:
        self._sides |= {side for side, on in enumerate([rows > cols, rows < cols]) if on.any()}
        if len(self._sides) == 2:
            self._messages.warn(
                "there are entries on both sides of the diagonal, and each is mirrored; "
                "if the file lists both triangles, its banner must say 'general'"
            )

    def _column_start(self, column: Any) -> Any:
        """Return how many values an array stores before a column.

        In a triangle, each column is one shorter than the one before.
        """
        if not self._triangle:
            return column * self._rows
        return column * (self._rows - self._skew) - column * (column - 1) // 2

    def _places(self, first: int, count: int) -> tuple[NDArray[np.uint64], NDArray[np.uint64]]:
        """Return the rows and columns of `count` values of an array, from number `first` on."""
        left = max(bisect_right(range(self._cols), first, key=self._column_start) - 1, 0)
        starts = self._column_start(np.arange(left, max(min(left + count + 1, self._cols), 1)))
        numbers = np.arange(first, first + count)
        which = np.searchsorted(starts, numbers, side="right") - 1
        rows, cols = numbers - starts[which], left + which
        if self._triangle:
            rows += cols + self._skew
        return rows.astype(np.uint64), cols.astype(np.uint64)


def _read_banner(banner: Line, messages: Messages) -> tuple[bool, bool, bytes]:
    """Return whether the file is an array, whether it is a pattern, and its symmetry."""
    text = banner.text.lower().replace(b"skew_", b"skew-").replace(b"unsymmetric", b"general")
    if b"complex" in text:
        cause = "complex matrices are not supported; write A + iB as the real [[A, -B], [B, A]]"
    elif b"vector" in text:
        cause = "this is a vector; write it as a matrix with one column"
    elif not (match := _BANNER.fullmatch(text)):
        cause = (
            f"the banner {shown(banner.text)} must go on as in 'matrix coordinate real general', "
            "or with array, integer, pattern, symmetric or skew-symmetric"
        )
    elif match[2] == b"pattern" and (match[1] == b"array" or match[3] == b"skew-symmetric"):
        cause = "a pattern can be neither an array nor skew-symmetric; correct the banner"
    else:
        return match[1] == b"array", match[2] == b"pattern", match[3] or b"general"
    raise messages.error(cause, banner.number)


def _read_size(line: Line, array: bool, messages: Messages) -> list[int]:
    names = ("rows", "columns", "entries")[: 3 - array]
    words = line.text.partition(b"%")[0].split()
    if len(words) != len(names) or not all(re.fullmatch(rb"\+?\d{1,18}", word) for word in words):
        cause = f"the size line must be '{' '.join(names)}', not {shown(line.text)}"
        raise messages.error(cause, line.number)
    return list(map(int, words))


def _with_negated(batch: Batch) -> Batch:
    """Each entry, followed by its negative on the other side of the diagonal."""
    pairs = (batch.src, batch.dst), (batch.dst, batch.src), (batch.weight, -batch.weight)
    src, dst, weight = (np.column_stack(pair).ravel() for pair in pairs)
    return Batch(src, dst, weight)

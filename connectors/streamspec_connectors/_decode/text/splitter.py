"""Lines of text are split into fields in one compiled pass.

A CSV library cannot do this part: it knows neither runs of blanks nor comments between records,
it takes 007 and 0x10 for numbers, and it loses the line that a value came from.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import kernel
from streamspec_connectors._decode.arrow_arrays import (
    column_of,
    matches,
    replace_matches,
    replace_text,
    slices_of,
    take,
)
from streamspec_connectors._decode.text.number_lines import (
    NOT_PLAIN,
    NUMBER,
    NumberLines,
    read_number_lines,
)

BLANKS = ord(" ")
"""The separator that stands for any run of spaces and tabs."""
QUOTED_BREAK = b"\r"
"""Stands for a line break inside quotes. No line holds one otherwise."""

_TAB, _NEWLINE, _SPACE, _QUOTE, _HASH, _PERCENT, _ZERO, _NINE = b'\t\n "#%09'
_SHORT_TEXT = 1024
"""Up to so many bytes, a second kernel is not worth loading."""
_NUMBER_MARKS = tuple(b"+-.,:/eETZ")
OPEN_QUOTE, _AFTER_QUOTE, _CONTROL = 1, 2, 3
FLAWS = {
    OPEN_QUOTE: "a quote is not closed",
    _AFTER_QUOTE: 'text follows a closing quote; write a quote inside quotes as ""',
    _CONTROL: "the line holds a control character, so this may not be text",
}


@dataclass(frozen=True)
class Fields:
    """The fields of all lines, numbered in one sequence.

    Blank lines and comments have none.
    """

    text: bytes
    firsts: NDArray[np.int64]
    """Each line starts with the field of this number."""
    counts: NDArray[np.int64]
    """Each line has this many fields, not counting empty ones at its end."""
    flaws: NDArray[np.uint8]
    """Each line has 0 here, or a key of FLAWS."""
    numbers: NDArray[np.uint64]
    """Each field has its value here, or NOT_PLAIN."""
    find_bounds: Callable[[], NDArray[np.int64]]
    number_lines: NumberLines | None = None
    """Set if the lines proved to be equally many numbers and nothing else."""

    @cached_property
    def bounds(self) -> NDArray[np.int64]:
        """The start and the end of each field in `text`, in turn."""
        return self.find_bounds()

    def floats(
        self, columns: int | NDArray[np.int64], mark: str | None
    ) -> NDArray[np.float64] | None:
        """Return these columns of all lines, if splitting has read them with this decimal mark."""
        known = self.number_lines if mark in (None, ".") else None
        return known.floats(columns) if known else None

    @cached_property
    def may_be_padded(self) -> bool:
        """The splitter trims each field, but neither inside quotes nor of no-break spaces."""
        return b'"' in self.text or b"\xa0" in self.text

    def texts(self, which: NDArray[np.int64]) -> Any:
        """Return the given fields as an Arrow array of bytes, without their quotes."""
        texts = take(slices_of(self.text, self.bounds), 2 * which)  # Every other slice is a gap.
        if b'"' in self.text:
            texts = replace_text(texts, b'""', b'"')
            if QUOTED_BREAK in self.text:
                texts = replace_text(texts, QUOTED_BREAK, b"\n")
        return texts

    def rows(self) -> list[list[bytes]]:
        """Return the fields of each line without their quotes.

        It is slow, and meant for a sample.
        """
        starts, ends = self.bounds[:-1].reshape(-1, 2).T.tolist()
        cells = list(map(self.text.__getitem__, map(slice, starts, ends)))
        if b'"' in self.text:
            cells = [cell.replace(b'""', b'"').replace(QUOTED_BREAK, b"\n") for cell in cells]
        firsts, lasts = self.firsts.tolist(), (self.firsts + self.counts).tolist()
        return list(map(cells.__getitem__, map(slice, firsts, lasts)))


def split_fields(
    text: bytes, separator: int | NDArray[np.uint8], *, width: int = 0, last: int = 0
) -> Fields:
    """Split lines that each end in "\\n", at one separator for all or at one for each.

    Empty fields at the end of a line count only up to `width`. If `last` is given, it is the index
    of the table's last column, and a # inside a field is text unless it follows a number there.
    """
    may_be_numbers = isinstance(separator, int) and len(text) > _SHORT_TEXT
    fields = split_numbers(text, int(separator)) if may_be_numbers else None
    return fields or split_text(text, separator, width, last)


def split_numbers(text: bytes, separator: int) -> Fields | None:
    """Do as `split_text`, several times as fast, or return None unless all fields are numbers."""
    first = text[: text.find(b"\n")]
    mark = b"\t" if separator == BLANKS and b"\t" in first else bytes([separator])
    if not (found := read_number_lines(text, NUMBER + (mark + NUMBER) * first.count(mark))):
        return None
    lines, width = found.integers.shape
    return Fields(
        text,
        firsts=np.arange(0, lines * width, width, dtype=np.int64),
        counts=np.broadcast_to(np.int64(width), lines),
        flaws=np.zeros(lines, np.uint8),
        numbers=found.integers.ravel(),
        find_bounds=lambda: split_text(text, separator).bounds,
        number_lines=found,
    )


def split_text(
    text: bytes, separator: int | NDArray[np.uint8], width: int = 0, last: int = 0
) -> Fields:
    characters = np.frombuffer(text, np.uint8)
    lines = np.count_nonzero(characters == _NEWLINE)
    separators = np.full(lines, separator, np.uint8)
    firsts, flaws = np.empty(lines + 1, np.int64), np.zeros(lines, np.uint8)
    firsts[0] = 0
    # Room for the worst case costs nothing, since pages that stay untouched are not resident.
    bounds, numbers = np.empty(2 * len(text) + 1, np.int64), np.empty(len(text), np.uint64)
    _split(characters, separators, width, last, firsts, flaws, bounds, numbers)
    total = firsts[-1]
    bounds[2 * total] = len(text)
    counts = firsts[1:] - firsts[:-1]
    return Fields(
        text, firsts[:-1], counts, flaws, numbers[:total], lambda: bounds[: 2 * total + 1]
    )


@kernel
def _split(
    text: NDArray[np.uint8],
    separators: NDArray[np.uint8],
    width: int,
    last: int,
    firsts: NDArray[np.int64],
    flaws: NDArray[np.uint8],
    bounds: NDArray[np.int64],
    numbers: NDArray[np.uint64],
) -> None:
    # Every loop stops at a newline, so none can run past the text. Unsigned positions spare
    # Numba's test for a negative index at each byte.
    one = np.uint64(1)
    at = np.uint64(0)

    def is_number(start: np.uint64, end: np.uint64) -> bool:
        """Say whether a field is empty, or has only digits and the marks of numbers and dates."""
        digits = 0
        for place in range(start, end):
            if _ZERO <= text[place] <= _NINE:
                digits += 1
            elif text[place] not in _NUMBER_MARKS:
                return False
        return digits > 0 or bool(start == end)

    for line in range(len(separators)):
        separator = separators[line]
        second_separator = np.uint8(_TAB) if separator == BLANKS else separator
        first = field = filled = firsts[line]
        while True:
            while text[at] == _SPACE or (text[at] == _TAB and separator != _TAB):
                at += one
            byte = text[at]
            may_comment = field == first or (separator == BLANKS and field > first + 1)
            if byte == _NEWLINE:
                if separator == BLANKS or not first < field < first + width:
                    break
            elif may_comment and byte in (_HASH, _PERCENT):
                break

            number = NOT_PLAIN
            if byte == _QUOTE:
                start = at = at + one
                while text[at] != _NEWLINE and (text[at] != _QUOTE or text[at + one] == _QUOTE):
                    at += one + np.uint64(text[at] == _QUOTE)
                end = at
                if text[at] == _NEWLINE:
                    flaws[line] = OPEN_QUOTE
                    break
                at += one
                while text[at] == _SPACE and separator != BLANKS:
                    at += one
                byte = text[at]
                ended = byte in (separator, second_separator, np.uint8(_NEWLINE))
                if not ended and not (byte == _HASH and at > end + one):
                    flaws[line] = _AFTER_QUOTE
            else:
                start, value = at, np.uint64(0)
                while _ZERO <= byte <= _NINE:
                    value = value * np.uint64(10) + np.uint64(byte - _ZERO)
                    at += one
                    byte = text[at]
                digits_end = at
                while byte > _HASH and byte != separator:  # Most bytes need no other test.
                    at += one
                    byte = text[at]
                end = at
                while byte != separator and byte != second_separator and byte != _NEWLINE:
                    if byte == _HASH and field > first and text[at - one] <= _SPACE:
                        column = field - first
                        if last and separator != BLANKS:
                            if is_number(start, end) and column >= last + (start == end):
                                break
                        elif text[at + one] <= _SPACE or start < end == digits_end:
                            break
                    at += one
                    if byte > _SPACE:
                        end = at
                    elif byte != _SPACE and byte != _TAB:
                        flaws[line] = _CONTROL
                    byte = text[at]
                short = start < end == digits_end and end - start < np.uint64(20)
                if short and (text[start] != _ZERO or end - start == one):
                    number = value

            bounds[2 * field], bounds[2 * field + 1], numbers[field] = start, end, number
            field += 1
            if end > start:
                filled = field
            if byte != separator and byte != second_separator:
                break
            at += one

        while text[at] != _NEWLINE:
            at += one
        at += one
        if first < filled < field:
            filled = max(filled, min(field, first + width))
        firsts[line + 1] = filled


# The first rule that matches decides. Where none does, blanks part the fields.
_RULES = (
    (" ", r"^[-+.\deE\s]*$"),  # Numbers hold no blanks, so spaces and tabs may mix.
    (" ", r"^\s*-?\d+ +-?\d+\s"),  # The comma in "1 2 0,5" parts nothing,
    (" ", r"^\s*[^\s,;]+ +[^\s,;]+ +-?\d+,\d+\s*$"),  # nor does that in "a b 0,5",
    (" ", r"^\s*\S+ \S+ \{"),  # and nor does one in the attributes that NetworkX writes.
    ("\t", r"[^,;|\s] *\t\s*[^,;|\s]"),
    (";", r"^[^,]*;"),
    (",", r","),
    ("|", r"^\s*[^\s|]+\s*\|\s*[^\s|]+\s*(\||$)"),  # But "gi|12 gi|34" is two names.
)


def find_separators(lines: Sequence[bytes]) -> NDArray[np.uint8]:
    """Return the separator of each line, judged by that line alone."""
    separators = np.full(len(lines), BLANKS, np.uint8)
    text = b"".join(lines)
    if not any(mark in text for mark in b"\t;,|"):
        return separators
    column = column_of(lines)
    if b'"' in text:
        column = replace_matches(column, r'"[^"]*"', "q")
    if b"#" in text or b"%" in text:
        column = replace_matches(column, r"^(\s*[^\s,;|]+[\s,;|]+[^\s#%].*?)\s[#%]\s.*", r"\1")
    for separator, pattern in reversed(_RULES):
        if ord(separator) in text or b"\t" in text:
            separators[matches(column, pattern)] = ord(separator)
    return separators

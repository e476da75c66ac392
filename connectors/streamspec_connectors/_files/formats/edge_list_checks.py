"""This module finds lines of an edge list that are valid, but more often a mistake than meant."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from streamspec_connectors._decode.arrow_arrays import matches
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.numbers import PLAIN_NUMBER
from streamspec_connectors._decode.role_warnings import doubt_about_positions
from streamspec_connectors._decode.sampling import Row
from streamspec_connectors._decode.text.number_lines import NOT_PLAIN
from streamspec_connectors._decode.text.splitter import BLANKS
from streamspec_connectors._decode.text.table import TextTable
from streamspec_connectors._decode.value_warnings import is_marker
from streamspec_connectors._files.formats.dialect import Dialect
from streamspec_connectors._files.io.head import Line

Finding = tuple[int, str] | None
"""This is the index of a line, and what is odd about it."""

Lines = NDArray[np.int64]
"""These are the indices of the lines that gave updates."""

_TWO_NUMBERS = re.compile(rb"-?\d+[ \t,;]+-?[\d.]+")


class LineChecks:
    """This warns of the first suspect line of each kind, however often the file is read."""

    def __init__(
        self,
        ends: Sequence[Sequence[int]],
        sample: Sequence[Row],
        dialect: Dialect,
        messages: Messages,
        *,
        directives: bool,
    ) -> None:
        """`ends` are the columns of each id. With `directives`, Zeek's `#close` is expected."""
        self._messages, separator, self._last = messages, dialect.separator, dialect.last
        # Any comment has spaces, so of the blanks only a tab hints at a record.
        self._separator = b"\t" if separator == BLANKS else bytes([separator])
        self._checks: list[Callable[[TextTable, Lines], Finding]] = [
            _legacy_encoding,
            _loose_accents,
            *([] if directives else [self._record_as_comment]),
        ]
        if self._last and separator != BLANKS and self._last in chain(*ends):
            self._checks.append(self._remark_in_id)
        whole = [columns[0] for columns in ends if len(columns) == 1]
        if joined := next(filter(_TWO_NUMBERS.fullmatch, _cells(sample, whole)), None):
            messages.warn(f"taking {shown(joined)} for one id; if it is two, use one separator")
        # Each part of a joined id is judged alone, since a host may be joined to its port.
        groups = [whole, *([at] for columns in ends if len(columns) > 1 for at in columns)]
        self._numbered = [at for own in groups if _are_numbers(_cells(sample, own)) for at in own]
        if self._numbered:
            self._checks.append(self._name_among_numbers)

    def check(self, table: TextTable, lines: Lines, first_line: int) -> None:
        for check in self._checks:
            if finding := check(table, lines):
                self._checks = [other for other in self._checks if other is not check]
                self._messages.warn(finding[1], first_line + finding[0])

    def _name_among_numbers(self, table: TextTable, lines: Lines) -> Finding:
        """Find an id such as "7.0" or "Total" among numbered nodes. "NA" has its own warning."""
        if not table.has_names:
            return None
        fields, names = table.fields, list[tuple[int, bytes]]()
        for column in self._numbered:
            own = lines[fields.numbers[fields.firsts[lines] + column] == NOT_PLAIN]
            texts = fields.texts(fields.firsts[own] + column)
            odd = np.flatnonzero(~matches(texts, r"^(0|-?[1-9]\d*)?$") & ~is_marker(texts))
            names += [(int(own[at]), texts[at].as_py()) for at in odd[:1].tolist()]
        if not names:
            return None
        line, name = min(names)
        return line, f"the id {shown(name)} is not a plain integer, so it names a node of its own"

    def _remark_in_id(self, table: TextTable, lines: Lines) -> Finding:
        """Find a last field such as "b # first", unless quotes show that all of it is meant."""
        fields = table.fields
        if not table.has_names or b"#" not in fields.text:
            return None
        places = fields.firsts[lines] + self._last
        bare = np.frombuffer(fields.text, np.uint8)[fields.bounds[2 * places] - 1] != ord('"')
        texts = fields.texts(places)
        if not len(found := np.flatnonzero(bare & matches(texts, r"\s#(\s|$)"))):
            return None
        name = shown(texts[int(found[0])].as_py())
        cure = "put a comment on a line of its own, or such an id in quotes"
        return int(lines[found[0]]), f"taking all of {name} for an id; {cure}"

    def _record_as_comment(self, table: TextTable, lines: Lines) -> Finding:
        """Find a record that starts with a hashtag, or with a spreadsheet's #N/A."""
        text = table.fields.text
        if len(table) == len(table.fields.counts):
            return None
        pattern = rb"(?m)^[#%%][^\s\d#%%]\S*?(%b\S| #\w).*" % re.escape(self._separator)
        if not (match := re.search(pattern, text)):
            return None
        cause = f"taking {shown(match[0])} for a comment; put ids that start with # or % in quotes"
        return text.count(b"\n", 0, match.start()), cause


def _cells(rows: Sequence[Row], columns: Sequence[int]) -> list[bytes]:
    return [row[at] for row in rows for at in columns if at < len(row) and row[at]]


def _are_numbers(ids: Sequence[bytes]) -> bool:
    """More than half must be, so that named users of numbered items are not odd."""
    return sum(bool(PLAIN_NUMBER.fullmatch(text)) for text in ids) > 0.6 * len(ids)


def _loose_accents(table: TextTable, lines: Lines) -> Finding:
    """Find accents stored as characters of their own, which make look-alike names differ."""
    text = table.fields.text
    if not table.has_names or text.isascii():
        return None
    if unicodedata.is_normalized("NFC", whole := text.decode(errors="replace")):
        return None
    for line, each in enumerate(whole.split("\n")[:-1]):
        if table.fields.counts[line] and not unicodedata.is_normalized("NFC", each):
            return line, "an accent is a character of its own, so names that look alike may differ"
    return None


def _legacy_encoding(table: TextTable, lines: Lines) -> Finding:
    text = table.fields.text
    if not table.has_names or text.isascii():
        return None
    try:
        text.decode()
    except UnicodeDecodeError as error:
        line = text.count(b"\n", 0, error.start)
        if table.fields.counts[line]:
            return line, "the text is not UTF-8, so names go by their bytes; see --encoding"
    return None


_LINK = re.compile(rb"[-=<>:]+")
_WORD = re.compile(rb"(?i)(?!(nan|inf|infinity|na|null|none)$)[a-z_]{2,}")
_FEWEST_IDS = 8


def check_positions(
    top: Line, rows: Sequence[Row], messages: Messages, *, commas: bool, whole: bool
) -> None:
    """Refuses what can hardly be meant, and warns of what could be."""
    first, columns = rows[0], list(zip(*rows, strict=False))
    numbers = [b"%d" % number for number in range(len(rows) + len(first))]
    if len(columns) < 2:
        return
    if len(columns) > 2 and len(set(columns[1])) == 1 and _LINK.fullmatch(first[1]):
        raise messages.error(
            f"{shown(first[1])} stands between the nodes; skip it with --columns src,_,dst",
            top.number,
        )
    if all(_in_brackets(row) for row in rows):
        cause = "each edge stands in brackets, which would be part of its ids; delete them"
        raise messages.error(cause, top.number)
    if len(columns) > 2 and len(rows) > 1 and all(map(_WORD.fullmatch, columns[2])):
        cause = "the third column holds words, not weights; skip it, as in --columns src,dst,_"
        raise messages.error(cause, top.number)
    if commas and list(first) == [b"", *numbers[: len(first) - 1]]:
        cause = "these are the column numbers that pandas writes; name the columns src and dst"
        raise messages.error(cause, top.number)
    if len(columns) == 2:
        return
    doubt = None
    if commas and list(first) == numbers[: len(first)]:
        doubt = f"taking {shown(top.text)} for an edge; if it numbers the columns, delete it"
    elif whole and _could_be_a_matrix(rows, columns):
        doubt = "taking each line for an edge; if this is a dense matrix, pass --input-format dense"
    elif _numbers_the_rows(columns, commas=commas):
        doubt = "taking the first column for src; if it numbers the rows, pass --columns _,src,dst"
    if doubt := doubt or doubt_about_positions(columns):
        messages.warn(doubt, top.number)


def _could_be_a_matrix(rows: Sequence[Row], columns: Sequence[Row]) -> bool:
    """Look for a square of numbers that is symmetric, or has fractions, zeros or signs as ids."""
    cells = list(chain(*rows))
    if (
        len(cells) != len(rows) ** 2
        or len(rows) != len(columns)
        or not all(map(PLAIN_NUMBER.fullmatch, cells))
    ):
        return False
    values = np.array(list(map(float, cells))).reshape(len(rows), -1)
    like_ids = all(map(bytes.isdigit, chain(*columns[:2]))) and (values[:, 2] != 0).all()
    return bool((values == values.T).all() or not like_ids)


def _numbers_the_rows(columns: Sequence[Row], *, commas: bool) -> bool:
    """pandas counts the rows of a CSV from 0. Elsewhere the next two columns must share ids."""
    counts = [b"%d" % number for number in range(len(columns[0]) + 1)]
    if list(columns[0]) not in (counts[:-1], counts[1:]) or not _could_be_ids(columns[2]):
        return False
    shared = set(columns[1]) & set(columns[2])
    return (commas and columns[0][0] == b"0") or 2 * len(shared) > len(set(columns[2]))


def _could_be_ids(column: Sequence[bytes]) -> bool:
    return all(map(bytes.isdigit, column)) and len(set(column)) >= _FEWEST_IDS


def _in_brackets(row: Row) -> bool:
    opens = row[0].startswith(b"(") and b")" not in row[0]
    return opens and row[-1].endswith(b")")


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

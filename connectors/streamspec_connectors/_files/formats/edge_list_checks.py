"""Some lines of an edge list are valid, but more often a mistake than meant."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from streamspec_connectors._decode.arrow_arrays import matches
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.numbers import PLAIN_NUMBER
from streamspec_connectors._decode.sampling import Row
from streamspec_connectors._decode.text.number_lines import NOT_PLAIN
from streamspec_connectors._decode.text.splitter import BLANKS
from streamspec_connectors._decode.text.table import TextTable
from streamspec_connectors._decode.value_warnings import is_marker
from streamspec_connectors._files.formats.dialect import Dialect

Finding = tuple[int, str] | None
"""The index of a line, and what is odd about it."""

Lines = NDArray[np.int64]
"""The indices of the lines that gave updates."""

_TWO_NUMBERS = re.compile(rb"-?\d+[ \t,;]+-?[\d.]+")


class LineChecks:
    """Warns of the first suspect line of each kind, however often the file is read."""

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

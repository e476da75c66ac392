"""Lines of an edge list that are valid, but more often an accident than meant."""

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from streamspec_connectors._formats.arrow_arrays import matches
from streamspec_connectors._formats.fields import BLANKS, NOT_PLAIN
from streamspec_connectors._formats.messages import Messages
from streamspec_connectors._formats.numbers import PLAIN_NUMBER
from streamspec_connectors._formats.sampled_spelling import Row
from streamspec_connectors._formats.shown import shown
from streamspec_connectors._formats.text_table import TextTable

Finding = tuple[int, str] | None
"""The index of a line, and what is odd about it."""

_TWO_NUMBERS = re.compile(rb"-?\d+[ \t,;]+-?[\d.]+")


class Oddities:
    """Warns of the first oddity of each kind, however often the file is read."""

    def __init__(
        self, id_columns: tuple[int, int], sample: Sequence[Row], separator: int, messages: Messages
    ) -> None:
        self._id_columns, self._messages = id_columns, messages
        # Any comment has spaces, so of the blanks only a tab hints at a record.
        self._separator = b"\t" if separator == BLANKS else bytes([separator])
        self._checks: list[Callable[[TextTable], Finding]] = [
            _legacy_encoding,
            _loose_accents,
            self._record_as_comment,
        ]
        ids = [row[at] for row in sample for at in id_columns if at < len(row)]
        if joined := next(filter(_TWO_NUMBERS.fullmatch, ids), None):
            messages.warn(f"taking {shown(joined)} for one id; if it is two, use one separator")
        # More than half, so that named users of numbered items are not odd.
        if sum(bool(PLAIN_NUMBER.fullmatch(text)) for text in ids) > 0.6 * len(ids):
            self._checks.append(self._name_among_numbers)

    def look_at(self, table: TextTable, first_line: int) -> None:
        for check in self._checks:
            if finding := check(table):
                self._checks = [other for other in self._checks if other is not check]
                self._messages.warn(finding[1], first_line + finding[0])

    def _name_among_numbers(self, table: TextTable) -> Finding:
        """Such as "7.0", "NA" or "Total"."""
        if not table.has_names:
            return None
        names: list[tuple[int, bytes]] = []
        for column in self._id_columns:
            plain = table.fields.numbers[table.fields.firsts[table.lines] + column]
            rows = np.flatnonzero(plain == NOT_PLAIN)
            rows = rows[~matches(table.texts(column, rows), r"^(0|-?[1-9]\d*)$")][:1]
            names += zip(table.lines[rows], table.texts(column, rows).to_pylist(), strict=True)
        if not names:
            return None
        line, name = min(names)
        return line, f"the id {shown(name)} is not a plain integer, so it names a node of its own"

    def _record_as_comment(self, table: TextTable) -> Finding:
        """Such as a hashtag, or a spreadsheet's #N/A, in the first column."""
        text = table.fields.text
        if len(table.lines) == len(table.fields.counts):
            return None
        pattern = rb"(?m)^[#%%][^\s\d#%%]\S*?%b\S.*" % re.escape(self._separator)
        if not (match := re.search(pattern, text)):
            return None
        cause = f"taking {shown(match[0])} for a comment; put ids that start with # or % in quotes"
        return text.count(b"\n", 0, match.start()), cause


def _loose_accents(table: TextTable) -> Finding:
    """As macOS stores them. Such a name looks like its composed form, but is another node."""
    text = table.fields.text
    if not table.has_names or text.isascii():
        return None
    if unicodedata.is_normalized("NFC", whole := text.decode(errors="replace")):
        return None
    for line, each in enumerate(whole.split("\n")[:-1]):
        if table.fields.counts[line] and not unicodedata.is_normalized("NFC", each):
            return line, "an accent is a character of its own, so names that look alike may differ"
    return None


def _legacy_encoding(table: TextTable) -> Finding:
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

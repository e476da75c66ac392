"""A dialect says how the lines of one edge list are parted into fields."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from streamspec.contracts import ReadOptions
from streamspec_connectors._decode.limits import LONGEST_QUOTED_BREAK
from streamspec_connectors._decode.text.splitter import (
    BLANKS,
    OPEN_QUOTE,
    QUOTED_BREAK,
    Fields,
    find_separators,
    split_fields,
)
from streamspec_connectors._files.formats.base import UnfinishedRecord
from streamspec_connectors._files.io.head import HASHTAG

_NAMES = {BLANKS: "edge list", ord("\t"): "TSV", ord(","): "CSV"}
_NUMBERS = re.compile(rb"\s*-?\d+[ \t,;|]+-?\d[-+.\deE \t,;|]*")
_MIXED = re.compile(
    rb"\s*+-?\d++([,;] ?-?\d++([ \t]++[-+.\deE]++)++|[ \t]++-?\d++[,;] ?[-+.\deE]++)\s*"
)
_DOUBLE_COLONS = re.compile(rb"[^\s:,;|]++(::[^\s:,;|]++)++\s*")
_TO_BLANKS = bytes.maketrans(b",;", b"  ")
_DATE_AND_CLOCK = re.compile(rb"\s\d+[-/.]\d+[-/.]\d+ \d\d?:\d\d")
_BEFORE_CLOCK = re.compile(rb"(?<=\d) (?=\d\d?:\d\d)")


@dataclass(frozen=True)
class Dialect:
    separator: int
    mixed: bool = False
    """Commas and semicolons part numbers as blanks do, as in "1,2 0.5"."""
    bare_clocks: bool = False
    """A date and its time of day stand between blanks without quotes."""
    quoted_breaks: bool = True
    double_colons: bool = False
    """Fields are parted by "::", as MovieLens writes them."""
    hashtags: int = 0
    """If ids start with #, a line that does is an edge if it has from `width` to so many fields."""
    width: int = 0
    last: int = 0
    """This and `width` are passed to `split_fields`."""

    @staticmethod
    def of(lines: Sequence[bytes], options: ReadOptions) -> "Dialect":
        if options.rules > 1 and _DOUBLE_COLONS.fullmatch(lines[0]):
            return Dialect(ord("\t"), double_colons=True)
        if all(map(_MIXED.fullmatch, lines)):
            return Dialect(BLANKS, mixed=True)
        separator = int(find_separators(lines[:1])[0])
        if separator == ord("\t") and _is_aligned_by_tabs(lines, len(options.columns or ())):
            separator = BLANKS
        bare = separator == BLANKS and any(map(_DATE_AND_CLOCK.search, lines))
        return Dialect(separator, bare_clocks=bare)

    @property
    def name(self) -> str:
        if self.double_colons:
            return "CSV with '::'"
        return _NAMES.get(self.separator, f"CSV with {chr(self.separator)!r}")

    def split(self, text: bytes, *, more_follows: bool = True) -> Fields:
        """Raise UnfinishedRecord if the text ends inside quotes that more text could close."""
        if self.mixed:
            text = text.translate(_TO_BLANKS)
        if self.bare_clocks:
            text = _BEFORE_CLOCK.sub(b"T", text)
        if self.double_colons:
            text = text.replace(b"::", b"\t")
        if self.hashtags:
            text = self.hashtag_edge.sub(rb'"\g<0>"', text)
        split = partial(split_fields, separator=self.separator, width=self.width, last=self.last)
        fields = split(text)
        if self._joins_lines and b'"' in text and (fields.flaws == OPEN_QUOTE).any():
            text, unfinished = join_quoted_breaks(text, self.separator)
            if unfinished is not None and more_follows:
                raise UnfinishedRecord(unfinished)
            fields = split(text)
        return fields

    def records(self, text: bytes) -> list[bytes]:
        if not self._joins_lines or b'"' not in text:
            return text.split(b"\n")
        joined = join_quoted_breaks(text, self.separator)[0]
        return [line.replace(QUOTED_BREAK, b"\n") for line in joined.split(b"\n")]

    @cached_property
    def hashtag_edge(self) -> re.Pattern[bytes]:
        """Matches the first id of a line that starts with # and is as wide as the table."""
        if self.separator == BLANKS:
            marks, end = rb" \t", rb"(?:[ \t]++#\s.*|[ \t]*+)$"
            field = rb'[ \t]++(?:"[^"\n]*+"|\S)++'
        else:
            marks = re.escape(bytes([self.separator]))
            field, end = rb'%b(?:"[^"\n]*+"|[^\n%b])*+' % (marks, marks), rb"[ %b]*+$" % marks
        fewest = min(self.width or self.hashtags, self.hashtags)
        rest = rb"(?:%b){%d,%d}%b" % (field, fewest - 1, self.hashtags - 1, end)
        return re.compile(rb'(?m)^%b[^"\n%b]*+(?=%b)' % (HASHTAG, marks, rest))

    @property
    def _joins_lines(self) -> bool:
        return self.quoted_breaks and self.separator != BLANKS

    def split_strays(self, fields: Fields) -> Fields:
        """Lines that lack the separator get their own, if they are numbers and so no remark."""
        lines = fields.text.split(b"\n")[:-1]
        strays = np.flatnonzero(fields.counts == 1).tolist()
        strays = [at for at in strays if _NUMBERS.fullmatch(lines[at])]
        separators = np.full(len(lines), self.separator, np.uint8)
        separators[strays] = find_separators([lines[at] for at in strays])
        return split_fields(fields.text, separators, width=self.width, last=self.last)


def _is_aligned_by_tabs(lines: Sequence[bytes], fewest: int) -> bool:
    """Say whether runs of tabs and spaces line the columns up, rather than hold empty cells."""
    widths = {len(line.split()) for line in lines}
    cells = len(list(filter(bytes.strip, lines[0].split(b"\t"))))
    return widths == {cells} and cells >= fewest and any(b"\t\t" in line.strip() for line in lines)


def join_quoted_breaks(text: bytes, separator: int) -> tuple[bytes, int | None]:
    """Each record on its first line, and blank lines for its others so that the numbers hold.

    Also the index of the line on which a record starts that more text could still finish.
    """
    mark = re.escape(bytes([separator]))
    # Lines without an open quote are passed over in one match, not one by one.
    closed = rb'(?: *+"(?:[^"\n]|"")*+"| *+(?!"))[^\n%b]*+' % mark
    spanning = rb'(?: *+"(?:[^"]|"")*+" *+| *+(?!")[^\n%b]*+)' % mark
    lines = re.compile(rb"(?:[ \t]*+[#%%].*+\n|%b(?:%b%b)*+\n)*+" % (closed, mark, closed))
    record = re.compile(rb"%b(?:%b%b)*+(?:#.*+)?\n" % (spanning, mark, spanning))
    still_open = re.compile(rb'(?:%b%b)*+ *+"(?:[^"]|"")*+' % (spanning, mark))
    parts, at, unfinished = [], 0, None
    while (plain := lines.match(text, at)) and plain.end() < len(text):
        parts.append(plain[0])
        at = plain.end()
        if match := record.match(text, at, at + LONGEST_QUOTED_BREAK):
            parts += match[0][:-1].replace(b"\n", QUOTED_BREAK), b"\n" * match[0].count(b"\n")
            at = match.end()
            continue
        may_end = unfinished is None and len(text) - at < LONGEST_QUOTED_BREAK
        if may_end and still_open.fullmatch(text, at):
            unfinished = text.count(b"\n", 0, at)
        parts.append(text[at : (at := text.index(b"\n", at) + 1)])
    return b"".join([*parts, text[at:]]), unfinished

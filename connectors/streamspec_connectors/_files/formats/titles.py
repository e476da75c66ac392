"""A table may stand below titles, and below a line that declares its separator."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from streamspec.contracts import ReadOptions
from streamspec_connectors._decode.limits import MOST_COLUMNS
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.numbers import PLAIN_NUMBER, WRITTEN_NUMBER
from streamspec_connectors._decode.sampling import Row
from streamspec_connectors._decode.text.splitter import find_separators, split_fields
from streamspec_connectors._files.formats.header import (
    has_open_end,
    is_surely_a_header,
    names_both_ends,
)
from streamspec_connectors._files.io.head import Line

_MOST_TITLES = 32


def declared_separator(line: Line) -> int | None:
    """Return the separator that Excel declares in a line such as "sep=;"."""
    match = re.fullmatch(rb'"?sep=([\t ,;|:^~])"?[,; ]*', line.text, re.IGNORECASE)
    return match[1][0] if match else None


def below_titles(lines: Sequence[Line], options: ReadOptions, messages: Messages) -> Sequence[Line]:
    """Return the lines from the header or the first update on. A warning names those above."""
    texts = [line.text for line in lines]
    fields = split_fields(b"\n".join([*texts, b""]), find_separators(texts))
    if (most := fields.counts.max()) > MOST_COLUMNS:
        cause = f"the line has {most} fields, above the limit of {MOST_COLUMNS}"
        raise messages.error(
            f"{cause}; write one update a line", lines[int(fields.counts.argmax())].number
        )
    count = _count_titles(fields.rows(), options)
    warn_of_titles(lines[:count], messages)
    return lines[count:]


def warn_of_titles(titles: Sequence[Line], messages: Messages) -> None:
    if titles:
        more = f" and the {len(titles) - 1} below it" * (len(titles) > 1)
        cure = "if it is an update, give it the fields of the others"
        messages.warn(
            f"skipping {shown(titles[0].text)}{more} as a title; {cure}", titles[0].number
        )


@dataclass(frozen=True)
class NumberTable:
    """The first lines of a matrix or of dense rows, parted from the titles above them."""

    titles: Sequence[Line]
    lines: Sequence[Line]
    separator: int | None
    """Set only if a line declares it."""

    @staticmethod
    def of(lines: Sequence[Line]) -> "NumberTable":
        """A title holds no number, and is too short even for a header without a corner."""
        declared = declared_separator(lines[0]) if len(lines) > 1 else None
        lines = lines[declared is not None :]
        texts = [line.text for line in lines]
        separator = declared or int(find_separators(texts[-1:])[0])
        rows = split_fields(b"\n".join([*texts, b""]), separator).rows()
        width = sorted(map(len, rows))[len(rows) // 2]
        titles = takewhile(
            lambda row: len(row) < width - 1 and not any(map(WRITTEN_NUMBER.fullmatch, row)), rows
        )
        count = len(list(titles))
        return NumberTable(lines[:count], lines[count:], declared)


def _count_titles(rows: Sequence[Row], options: ReadOptions) -> int:
    """A line is a title only if it could not be an update of the table below it."""
    for at, row in enumerate(rows[:_MOST_TITLES]):
        wider_below = at == 0 and options.rules > 1 and has_open_end(row)
        is_header = (wider_below or is_surely_a_header(row, options)) and not any(
            map(PLAIN_NUMBER.fullmatch, row)
        )
        if is_header and not _is_above_header(row, rows[at + 1 : at + 8]):
            like_updates = at > 1 and all(len(a) == len(row) and all(a) for a in rows[:at])
            return 0 if like_updates and len(row) > 2 else at
        if _is_numbered(row):
            if at == 0 or not all(map(_is_numbered, rows[at : at + 8])):
                return 0
            if any(len(above) == 1 and PLAIN_NUMBER.fullmatch(above[0]) for above in rows[:at]):
                return 0
            # Lines of the table's width are left for the judgement of headers.
            while (
                at and len(rows[at - 1]) >= len(row) and (len(rows[at - 1]) == len(row) or at == 1)
            ):
                at -= 1
            return at
    return 0


def _is_above_header(row: Row, below: Sequence[Row]) -> bool:
    """A title too may say "from" and "to"."""
    for other in below:
        if _is_numbered(other):
            break
        if other != row and names_both_ends(other):
            return True
    return False


def _is_numbered(row: Row) -> bool:
    return len(row) > 1 and all(map(PLAIN_NUMBER.fullmatch, row[:2]))

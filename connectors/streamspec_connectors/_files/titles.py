"""What people and spreadsheets put above a table."""

import re
from collections.abc import Sequence

from streamspec_connectors._files.head import Line
from streamspec_connectors._files.header import names_both_ends
from streamspec_connectors._formats.fields import split_fields
from streamspec_connectors._formats.limits import MOST_COLUMNS
from streamspec_connectors._formats.messages import Messages
from streamspec_connectors._formats.numbers import PLAIN_NUMBER
from streamspec_connectors._formats.sampled_spelling import Row
from streamspec_connectors._formats.separators import find_separators
from streamspec_connectors._formats.shown import shown

_MOST_TITLES = 32


def declared_separator(line: Line) -> int | None:
    """Excel's "sep=;"."""
    match = re.fullmatch(rb'"?sep=([\t ,;|:^~])"?[,; ]*', line.text, re.IGNORECASE)
    return match[1][0] if match else None


def below_titles(lines: Sequence[Line], messages: Messages) -> Sequence[Line]:
    """The lines from the header or the first update on. A warning names those above."""
    texts = [line.text for line in lines]
    fields = split_fields(b"\n".join([*texts, b""]), find_separators(texts))
    if (most := fields.counts.max()) > MOST_COLUMNS:
        cause = f"the line has {most} fields, above the limit of {MOST_COLUMNS}"
        raise messages.error(
            f"{cause}; write one update a line", lines[int(fields.counts.argmax())].number
        )
    if count := _count_titles(fields.rows()):
        more = f" and the {count - 1} below it" * (count > 1)
        cure = "if it is an update, give it the fields of the others"
        messages.warn(f"skipping {shown(texts[0])}{more} as a title; {cure}", lines[0].number)
    return lines[count:]


def _count_titles(rows: Sequence[Row]) -> int:
    """A line is a title only if it could not be an update of the table below it."""
    for at, row in enumerate(rows[:_MOST_TITLES]):
        is_header = names_both_ends(row) and not any(map(PLAIN_NUMBER.fullmatch, row))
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

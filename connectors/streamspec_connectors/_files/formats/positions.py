"""Columns without names get their roles by position, unless their values speak against it."""

import re
from collections.abc import Sequence
from itertools import chain

import numpy as np

from streamspec_connectors._decode.column_names import ROLES, unnamed_times
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.numbers import PLAIN_NUMBER
from streamspec_connectors._decode.role_warnings import doubt_about_positions
from streamspec_connectors._decode.sampling import Row
from streamspec_connectors._decode.times import unix_unit
from streamspec_connectors._files.io.head import Line

_LINK = re.compile(rb"[-=<>:]+")
_WORD = re.compile(rb"(?i)(?!(nan|inf|infinity|na|null|none)$)[a-z_]{2,}")
_FEWEST_IDS = 8


def roles_by_position(
    line: Line, width: int, rows: Sequence[Row], messages: Messages
) -> tuple[str, ...]:
    if not 2 <= width <= len(ROLES):
        cure = (
            "name them with --columns, as in src,dst,_,weight,_; "
            "a matrix needs --input-format dense"
            if width > 2
            else "part them with blanks, tabs, commas or semicolons, and start a title with #"
        )
        count = f"{width} field{'s' * (width != 1)}"
        cause = f"{shown(line.text)} has {count}, but an update is src,dst[,weight[,time]]"
        raise messages.error(f"{cause}; {cure}", line.number)
    if _holds_unix_times(rows, 2) and not _holds_unix_times(rows, 3):
        raise messages.error(unnamed_times(width), line.number)
    return ROLES[:width]


def _holds_unix_times(rows: Sequence[Row], column: int) -> bool:
    texts = [row[column] for row in rows if len(row) > column]
    number = re.compile(rb"\d+(\.\d*)?([eE]\+?\d+)?")
    return bool(unix_unit([float(text) if number.fullmatch(text) else 0 for text in texts]))


def check_positions(
    top: Line, rows: Sequence[Row], messages: Messages, *, commas: bool, whole: bool
) -> None:
    """Refuse what can hardly be meant, and warn of what could be."""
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

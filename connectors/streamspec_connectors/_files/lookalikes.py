"""Tables without a header that parse as edge lists, and may well be something else."""

import re
from collections.abc import Sequence

from streamspec_connectors._files.head import Line
from streamspec_connectors._formats.messages import Messages
from streamspec_connectors._formats.sampled_spelling import Row
from streamspec_connectors._formats.shown import shown

_LINK = re.compile(rb"[-=<>:]+")
_WORD = re.compile(rb"(?i)(?!(nan|inf|infinity|na|null|none)$)[a-z_]{2,}")
_FEWEST_IDS = 8


def check_positions(top: Line, rows: Sequence[Row], messages: Messages, *, commas: bool) -> None:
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
    elif list(map(list, columns)) == list(map(list, rows)):
        doubt = "taking each line for an edge; if this is a dense matrix, save it as Matrix Market"
    elif commas and list(columns[0]) == numbers[: len(rows)] and _could_be_ids(columns[2]):
        doubt = "taking the first column for src; if it numbers the rows, pass --columns _,src,dst"
    if doubt:
        messages.warn(doubt, top.number)


def _could_be_ids(column: Sequence[bytes]) -> bool:
    return all(map(bytes.isdigit, column)) and len(set(column)) >= _FEWEST_IDS


def _in_brackets(row: Row) -> bool:
    opens = row[0].startswith(b"(") and b")" not in row[0]
    return opens and row[-1].endswith(b")")

"""Records that are each one line of text, such as `1 2` or `a,b,0.5`."""

import re
from collections.abc import Sequence
from dataclasses import replace

from streamspec.contracts import Description, ReadOptions
from streamspec_connectors._decode.column_names import ROLES
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._decode.roles import Roles
from streamspec_connectors._decode.text.splitter import find_separators, split_fields
from streamspec_connectors._decode.text.table import TextTable
from streamspec_connectors._decode.times import Notation

# A CSV file that is piped into a topic brings its header along.
_HEADER = re.compile(rb'"?(src|source)"?[\s,;|]+"?(dst|target)"?', re.IGNORECASE)


def decode_lines(
    lines: Sequence[bytes], options: ReadOptions, messages: Messages | None = None
) -> Decoded:
    """Decode each line by itself, so that the result does not depend on which arrive together."""
    faults: dict[int, str] = {}
    text = b"\n".join([*lines, b""])
    if not _is_simple(text, len(lines)):
        lines = [_checked(line, index, faults) for index, line in enumerate(lines)]
        text = b"\n".join([*lines, b""])
    roles = options.columns or ROLES
    try:
        fields = Roles.by_position(roles, options)
    except ValueError as error:
        return Decoded.of_fault(str(error), len(lines))
    table = TextTable(
        split_fields(text, find_separators(lines), last=int(options.rules > 1)),
        fewest=max(roles.index("src"), roles.index("dst")) + 1,
        most=len(roles),
        expected=f"the columns are {','.join(roles)}; name others with --columns",
    )
    table.faults |= faults
    notation = replace(Notation.of(options), any_unit=options.rules > 1)
    return table.updates(fields, notation, options, Description(weighted=fields.weighted), messages)


def _is_simple(text: bytes, lines: int) -> bool:
    if not text.isascii() or b"\r" in text or text.count(b"\n") != lines:
        return False
    lower = text.lower()
    return not (b"dst" in lower or b"target" in lower) or not _HEADER.search(text)


def _checked(line: bytes, index: int, faults: dict[int, str]) -> bytes:
    """Return the line without its marks at either end, or an empty one if it has a fault."""
    line = line.removeprefix(b"\xef\xbb\xbf").rstrip(b"\r\n")
    if b"\n" in line or b"\r" in line:
        faults[index] = "the record holds more than one line; send each as its own record"
    elif _HEADER.fullmatch(line):
        faults[index] = "the line is a header, not an update"
    elif not line.isascii() and line.decode(errors="ignore").encode() != line:
        faults[index] = "the line is not UTF-8 text"
    return b"" if index in faults else line

"""The first line of an edge list, or a comment above it, may name the columns."""

import re
from collections.abc import Sequence

from streamspec.contracts import ReadOptions
from streamspec_connectors._decode.column_names import (
    ROLES,
    find_export,
    known_roles,
    worded_ends,
)
from streamspec_connectors._decode.field_map import FieldMap
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.numbers import PLAIN_NUMBER
from streamspec_connectors._decode.roles import find_field, group_fields
from streamspec_connectors._decode.sampling import Row
from streamspec_connectors._decode.text.splitter import find_separators, split_fields
from streamspec_connectors._files.io.head import Head, Line

_VALUE = re.compile(rb"[-+]?(\.?\d|(nan|inf|infinity)$)", re.IGNORECASE)
"""A number or a date begins like this."""
_DIGIT = re.compile(rb"\d")
_PAIRED = (
    r"source/target source/destination source/dest src/dst src/dest from/to parent/child start/end"
)
_PAIRS = [pair.split(b"/") for pair in _PAIRED.encode().split()]
"""Such words tell two names like `src_ip,dst_ip` apart."""
_INTEGER = re.compile(rb"0|-?[1-9]\d*")


def names_both_ends(names: Row) -> bool:
    return {"src", "dst"} <= _clear_roles(names)


def is_surely_a_header(names: Row, options: ReadOptions) -> bool:
    """Say whether a line names both ends, as usual, as a known tool does or as the options do."""
    if names_both_ends(names):
        return True
    if options.rules == 1 or len(names) < 2 or any(map(PLAIN_NUMBER.fullmatch, names)):
        return False
    texts = as_text(names)
    paths = [path for path in FieldMap.of(options).paths.values() if path != "_"]
    parts = [part for path in paths for part in ([path] if path in texts else path.split("+"))]
    grouped = [name for name in group_fields(options, texts) if name not in ROLES]
    if (asked := parts or [name for name, _, _ in options.where] + grouped) and all(
        find_field(name.strip(), texts) is not None for name in asked
    ):
        return True
    export = find_export(texts)
    return bool(export and not re.fullmatch(r"\w|\w\w|[a-z]+\d", texts[export[1]].lower()))


def _clear_roles(names: Row) -> set[str]:
    """Nodes too are called "u" or "node1", but hardly "src" and "dst"; no weight is "weight"."""
    roles = known_roles(as_text(names))
    return {r for r, name in zip(roles, names, strict=True) if re.fullmatch(rb"\D{2,}", name)}


def is_header(
    line: Line, names: Row, below: Sequence[Row], options: ReadOptions, messages: Messages
) -> bool:
    """Judge the first line. Where the answer is a guess, a warning says what was guessed."""
    roles, clear = known_roles(as_text(names)), _clear_roles(names)
    if is_surely_a_header(names, options):
        return True
    if any(map(_VALUE.match, names)):
        return False
    if len(names) > 2 and clear & {"weight", "time"}:
        return True
    if len(names) < 2 or set(names[:2]) & {field for row in below for field in row[:2]}:
        return False

    worded = options.rules > 1 and bool(worded_ends(as_text(names)))
    if worded and len(names) > 2:
        return True
    known = {"src", "dst"} <= set(roles)
    columns = list(zip(*below, strict=False))[: len(names)]
    numbered = any(all(map(_INTEGER.fullmatch, column)) for column in columns[:2])
    valued = any(all(map(_VALUE.match, column)) for column in columns[2:])
    ids = [field for row in below for field in row[:2]]
    counted = bool(ids) and _is_counted_pair(names, ids)
    # A counted pair in capitals, such as BRCA1,BRCA2, is rather an edge.
    paired = worded or _is_worded_pair(names) or (counted and not names[0].isupper())
    if valued or (numbered and (known or len(below) > 1)) or (paired and ids):
        if not known:
            cure = "if it is an edge, put a header such as 'src,dst' above it"
            messages.warn(f"taking {shown(line.text)} for a header; {cure}", line.number)
        return True
    coded = len(below) > 1 and all(map(_DIGIT.search, ids)) and not any(map(_DIGIT.search, names))
    if known or numbered or counted or coded or len(clear - {"_"}) == 2:
        cure = "if it is a header, name the columns src and dst"
        messages.warn(f"taking {shown(line.text)} for an edge; {cure}", line.number)
    return False


def _is_worded_pair(names: Row) -> bool:
    first, second = (name.lower() for name in names[:2])
    return any(one in first and first.replace(one, other) == second for one, other in _PAIRS)


def _is_counted_pair(names: Row, ids: Sequence[bytes]) -> bool:
    """Recognise `gene1,gene2` or `gene_a,gene_b`, unless the nodes below are named in that way."""
    pair = re.fullmatch(rb"(?i)([^\d\n]+)(?:1\n\1[2]|_a\n\1_b)", b"\n".join(names[:2]))
    alike = pair and re.compile(re.escape(pair[1]) + rb"(\d+|_\w)")
    return bool(alike and not any(map(alike.fullmatch, ids)))


def has_open_end(names: Row) -> bool:
    """JODIE's last name stands for any number of columns."""
    return bool(names) and names[-1].startswith(b"comma_separated_list")


def names_in_comment(head: Head, width: int, options: ReadOptions) -> Row:
    """Return the header that Zeek, SNAP or numpy.savetxt has put in a comment, if there is one."""
    if head.field_names:
        names = head.field_names.text
        return (names.split(b"\t") if b"\t" in names else names.split())[1:]
    if head.last_comment is None:
        return []
    text = head.last_comment.text.lstrip(b"#% \t")
    found = split_fields(text + b"\n", find_separators([text])).rows()[0]
    roles = known_roles(as_text(found))
    if len(found) == width and "_" not in roles and {"src", "dst"} <= set(roles):
        return found
    # A remark may have as many words as a narrow table has columns, so there it needs --fields.
    plausible = options.rules > 1 and (width > len(ROLES) or options.fields or options.where)
    named = is_surely_a_header(found, options) or {"src", "dst"} <= set(roles)
    return found if plausible and len(found) == width and named else []


def as_text(names: Row) -> list[str]:
    return [name.decode(errors="replace") for name in names]

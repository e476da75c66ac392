"""Advice on missing values, and warnings of values that are hardly meant."""

import re
import shlex
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Batch, ReadOptions, node_ids
from streamspec_connectors._decode.arrow_arrays import coded, column_of, is_among, matches, take
from streamspec_connectors._decode.columns import Column, trimmed
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.roles import ENDS, Roles, fields_option, typed_name
from streamspec_connectors._decode.times import JANUARY_1970, are_years

_MISSING = (
    *(b"", b"-", b"--", b"?", b"\\N", b"NA", b"N/A", b"n/a", b"#N/A", b"<NA>", b"nan", b"NaN"),
    *(b"null", b"NULL", b"Null", b"None", b"nil", b"undefined", b"(empty)", b"(null)", b"<null>"),
)


def where_not(name: str, value: str) -> str:
    return f"--where {shlex.quote(f'{typed_name(name)}!={value}')}"


def _label(roles: Roles, role: str) -> str:
    """Return the name by which --where knows the first field of a role."""
    return roles.names.get(roles.keys[role][0]) or role


def cure_for(roles: Roles, role: str, text: bytes, may_reject: bool) -> str:
    """Name the options that get past a missing value, or past a field that has the wrong role."""
    if (text := text.strip()) in _MISSING:
        letters = ", or set them aside with --dead-letters" * may_reject
        test = where_not(_label(roles, role), text.decode())
        return f"; leave such records out with {test}{letters}"
    if inner := re.match(rb"\{'(\w+)': ", text):
        path = f"{roles.name_of(role)}.{inner[1].decode()}"
        return f"; name a field inside it, as in {fields_option({role: path})}"
    misnamed = role not in ENDS and roles.name_of(role) and not text[:1].isdigit()
    return f"; if this field is no {role}, pass --fields {role}=_" if misnamed else ""


@cache
def _markers() -> tuple[dict[int, bytes], NDArray[np.bool_]]:
    """Return the markers by id, and a table of their low 16 bits that rules most others out."""
    ids, table = node_ids(column_of(_MISSING)), np.zeros(1 << 16, bool)
    table[ids.astype(np.uint16)] = True
    return dict(zip(ids.tolist(), _MISSING, strict=True)), table


def warn_of_markers(
    roles: Roles,
    columns: Mapping[str, Column],
    batch: Batch,
    good: NDArray[np.bool_] | None,
    messages: Messages,
) -> None:
    for role, ids in ("src", batch.src), ("dst", batch.dst):
        if not columns[role].has_names:
            continue
        markers, table = _markers()
        suspect = table.take(ids.astype(np.uint16))
        suspects = ids[suspect if good is None else suspect & good].tolist()
        for text in map(markers.__getitem__, sorted(markers.keys() & suspects)):
            if messages.first(("missing", text)) and not _is_a_code(text, columns[role]):
                messages.warn(
                    f"the id {shown(text)} looks like a missing value, but is taken for a node; "
                    f"leave such records out with {where_not(_label(roles, role), text.decode())}"
                )


def is_marker(texts: Any) -> NDArray[np.bool_]:
    """Say which of Arrow's bytes stand for a missing value."""
    return is_among(texts, _MISSING)


def warn_of_markers_in_parts(
    roles: Roles,
    role: str,
    parts: Sequence[Column],
    good: NDArray[np.bool_] | None,
    messages: Messages,
) -> None:
    """Look at each field of a joined id. A later one may be empty, as a port that is unknown."""
    for key, part in zip(roles.keys[role], parts, strict=True):
        found = is_marker(texts := trimmed(part.texts()))
        rows = np.flatnonzero(found if good is None else found & good)
        for text in filter(None, coded(take(texts, rows))[1]):
            if messages.first(("missing", text)) and not _is_a_code(text, part):
                messages.warn(
                    f"{shown(text)} looks like a missing value, but is taken for part of an id; "
                    f"leave such records out with {where_not(roles.names[key], text.decode())}"
                )


def _is_a_code(text: bytes, column: Column) -> bool:
    """NA is Namibia among country codes, and sodium among symbols in capitals."""
    return text == b"NA" and bool(matches(column.texts(), "^[A-Z]{1,3}$").mean() > 0.8)


def warn_of_1970(
    times: NDArray[np.float64], roles: Roles, options: ReadOptions, messages: Messages
) -> None:
    """Judge the first times that are read."""
    if messages.has_raised("times") or not len(times := times[~np.isnan(times)]):
        return
    if messages.first("times") and np.abs(times).max() < JANUARY_1970:
        name = f" in {shown(roles.name_of('time'))}" if roles.name_of("time") else ""
        cure = "check --time-unit, or name another field with --fields time=NAME"
        if options.time_unit == 1 and are_years(times[:1000].tolist()):
            cure = "if they are years, name the column 'year' in a header"
        messages.warn(f"the times{name} that were read first all fall in January 1970; {cure}")

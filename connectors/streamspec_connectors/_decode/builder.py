"""The one path from columns to a batch, for text, JSON, tables and topics.

It filters the records, joins fields, converts each role and applies operations, in that order.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamspec.contracts import Batch, Names, ReadOptions
from streamspec_connectors._decode.arrow_arrays import (
    coded,
    compute,
    converted,
    joined,
    replace_matches,
)
from streamspec_connectors._decode.column_names import ROLES
from streamspec_connectors._decode.columns import (
    ArrowTextColumn,
    Causes,
    Column,
    text_of,
    trimmed,
    trimmed_values,
)
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.field_map import FieldMap
from streamspec_connectors._decode.groups import groups_of
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.roles import ENDS, Roles
from streamspec_connectors._decode.times import Notation
from streamspec_connectors._decode.value_warnings import (
    cure_for,
    warn_of_1970,
    warn_of_markers,
    warn_of_markers_in_parts,
    where_not,
)

_ID_JOINER = b"\x1f"
"""ASCII's unit separator stands between the parts of an id, since no name holds it."""
_TRACED_ROWS = 64


def build_batch(
    roles: Roles,
    column: Callable[[Any], Column],
    count: int,
    notation: Notation,
    options: ReadOptions,
    messages: Messages | None = None,
    *,
    may_reject: bool = True,
) -> Decoded:
    """Decode `count` records, whose fields `column` gives by key. It sets no description.

    Without `messages` nothing is warned of. `may_reject` says whether --dead-letters would help.
    """
    rows, filtered = select_rows(roles, column, count, messages)
    faults: Causes = {}
    removes = None
    if "op" in roles.keys:
        rows, removes = _operations(column(roles.keys["op"][0]), rows, options, faults)
    columns, causes, joined_ids = {}, dict[str, Causes](), {}
    for role in filter(roles.keys.__contains__, ROLES):
        parts = [column(key) for key in roles.keys[role]]
        parts = [part if len(rows) == count else part.take(rows) for part in parts]
        causes[role] = {}
        for part in parts:
            part.require(role, causes[role])
        columns[role] = parts[0] if len(parts) == 1 else joined_column(parts, role)
        if len(parts) > 1 and role in ENDS:
            joined_ids[role] = parts
    names = Names() if options.names else None
    src, dst = (columns[end].ids(end, causes[end], names, trim=options.rules > 1) for end in ENDS)
    weighted, timed = "weight" in columns, "time" in columns
    weight = (
        columns["weight"].weights(notation, causes["weight"]) if weighted else np.ones(len(rows))
    )
    time = columns["time"].times(notation, causes["time"]) if timed else None
    groups = None
    if roles.group:
        texts = [column(key).take(rows).texts() for key in roles.group]
        groups = groups_of(texts, str(options.group_by), ungrouped := Causes())
        faults.update((int(rows[at]), cause) for at, cause in ungrouped.items())
    if removes is not None:
        weight = np.where(removes, 0.0 if options.upserts else -weight, weight)
        if options.upserts and weighted:  # A deletion needs no weight.
            causes["weight"] = {at: why for at, why in causes["weight"].items() if not removes[at]}
    for role, own in causes.items():
        if own and roles.names and not (options.lenient and may_reject):
            texts = columns[role].take(np.array(list(own), np.int64)).texts().to_pylist()
            for at, text in zip(own, texts, strict=True):
                own[at] += cure_for(roles, role, text, may_reject)
        for at, cause in own.items():
            faults.setdefault(int(rows[at]), cause)
    batch = Batch(src, dst, weight, time, groups=groups, names=names)
    good = ~np.isin(rows, list(faults)) if faults else None
    if options.trace:
        _trace(roles, columns, batch, options.trace)
    if messages and len(rows):
        warn_of_markers(roles, columns, batch, good, messages)
        for role, parts in joined_ids.items():
            warn_of_markers_in_parts(roles, role, parts, good, messages)
    if good is not None:
        batch, rows = batch[good], rows[good]
    if messages and batch.time is not None:
        warn_of_1970(batch.time, roles, options, messages)
    batch = batch.with_sides_apart() if roles.bipartite else batch
    return Decoded(batch, rows, sorted(faults.items()), None, filtered=filtered)


def select_rows(
    roles: Roles, column: Callable[[Any], Column], count: int, messages: Messages | None
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the rows that pass all conditions, and the others."""
    if not roles.conditions:
        return np.arange(count), np.empty(0, np.int64)
    kept = np.ones(count, bool)
    for condition in roles.conditions:
        holds = condition.holds(column(condition.key))
        if messages and condition.reason and not holds[kept].all() and messages.first(condition):
            test = where_not(roles.names[condition.key], "|".join(condition.values))
            messages.warn(f"leaving out {condition.reason}, as {test} would")
        kept &= holds
    return np.flatnonzero(kept), np.flatnonzero(~kept)


def _operations(
    column: Column, rows: NDArray[np.int64], options: ReadOptions, faults: Causes
) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """Return the rows that add or remove an edge, and which of them remove one."""
    column, operations, causes = column.take(rows), FieldMap.of(options).operations, Causes()
    column.require("op", causes)
    codes, texts = coded(column.texts())
    words = [text.decode(errors="replace").lower() or "null" for text in texts]
    kinds = np.array([operations.get(word, "") for word in words], str)[codes]
    for at in np.flatnonzero(kinds == "").tolist():
        cure = "list it under add, remove or ignore in --fields"
        causes.setdefault(at, f"the operation {shown(words[codes[at]])} is unknown; {cure}")
    faults.update((int(rows[at]), cause) for at, cause in causes.items())
    wanted = (kinds == "add") | (kinds == "remove")
    return rows[wanted], kinds[wanted] == "remove"


def joined_texts(parts: Sequence[Any], role: str) -> Any:
    """Join Arrow's bytes into one id or time. It is missing where its first part is."""
    parts = list(map(trimmed, parts))
    if role == "time":  # A table may hold a date as its midnight.
        parts[0] = replace_matches(parts[0], r"[ T]00:00:00(\.0+)?$", "")
    whole = joined(parts, b" " if role == "time" else _ID_JOINER)
    present = converted(compute("binary_length", parts[0]), pa.bool_())
    return compute("if_else", present, whole, parts[0])


def joined_value(values: Sequence[Any], role: str) -> bytes | None:
    """Do as `joined_texts` for the parts of one record."""
    texts = [text_of(value) for value in trimmed_values(list(values))]
    return (b" " if role == "time" else _ID_JOINER).join(texts) if texts[0] else None


def joined_column(parts: Sequence[Column], role: str) -> Column:
    return ArrowTextColumn(joined_texts([part.texts() for part in parts], role))


def _trace(
    roles: Roles, columns: Mapping[str, Column], batch: Batch, trace: Callable[..., None]
) -> None:
    rows, names = np.arange(min(len(batch), _TRACED_ROWS)), {}
    batch = batch.with_sides_apart() if roles.bipartite else batch
    for role, ids in ("src", batch.src), ("dst", batch.dst):
        texts = trimmed(columns[role].take(rows).texts()).to_pylist()
        for node, text in zip(ids[rows].tolist(), texts, strict=True):
            names[node] = text.replace(_ID_JOINER, b"+").decode(errors="replace")
    trace([(name, roles.role_of(key)) for key, name in roles.names.items()], names)

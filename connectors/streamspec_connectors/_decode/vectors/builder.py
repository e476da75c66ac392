"""The one path from fields to dense rows, as `build_batch` is to entries."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import Batch, Names, ReadOptions
from streamspec_connectors._decode.builder import joined_column, select_rows
from streamspec_connectors._decode.columns import Causes, Column
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.groups import groups_of
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.roles import Roles
from streamspec_connectors._decode.tables.matrices import labels_by_position
from streamspec_connectors._decode.times import Notation
from streamspec_connectors._decode.vectors.roles import VECTOR

Floats = NDArray[np.float64]
_CHUNK_BYTES = 1 << 22


def rows_at_once(width: int, options: ReadOptions, most_bytes: int = _CHUNK_BYTES) -> int:
    """Each row also takes a few words in the other columns of a batch."""
    return max(min(options.memory // 8, most_bytes) // (8 * (width + 5)), 1)


def build_vectors(
    roles: Roles,
    column: Callable[[Any], Column],
    vectors: Floats,
    causes: Causes,
    notation: Notation,
    options: ReadOptions,
    messages: Messages | None,
) -> Decoded:
    """`vectors` has a row for each record, with NaN for a bad number. It sets no description.

    `causes` has what is already known to be wrong with a record.
    """
    rows, filtered = select_rows(roles, column, len(vectors), messages)
    vectors = vectors[rows] if len(filtered) else vectors
    own: Causes = {
        int(np.searchsorted(rows, at)): causes[at] for at in np.intersect1d(list(causes), rows)
    }
    for at, position in not_finite(vectors):
        own.setdefault(at, f"{_feature(roles, position)} is missing, or is not a finite number")
    time = None
    if parts := [column(key).take(rows) for key in roles.keys.get("time", ())]:
        time = (joined_column(parts, "time") if parts[1:] else parts[0]).times(notation, own)
    batch = Batch.of_vectors(vectors, time)
    if roles.group:
        texts = [column(key).take(rows).texts() for key in roles.group]
        batch = replace(batch, groups=groups_of(texts, str(options.group_by), own))
    if options.names and len(keys := roles.keys[VECTOR]) == vectors.shape[1]:
        batch = replace(batch, names=_labels(tuple(roles.names[key] for key in keys)))
    if options.trace:
        used = {key: role for role, keys in roles.fields for key in keys}
        options.trace([(name, used.get(key, "_")) for key, name in roles.names.items()], {0: ""})
    faults = sorted((int(rows[at]), cause) for at, cause in own.items())
    if own:
        good = ~np.isin(np.arange(len(rows)), list(own))
        batch, rows = batch[good], rows[good]
    return Decoded(batch, rows, faults, None, filtered=filtered)


def not_finite(vectors: NDArray[Any]) -> list[tuple[int, int]]:
    """Return each row that holds NaN or an infinity, with the position of its first."""
    if (finite := np.isfinite(vectors)).all():
        return []
    bad = np.flatnonzero(~finite.all(axis=1))
    return list(zip(bad.tolist(), finite[bad].argmin(axis=1).tolist(), strict=True))


def _feature(roles: Roles, position: int) -> str:
    if len(keys := roles.keys[VECTOR]) > 1:
        return f"the value in the column {shown(roles.names[keys[position]])}"
    return f"item {position} of {shown(roles.names[keys[0]])}"


@lru_cache(1)
def _labels(names: tuple[str, ...]) -> Names:
    return labels_by_position(names)

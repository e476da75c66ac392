"""Whether fields make a vector, and which of them do."""

import re
import shlex
from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import chain
from typing import Literal

import numpy as np

from streamspec.contracts import Description, ReadOptions
from streamspec_connectors._decode.arrow_arrays import column_of
from streamspec_connectors._decode.column_names import (
    known_roles,
    name_key,
    names_with_role,
    worded_ends,
)
from streamspec_connectors._decode.field_map import FieldMap
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.numbers import parse_numbers
from streamspec_connectors._decode.roles import (
    ENDS,
    Roles,
    Sample,
    find_joined,
    typed_name,
)

Kind = Literal["number", "list", "date", "text"]
VECTOR = "vector"
_USUAL_NAMES = "vector", "embedding", "features", "values", "row", "x"
_COUNTER = re.compile(r"(?i)(.*[ _.])?(id|idx|index|row|step|epoch|seq|offset|no|nr)|unnamed\W*0")
_TARGETS = {"label", "target", "class"}
_MOST_FIELDS_OF_AN_ENTRY = 5


def may_be_vectors(options: ReadOptions) -> bool:
    """Say whether the view is one of rows, and no option says that the records are entries."""
    if options.view is None or not options.view.of_rows:
        return False
    fields = FieldMap.of(options)
    return bool(fields.vector) or not (options.columns or fields.paths.keys() - {"time"})


def vector_roles(
    names: Sequence[str],
    kinds: Sequence[Kind],
    sample: Sample,
    options: ReadOptions,
    messages: Messages | None,
    *,
    surely: bool = False,
    labels: Sequence[int] = (),
) -> Roles | None:
    """Return None if the fields are those of an entry. Raises ValueError with the cause.

    The `labels`, and a field without a name, are no features.
    """
    fields = FieldMap.of(options)
    if not (surely or fields.vector) and _are_entries(names, kinds, sample):
        return None
    chosen = _named(fields.vector, names) if fields.vector else ()
    time = _time(fields.paths.get("time"), names, kinds, sample, chosen)
    others = Roles.of_places(names, {"time": time} if time else {}, options)
    taken = {*others.used, *labels}
    free = [at for at, name in enumerate(names) if name and at not in taken]
    vector = chosen or _list(free, names, kinds) or _numbers(free, names, kinds, sample, messages)
    if len(vector) > 1 and "list" in (kinds[at] for at in vector):
        raise ValueError("--fields vector takes one list, or fields that are single numbers")
    return Roles.of_places(names, {VECTOR: vector, **others.keys}, options)


def described(roles: Roles, width: int, kind: str | None) -> Description:
    """It has a summary if the `kind` of file is given."""
    names = tuple(roles.names[key] for key in roles.keys[VECTOR])
    timed = ", with times" * ("time" in roles.keys)
    return Description(
        graph=False,
        width=width,
        features=names if len(names) == width > 1 else (),
        summary=f"{kind} (rows of {width:,} numbers{timed})" if kind else "",
    )


def are_ids(texts: Sequence[bytes]) -> bool:
    """Say whether all of these could be names of nodes: words, or whole numbers from 0."""
    numbers = parse_numbers(column_of(list(texts))) if texts else np.empty(0)
    return not ((numbers < 0) | (numbers % 1 > 0)).any()


def _are_entries(names: Sequence[str], kinds: Sequence[Kind], sample: Sample) -> bool:
    if "list" in kinds:
        return False
    shown_fields = [at for at, name in enumerate(names) if name and kinds[at] != "date"]
    known = known_roles(names)
    ends = [known.index(end) for end in ENDS if end in known]
    if len(ends) < 2 and not (ends := list(worded_ends(names) or ())):
        # Such as document, word, count.
        return len(shown_fields) in (2, 3) and kinds[shown_fields[1]] == "text"
    if any(kinds[at] == "text" for at in ends):
        return True
    # Features are also called u and v, or i and j.
    few = len(shown_fields) <= _MOST_FIELDS_OF_AN_ENTRY
    return few and are_ids(list(chain(*map(sample, ends))))


def _named(written: str, names: Sequence[str]) -> tuple[int, ...]:
    found: list[int] = []
    for part in [written] if written in names else map(str.strip, written.split("+")):
        pattern = "*" in part and part not in names
        matching = [at for at, name in enumerate(names) if pattern and fnmatchcase(name, part)]
        found += [at for at in matching if names[at]] or find_joined(part, names, VECTOR)
    return tuple(dict.fromkeys(found))


def _time(
    written: str | None,
    names: Sequence[str],
    kinds: Sequence[Kind],
    sample: Sample,
    chosen: Sequence[int],
) -> tuple[int, ...]:
    if written is not None:
        return () if written == "_" else find_joined(written, names, "time")
    named = [at for at in names_with_role("time", names) if kinds[at] != "list"]
    # A feature may be called t, but then it hardly rises from row to row.
    named = [
        at for at in named if len(names[at]) > 1 or kinds[at] != "number" or _rises(sample(at))
    ]
    dates = [at for at, kind in enumerate(kinds) if kind == "date"]
    candidates = (*(at for at in named if at in dates), *dates, *named)
    return tuple(at for at in candidates if at not in chosen)[:1]


def _list(free: Sequence[int], names: Sequence[str], kinds: Sequence[Kind]) -> tuple[int, ...]:
    lists = [at for at in free if kinds[at] == "list"]
    usual = [at for at in lists if name_key(names[at].rpartition(".")[2]) in _USUAL_NAMES]
    if len(found := usual or lists) > 1:
        listed = shown(", ".join(names[at] for at in found), 200)
        raise ValueError(f"{listed} all hold lists; choose one, as in {_option(names[found[0]])}")
    return tuple(found)


def _numbers(
    free: Sequence[int],
    names: Sequence[str],
    kinds: Sequence[Kind],
    sample: Sample,
    messages: Messages | None,
) -> tuple[int, ...]:
    def counts_rows(at: int) -> bool:
        return bool(_COUNTER.fullmatch(names[at])) and are_ids(own := sample(at)) and _rises(own)

    found = tuple(at for at in free if kinds[at] == "number" and not counts_rows(at))
    if not found:
        raise ValueError(
            "no field holds numbers for a row; name them with --fields vector=NAME, or for "
            "entries give --fields src=ROW,dst=COLUMN,weight=VALUE"
        )
    cure = f"choose the columns with {_option('A+B+C*')}"
    if (left := sorted(set(free) - set(found))) and messages and messages.first("no features"):
        listed = shown(", ".join(names[at] for at in left), 200)
        messages.warn(
            f"leaving {listed} out of the rows, as text or a counter; to overrule, {cure}"
        )
    targets = [names[at] for at in found if names[at].lower() in _TARGETS]
    if targets and messages and messages.first("targets"):
        messages.warn(f"taking {shown(targets[0])} for a feature; to leave it out, {cure}")
    return found


def _rises(texts: Sequence[bytes]) -> bool:
    return not texts or bool((np.diff(parse_numbers(column_of(list(texts)))) >= 0).all())


def _option(name: str) -> str:
    return f"--fields {shlex.quote(f'{VECTOR}={typed_name(name)}')}"

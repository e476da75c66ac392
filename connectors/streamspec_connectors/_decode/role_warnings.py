"""Warnings of roles that were guessed, and of fields that got none."""

import re
from collections.abc import Sequence

import numpy as np

from streamspec.contracts import ReadOptions
from streamspec_connectors._decode.column_names import (
    ROLES,
    are_two_kinds,
    numbered_ends,
    resembled_role,
)
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.roles import ENDS, Roles, fields_option
from streamspec_connectors._decode.times import are_years, unix_unit

_MOST_NAMED = 32


def report_roles(
    roles: Roles,
    options: ReadOptions,
    messages: Messages,
    unit: str,
    line: int | None = None,
    *,
    all_unused: bool = True,
) -> None:
    """Name the guesses, and each field that has no role. `unit` is "columns" or "keys".

    Without `all_unused`, only the fields that look like a role are named.
    """
    ends = list(map(roles.name_of, ENDS))
    if not (roles.bipartite or options.bipartite) and options.rules > 1:
        ids = all(re.search(r"(?i:[_ ]id)$|[a-z]I[dD]$", name) for name in ends)
        differ = are_two_kinds(*ends) or (
            ids and "src" in roles.guessed and not numbered_ends(ends)
        )
        if differ and (options.view is None or options.view.undirected) and messages.first("kinds"):
            messages.warn(
                f"{shown(ends[0])} and {shown(ends[1])} look like two kinds of node; "
                "if equal ids in them are different nodes, pass --bipartite",
                line,
            )
    if options.columns and unit == "columns":
        return
    chosen = {role: roles.name_of(role) for role in ROLES if role in roles.keys}
    # Names such as "0" and "column0" say no more than their positions.
    telling = not all(
        re.fullmatch(r"(?i)(col(umn)?|[fvx]|_c)?[_ ]?\d+", n) for n in chosen.values()
    )
    if roles.guessed and telling and len(roles.names) > 2 and messages.first("guess"):
        guessed = [role for role in chosen if role in roles.guessed]
        cure = f"confirm or correct that with {fields_option(chosen)}"
        if "weight" in guessed and resembled_role(chosen["src"]) == "counter":
            shifted = dict(zip(ROLES, list(chosen.values())[1:], strict=False))
            cure = (
                f"if the first only numbers the rows, pass {fields_option(shifted)}, "
                f"or else {fields_option(chosen)}"
            )
        messages.warn(
            f"taking the {_named(unit, [chosen[role] for role in guessed])} for "
            f"{', '.join(guessed)}; {cure}",
            line,
        )
    unused = [name for key, name in roles.names.items() if name and key not in roles.used]
    waived = [role for role, path in (options.fields or {}).items() if path == "_"]
    hints = {name: resembled_role(name) for name in unused[:1000]}
    likely = [name for name, hint in hints.items() if hint in ROLES and hint not in waived]
    others = [name for name in unused if name not in likely] * (all_unused and not options.fields)
    likely, others = (
        [n for n in some if messages.first(("unused", n))] for some in (likely, others)
    )
    if likely or others:
        longest = 60 + sum(min(len(name), 60) + 2 for name in likely[:_MOST_NAMED])
        example = {str(hints[likely[0]]): likely[0]} if likely else {"weight": "NAME"}
        messages.warn(
            f"ignoring the {_named(unit, likely + others, longest)}; "
            f"give one a role as in {fields_option(example)}",
            line,
        )


def _named(unit: str, names: Sequence[str], longest: int = 60) -> str:
    return f"{unit if len(names) > 1 else unit[:-1]} {shown(', '.join(names), longest)}"


def doubt_about_positions(columns: Sequence[Sequence[bytes]]) -> str | None:
    """Say why the first values of three or four columns without names may not be an edge list."""
    if len(columns) < 3 or len(columns[0]) < 2:
        return None
    first, ids, third = (
        [int(text) if text.isdigit() and len(text) < 19 else -1 for text in column]
        for column in columns[:3]
    )
    if min(first) >= 0:
        steps = np.diff(first)
        regular = (steps >= 0).all() and np.gcd.reduce(steps) >= 10 and (steps == 0).any()
        dated = unix_unit(first) or are_years(first)
        unlike_ids = not (unix_unit(ids) or are_years(ids) or set(first) & set(ids))
        if (regular or dated) and unlike_ids and len(set(columns[2])) > 1:
            roles = ",".join(("time", *ROLES)[: len(columns)])
            return f"taking the first column for src; if it holds times, pass --columns {roles}"
    if len(columns) == 3 and are_years(third):
        return "taking the third column for weights; if it holds years, pass --columns src,dst,_"
    return None

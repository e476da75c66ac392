"""The roles of the columns of a table or of the items of a tuple."""

import logging
import reprlib
from collections.abc import Sequence

from streamspec.contracts import InputError, ReadOptions
from streamspec_connectors._formats.column_names import ROLES, known_roles, roles_by_name

log = logging.getLogger("streamspec")


def table_roles(
    names: Sequence[str], options: ReadOptions, dated: Sequence[bool] = ()
) -> dict[str, int]:
    """The position of each role: as the options say, else by name, else by position.

    `dated` says which columns hold datetimes. A sole one is the time, whatever its name.
    """
    if sum(dated) == 1:
        names = ["time" if is_time else n for n, is_time in zip(names, dated, strict=True)]
    roles = options.columns or roles_by_name(names)
    if roles is None and 2 <= len(names) <= len(ROLES) and set(known_roles(names)) == {"_"}:
        roles = ROLES[: len(names)]
    if roles is None or len(roles) > len(names):
        wanted = ", ".join(options.columns or ("src", "dst"))
        raise InputError(
            f"The columns {reprlib.repr(list(names))} do not show which are {wanted}. "
            "Give one role a column, as in --columns src,dst,_,weight (columns= in Python)."
        )
    ignored = [name for name, role in zip(names, roles, strict=False) if role == "_" and name]
    if ignored and not options.columns:
        log.warning("Ignoring the columns %s; --columns gives them a role.", reprlib.repr(ignored))
    return {role: position for position, role in enumerate(roles) if role != "_"}

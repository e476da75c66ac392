"""Folders such as `day=2024-01-31`, whose names hold a column that their files leave out."""

import re

from streamspec_connectors._formats.column_names import known_roles
from streamspec_connectors._formats.messages import Messages
from streamspec_connectors._formats.shown import shown
from streamspec_connectors._memory.table_layout import TableLayout

_KEY = re.compile(r"(?:^|(?<=/))(\w+)=[^/]*(?=/)")
_SURELY_NEEDED = ("src", "dst", "source", "target", "weight")


def check_folders(layout: TableLayout, messages: Messages) -> None:
    keys = _KEY.findall(messages.location)
    for key, role in zip(keys, known_roles(keys), strict=True):
        if role in layout.positions and role not in layout.guessed:
            continue
        cause = f"the column {shown(key)} is only in the folder's name, which is not read"
        if key.lower() in _SURELY_NEEDED:
            cure = "write it into the files, or pass --columns to do without it"
            raise messages.error(f"{cause}; {cure}")
        if (role != "_" and len(key) > 1) or layout.guessed:
            messages.warn(cause)

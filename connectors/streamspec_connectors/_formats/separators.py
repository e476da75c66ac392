"""Which character parts the fields of a line."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamspec_connectors._formats.arrow_arrays import column_of, matches, replace
from streamspec_connectors._formats.fields import BLANKS

# The first rule that matches decides. Where none does, blanks part the fields.
_RULES = (
    (" ", r"^[-+.\deE\s]*$"),  # Numbers hold no blanks, so spaces and tabs may mix.
    (" ", r"^\s*-?\d+ +-?\d+\s"),  # The comma in "1 2 0,5" parts nothing,
    (" ", r"^\s*[^\s,;]+ +[^\s,;]+ +-?\d+,\d+\s*$"),  # nor does that in "a b 0,5",
    (" ", r"^\s*\S+ \S+ \{"),  # and nor does one in the attributes that NetworkX writes.
    ("\t", r"[^,;|\s] *\t\s*[^,;|\s]"),
    (";", r"^[^,]*;"),
    (",", r","),
    ("|", r"^\s*[^\s|]+\s*\|\s*[^\s|]+\s*(\||$)"),  # But "gi|12 gi|34" is two names.
)


def find_separators(lines: Sequence[bytes]) -> NDArray[np.uint8]:
    """The separator of each line, judged by that line alone."""
    separators = np.full(len(lines), BLANKS, np.uint8)
    text = b"".join(lines)
    if not any(mark in text for mark in b"\t;,|"):
        return separators
    column = column_of(lines)
    if b'"' in text:
        column = replace(column, r'"[^"]*"', "q")
    if b"#" in text or b"%" in text:
        column = replace(column, r"\s[#%]\s.*", "")
    for separator, pattern in reversed(_RULES):
        if ord(separator) in text or b"\t" in text:
            separators[matches(column, pattern)] = ord(separator)
    return separators

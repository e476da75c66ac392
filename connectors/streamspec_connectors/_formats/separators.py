"""Which character parts the fields of a line."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamspec_connectors._formats.fields import BLANKS, POOL

# The first rule that matches decides. Where none does, blanks part the fields.
_RULES = (
    (" ", r"^[-+.\deE\s]*$"),  # Numbers hold no blanks, so spaces and tabs may mix.
    (" ", r"^\s*-?\d+ +-?\d+\s"),  # The comma in "1 2 0,5" parts nothing,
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
    column = pa.array(lines, pa.large_binary(), memory_pool=POOL)
    if b'"' in text:
        column = pc.replace_substring_regex(column, r'"[^"]*"', "q", memory_pool=POOL)
    if b"#" in text or b"%" in text:
        column = pc.replace_substring_regex(column, r"\s[#%]\s.*", "", memory_pool=POOL)
    for separator, pattern in reversed(_RULES):
        if ord(separator) in text or b"\t" in text:
            matches = pc.match_substring_regex(column, pattern, memory_pool=POOL)
            separators[matches.to_numpy(zero_copy_only=False)] = ord(separator)
    return separators

"""Line breaks inside quotes, which make one record of several lines."""

import re

from streamspec_connectors._formats.fields import QUOTED_BREAK
from streamspec_connectors._formats.limits import LONGEST_QUOTED_BREAK


def join_quoted_breaks(text: bytes, separator: int) -> tuple[bytes, int | None]:
    """Each record on its first line, and blank lines for its others so that the numbers hold.

    Also the index of the line on which a record starts that more text could still finish.
    """
    mark = re.escape(bytes([separator]))
    # Lines without an open quote are passed over in one match, not one by one.
    closed = rb'(?: *+"(?:[^"\n]|"")*+"| *+(?!"))[^\n%b]*+' % mark
    spanning = rb'(?: *+"(?:[^"]|"")*+" *+| *+(?!")[^\n%b]*+)' % mark
    lines = re.compile(rb"(?:[ \t]*+[#%%].*+\n|%b(?:%b%b)*+\n)*+" % (closed, mark, closed))
    record = re.compile(rb"%b(?:%b%b)*+(?:#.*+)?\n" % (spanning, mark, spanning))
    still_open = re.compile(rb'(?:%b%b)*+ *+"(?:[^"]|"")*+' % (spanning, mark))
    parts, at, unfinished = [], 0, None
    while (plain := lines.match(text, at)) and plain.end() < len(text):
        parts.append(plain[0])
        at = plain.end()
        if match := record.match(text, at, at + LONGEST_QUOTED_BREAK):
            parts += match[0][:-1].replace(b"\n", QUOTED_BREAK), b"\n" * match[0].count(b"\n")
            at = match.end()
            continue
        may_end = unfinished is None and len(text) - at < LONGEST_QUOTED_BREAK
        if may_end and still_open.fullmatch(text, at):
            unfinished = text.count(b"\n", 0, at)
        parts.append(text[at : (at := text.index(b"\n", at) + 1)])
    return b"".join([*parts, text[at:]]), unfinished

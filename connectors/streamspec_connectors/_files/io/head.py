"""The first lines of a file show its format."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from streamspec.contracts import ReadOptions
from streamspec_connectors._files.io.blocks import Block

_SAMPLE = 64
_SAMPLE_BYTES = 1 << 16
HASHTAG = rb"#[^\s#,;|\"!-/]"
"""How an id starts that could be taken for a comment."""
HASHTAG_EDGE = re.compile(
    rb"%b[^\s,;|]*[ \t,;|]+%b[^\s,;|]*([ \t,;|]+[-+\d][^\s,;|]*)*\s*" % (HASHTAG, HASHTAG)
)
_HASHTAG_SECOND = re.compile(
    rb"[^\s,;|#][^\s,;|]*[ \t,;|]+%b[^\s,;|]*([ \t,;|]+[-+\d][^\s,;|]*)*\s*" % HASHTAG
)
_FILLED_LINE = re.compile(rb'^[ \t,;"]*+[^\s,;"].*', re.MULTILINE)


@dataclass(frozen=True)
class Line:
    number: int
    text: bytes


@dataclass
class Head:
    lines: list[Line] = field(default_factory=list)
    """The first lines that are neither blank nor comments."""
    first_comment: Line | None = None
    last_comment: Line | None = None
    """This and `first_comment` are among the comments above `lines`."""
    field_names: Line | None = None
    """The comment that names the columns of a Zeek or W3C log."""
    banner: Line | None = None
    """The comment that marks a Matrix Market file."""
    blocks: list[Block] = field(default_factory=list)
    """The blocks that were consumed and hold more than comments."""
    is_whole_file: bool = False
    sampled: int = 0
    """This many of `lines` count toward the sample. The comments that open a DIMACS file do not."""
    size: int = 0
    is_full: bool = False
    """Whether the sample has all the lines that it takes."""

    def snapshot(self) -> dict[str, Any]:
        """Return what settles the format in the same way again, once the file has moved on."""
        lines = [self.first_comment, self.last_comment, *self.lines]
        written = [line and [line.number, line.text.decode("latin-1")] for line in lines]
        return {"lines": written, "whole": self.is_whole_file} | (
            {"fields": [names.number, names.text.decode("latin-1")]}
            if (names := self.field_names)
            else {}
        )

    @staticmethod
    def restored(saved: dict[str, Any]) -> "Head":
        first, last, *lines = (at and Line(at[0], at[1].encode("latin-1")) for at in saved["lines"])
        names = (at := saved.get("fields")) and Line(at[0], at[1].encode("latin-1"))
        return Head(lines, first, last, names, is_whole_file=saved["whole"])


def read_head(blocks: Iterator[Block], options: ReadOptions, *, live: bool) -> Head:
    """Consume enough blocks to judge by; if `live`, no more than it takes to see one line."""
    # Only the other lines show whether "#a #b" is an edge, so both readings are kept until then.
    plain, tagged = Head(), Head()
    for block in blocks:
        full = _add_block(plain, block, options.rules, hashtags=False)
        if options.rules > 1 and not tagged.is_full:
            _add_block(tagged, block, options.rules, hashtags=True)
        shown = has_hashtags(tagged.lines) and has_hashtags(plain.lines or tagged.lines)
        if shown and (tagged.is_full or (live and _settles_live(tagged))):
            return tagged
        if full or (live and plain.lines):
            return plain
        if tagged.is_full:  # It shows no hashtags, and must not be chosen once it lacks blocks.
            tagged.lines.clear()
    head = tagged if has_hashtags(tagged.lines) else plain
    head.is_whole_file = True
    return head


def has_hashtags(lines: Sequence[Line]) -> bool:
    """Say whether ids start with #.

    A line that could be a comment is no evidence of that, unless there are no other lines.
    """
    texts = [line.text for line in lines if not line.text.startswith(b"#")]
    if not texts:
        return bool(lines)
    return any(
        _HASHTAG_SECOND.fullmatch(text) and not text.endswith((b"#N/A", b"!", b"?"))
        for text in texts
    )


def _settles_live(head: Head) -> bool:
    """A lone first line such as "#from #to" may be a remark above edges that are yet to come."""
    return len(head.lines) > 1 or not head.lines[0].text.startswith(b"#")


def _add_block(head: Head, block: Block, rules: int, *, hashtags: bool) -> bool:
    known = len(head.lines)
    head.is_full = not block.flaw and _add_lines(head, block, rules, hashtags=hashtags)
    if block.flaw or len(head.lines) > known:
        head.blocks.append(block)
    return head.is_full


def _add_lines(head: Head, block: Block, rules: int, *, hashtags: bool) -> bool:
    """Say whether the sample is complete."""
    number, counted = block.first_line, 0
    for match in _FILLED_LINE.finditer(block.text):
        number += block.text.count(b"\n", counted, match.start())
        counted = match.start()
        line = Line(number, match[0])
        is_edge = hashtags and HASHTAG_EDGE.fullmatch(line.text)
        if is_edge or not line.text.lstrip().startswith((b"#", b"%")):
            head.lines.append(line)
            head.size += len(line.text) + 1
            head.sampled += bool(head.sampled or not re.match(rb"c(\s|$)", line.text))
            if head.sampled == _SAMPLE or (head.size > _SAMPLE_BYTES and len(head.lines) > 1):
                return True
        elif not head.lines:
            head.first_comment, head.last_comment = head.first_comment or line, line
            if rules > 1 and re.match(rb"(?i)#fields:?[ \t]", line.text):
                head.field_names = line
            if re.match(rb"\s*%+\s*MatrixMarket\s+(matrix|vector)\b", line.text, re.IGNORECASE):
                head.banner = head.banner or line
    return False

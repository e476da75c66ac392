"""LIBSVM and SVMlight rows are `label column:value ...`. The label is no part of the matrix."""

import copy
import re

import numpy as np

from streamspec.contracts import Batch, Description, ReadOptions
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._decode.numbers import parse_numbers, weight_fault
from streamspec_connectors._decode.text.number_lines import NOT_PLAIN
from streamspec_connectors._decode.text.splitter import BLANKS, split_fields
from streamspec_connectors._files.formats.base import LineFormat
from streamspec_connectors._files.io.head import Head

_ROW = re.compile(rb"([-+.,\deE]++(?!:))?\s*+(qid:\d++\s*+)?(\d++:[-+.\deE]++\s*+)*+(#.*)?")
_REMARKS = re.compile(rb"#.*|qid:\d+")


def is_libsvm(head: Head, options: ReadOptions) -> bool:
    if options.columns:
        return False
    texts = [line.text.strip() for line in head.lines[:8]]
    rows = [match for match in map(_ROW.fullmatch, texts) if match]
    # Without a label, "1:200 2:300" is rather an edge between two names.
    return len(rows) == len(texts) and any(r[1] for r in rows) and any(r[3] for r in rows)


class Libsvm(LineFormat):
    description: Description
    may_grow = False

    def __init__(self, head: Head, options: ReadOptions, messages: Messages) -> None:
        if options.columns:
            raise messages.error("LIBSVM rows have fixed columns; leave out --columns")
        # The format counts columns from 1, but scikit-learn writes it from 0.
        from_zero = any(re.search(rb"(^|\s)0:", block.text) for block in head.blocks)
        self._base = 0 if from_zero or options.format == "libsvm0" else 1
        self._rows = 0
        summary = f"LIBSVM rows (columns from {self._base})"
        self.description = Description(graph=False, summary=summary)

    def for_one_read(self) -> LineFormat:
        return copy.copy(self)

    def decode(self, text: bytes, line: int, offset: int) -> Decoded:
        if b"#" in text or b"q" in text:
            text = _REMARKS.sub(b"", text)
        fields = split_fields(text.replace(b":", b" "), BLANKS)
        starts, ends = fields.bounds[:-1:2], fields.bounds[1::2]
        line_of = np.repeat(np.arange(len(fields.counts)), fields.counts)
        characters = np.frombuffer(text, np.uint8)
        is_column = characters[ends] == ord(":")
        is_value = characters[starts - 1] == ord(":")
        is_label = np.arange(len(starts)) == fields.firsts[line_of]
        has_value = np.append(starts[1:] == ends[:-1] + 1, False)[: len(starts)]
        entry = is_column & ~is_value & has_value & (fields.numbers != NOT_PLAIN)
        sound = entry | (~is_column & (np.roll(entry, 1) | (is_label & ~is_value)))
        hidden = np.flatnonzero((characters == ord("%")) | (characters == ord('"')))[:1]
        broken = [*line_of[~sound][:1], *np.flatnonzero(fields.flaws)[:1]]
        broken += [text.count(b"\n", 0, at) for at in hidden]
        faults = dict.fromkeys(map(int, broken), "a row is 'label column:value ...'")

        at = np.flatnonzero(entry)
        lines, cols, texts = line_of[at], fields.numbers[at], fields.texts(at + 1)
        values = parse_numbers(texts).copy()
        for bad in np.flatnonzero(~np.isfinite(values))[:1]:
            faults.setdefault(int(lines[bad]), weight_fault(texts[bad].as_py()))
        for bad in lines[cols < self._base][:1]:
            faults.setdefault(int(bad), "the columns count from 0; pass --input-format libsvm0")
        filled = fields.counts > 0
        rows = (self._rows + np.cumsum(filled) - 1)[lines].astype(np.uint64)
        self._rows += int(filled.sum())
        batch = Batch(rows, cols - np.uint64(self._base), values)
        return Decoded(batch, lines, sorted(faults.items()), self.description)

"""JSON records stand one a line, over several lines or in one array. All are streamed."""

import re
from bisect import bisect
from codecs import BOM_UTF8
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec.contracts import ReadOptions, kernel
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.limits import longest_record
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._decode.records.parsing import (
    decode_json,
    decode_objects,
    decode_one_by_one,
    parse_json,
)
from streamspec_connectors._files.formats.base import LineFormat, reject_or_raise
from streamspec_connectors._files.formats.record_layout import RecordLayout, RecordStream
from streamspec_connectors._files.io.blocks import Pieces
from streamspec_connectors._files.io.head import Head
from streamspec_connectors._ranges import Parts

_ARRAY = re.compile(rb"\s*\[(?=\s*[\[{\]])")
_ONE_LINE = bytes.maketrans(b"\r\n", b"  ")
_SPACE, _QUOTE, _COMMA, _BACKSLASH, _OPEN_ARRAY, _CLOSE_ARRAY, _OPEN, _CLOSE = b' ",\\[]{}'


class JsonDocument(RecordStream):
    def batches(self, pieces: Pieces) -> Parts:
        for span in self._spans(pieces):
            yield from self._decode(*span)

    def _parsed(self, pieces: Pieces) -> Iterator[Any]:
        for text, _, starts, ends in self._spans(pieces):
            yield from map(parse_json, _on_one_line(text, starts, ends))

    def _decode(self, text: bytes, line: int, starts: list[int], ends: list[int]) -> Parts:
        records = _on_one_line(text, starts, ends)
        decoded = decode_json(records, self._decoder("JSON", map(parse_json, records)))
        breaks = [found.start() for found in re.finditer(b"\n", text)] if decoded.faults else []
        return reject_or_raise(
            decoded,
            lambda at: text[starts[at] : ends[at]],
            lambda at: line + bisect(breaks, starts[at]),
            self._messages,
            lenient=self._options.lenient,
        )

    def _spans(self, pieces: Pieces) -> Iterator[tuple[bytes, int, list[int], list[int]]]:
        """Yield text, the number of its first line, and where whole records start and end in it."""
        longest = longest_record(self._options)
        text, line, scanned = b"", 1, 0
        in_array: bool | None = None
        closed = False
        for piece in chain(pieces, [b""]):
            text += piece
            if piece and len(text) < min(2 * scanned, longest):  # Keeps a long record linear.
                continue
            if in_array is None and (not piece or len(text.translate(None, b" \t\r\n")) > 4):
                text = text.removeprefix(BOM_UTF8)
                in_array = bool(_ARRAY.match(text))
                text = text.replace(b"[", b" ", in_array)
            if in_array is not None and not closed:
                bounds = np.empty(len(text) + 2, np.int64)
                count, stop = _find_records(np.frombuffer(text, np.uint8), bounds)
                if count:
                    starts, ends = bounds[: 2 * count].reshape(-1, 2).T.tolist()
                    yield text, line, starts, ends
                closed = in_array and text[stop : stop + 1] == b"]"
                line, text = line + text.count(b"\n", 0, stop), text[stop + closed :]
            if in_array is not None and text.strip()[:1] not in (b"" if closed else b"{["):
                cause = "not valid JSON (each record must be an object or an array, in one list)"
                raise self._messages.error(cause, line)
            if (scanned := len(text)) > longest:
                cause = f"the record is longer than {longest} bytes; write the edges as one array"
                raise self._messages.error(cause, line)
        if text.strip() or (in_array and not closed):
            raise self._messages.error("the JSON is cut short; get a complete copy", line)


def _on_one_line(text: bytes, starts: list[int], ends: list[int]) -> list[bytes]:
    return list(map(text.translate(_ONE_LINE).__getitem__, map(slice, starts, ends)))


@kernel
def _find_records(text: NDArray[np.uint8], bounds: NDArray[np.int64]) -> tuple[int, int]:
    """Return how many whole objects and arrays the text starts with, and where the rest begins."""
    count = depth = start = 0
    quoted = escaped = False
    for at in range(len(text)):
        byte = text[at]
        if quoted:
            quoted = escaped or byte != _QUOTE
            escaped = not escaped and byte == _BACKSLASH
        elif byte in (_OPEN, _OPEN_ARRAY):
            if depth == 0:
                start = at
            depth += 1
        elif depth == 0:
            if byte > _SPACE and byte != _COMMA:
                return count, at
        elif byte == _QUOTE:
            quoted = True
        elif byte in (_CLOSE, _CLOSE_ARRAY):
            depth -= 1
            if depth == 0:
                bounds[2 * count], bounds[2 * count + 1] = start, at + 1
                count += 1
    return count, start if depth else len(text)


class JsonLines(LineFormat):
    def __init__(self, head: Head, options: ReadOptions, messages: Messages) -> None:
        sample = [parse_json(line.text) for line in head.lines]
        self._layout = RecordLayout("JSON lines", sample, options, messages)
        self.description = self._layout.description
        self.filters = bool(options.where)

    def decode(self, text: bytes, line: int, offset: int) -> Decoded:
        layout = self._layout
        if decoded := decode_objects(text[:-1], layout.decoder):
            return decoded
        lines = text.split(b"\n")[:-1]
        # If every line opens an object, or every line an array, none is blank or a comment.
        between = {b"{": b"}\n{", b"[": b"]\n["}.get(text[:1])
        if between and text.count(between) + 1 == len(lines) > 1:
            return decode_one_by_one(lines, layout.decoder)
        kept = [at for at, each in enumerate(lines) if each.lstrip()[:1] not in b"#%"]
        if layout.tombstones_repeat:  # In a file they have lost their keys.
            kept = [at for at in kept if lines[at].strip() != b"null"]
        records = [lines[at] for at in kept]
        return decode_json(records, layout.decoder).of_records(kept)

"""Blocks of text become batches in the same way for files and pipes."""

from collections.abc import Callable, Iterable
from functools import partial
from operator import add
from pathlib import Path

from streamspec.contracts import Description, ReadOptions, Source
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._files.formats.base import (
    LineFormat,
    StreamFormat,
    UnfinishedRecord,
    reject_or_raise,
)
from streamspec_connectors._files.io.blocks import Block, Position
from streamspec_connectors._files.io.paths import job_name
from streamspec_connectors._ranges import Parts


class TextSource(Source):
    def __init__(self, path: Path | None, messages: Messages, options: ReadOptions) -> None:
        self.name = "stdin" if path is None else job_name(path)
        self.format: LineFormat | StreamFormat | None = None
        self._messages = messages
        self._options = options

    def describe(self) -> Description:
        return (self.format and self.format.description) or Description()

    def _decode(
        self,
        blocks: Iterable[Block],
        offset: int,
        passed: Callable[[int, Position | None], None] = lambda offset, position: None,
        *,
        first_file: bool = True,
        finished: bool = True,
        whole: bool = True,
    ) -> Parts:
        """`passed` is told each offset that is reached, and where a read could go on from it."""
        if not isinstance(self.format, LineFormat):
            return
        form, held, line = self.format.for_one_read(), b"", 0

        def parts(decoded: Decoded, text: bytes, position: Position | None) -> Parts:
            nonlocal offset
            records = form.records(text) if decoded.faults else []
            offset += decoded.offsets
            lenient = self._options.lenient and form.may_grow
            if lenient or not decoded.faults:
                passed(offset, position)
            return reject_or_raise(
                decoded, records.__getitem__, partial(add, line), self._messages, lenient=lenient
            )

        for block in blocks:
            if block.flaw:
                if held:
                    yield from parts(form.decode_last(held, line, offset), held, None)
                held, line = b"", block.first_line
                yield from parts(Decoded.of_fault(block.flaw), block.text, block.end)
                continue
            if not held:
                line = max(block.first_line, form.first_line if first_file else 1)
            if line < block.end.line:
                text = held + block.text.split(b"\n", max(line - block.first_line, 0))[-1]
                try:
                    decoded, held, whole_lines = form.decode(text, line, offset), b"", 0
                except UnfinishedRecord as rest:
                    held, whole_lines = text.split(b"\n", rest.index)[-1], rest.index
                    decoded = form.decode_last(text := text[: -len(held)], line, offset)
                yield from parts(decoded, text, None if held else block.end)
                line += whole_lines
        if held and finished:
            yield from parts(form.decode_last(held, line, offset), held, None)
        if first_file and whole:
            form.check_end(offset)

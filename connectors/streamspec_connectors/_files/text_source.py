"""What files and pipes share: blocks of text to batches."""

from collections.abc import Callable, Iterable
from pathlib import Path

from streamspec.contracts import Description, ReadOptions, Source
from streamspec_connectors._files.blocks import Block, Position
from streamspec_connectors._files.format import Format, StreamFormat, Unfinished
from streamspec_connectors._files.messages import Messages
from streamspec_connectors._files.names import job_name
from streamspec_connectors._formats.fields import FLAWS, OPEN_QUOTE
from streamspec_connectors._ranges import Batches


class TextSource(Source):
    def __init__(self, path: Path | None, messages: Messages, options: ReadOptions) -> None:
        self.name = "stdin" if path is None else job_name(path)
        self.format: Format | StreamFormat | None = None
        self._messages = messages
        self._options = options

    def describe(self) -> Description:
        return (self.format and self.format.description) or Description()

    def _decode(
        self,
        blocks: Iterable[Block],
        offset: int,
        passed: Callable[[int, Position], None] = lambda offset, position: None,
    ) -> Batches:
        """Yield all updates before the first fault. `passed` is told of each finished block."""
        if not isinstance(self.format, Format):
            return
        form, held, line = self.format.for_one_read(), b"", 0
        for block in blocks:
            if not held:
                line = max(block.first_line, form.first_line)
            if line < block.end.line:
                text = held + block.text.split(b"\n", max(line - block.first_line, 0))[-1]
                try:
                    decoded, held, whole_lines = form.decode(text, line, offset), b"", 0
                except Unfinished as rest:
                    held, whole_lines = text.split(b"\n", rest.index)[-1], rest.index
                    decoded = form.decode(text[: -len(held)], line, offset)
                if decoded.faults:
                    at, cause = decoded.faults[0]
                    yield decoded.batch[decoded.records < at]
                    raise self._messages.error(cause, line + at)
                offset += len(decoded.batch)
                line += whole_lines
                yield decoded.batch
            if not held:
                passed(offset, block.end)
        if held and not self.growing:
            raise self._messages.error(FLAWS[OPEN_QUOTE], line)
        form.check_end(offset)

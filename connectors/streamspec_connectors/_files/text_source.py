"""What files and pipes share: blocks of text to batches."""

from collections.abc import Callable, Iterable
from pathlib import Path

from streamspec.contracts import Description, ReadOptions, Source
from streamspec_connectors._files.blocks import Block, Position
from streamspec_connectors._files.format import Format
from streamspec_connectors._files.messages import Messages
from streamspec_connectors._ranges import Batches


class TextSource(Source):
    def __init__(self, path: Path | None, messages: Messages, options: ReadOptions) -> None:
        self.name = "stdin" if path is None else _name(path)
        self._messages = messages
        self._options = options
        self._format: Format | None = None
        self._description: Description | None = None

    def describe(self) -> Description:
        return (self._format and self._format.description) or self._description or Description()

    def _decode(
        self,
        blocks: Iterable[Block],
        offset: int,
        passed: Callable[[int, Position], None] = lambda offset, position: None,
    ) -> Batches:
        """Yield all updates before the first fault. `passed` is told of each finished block."""
        if (form := self._format) is None:
            return
        for block in blocks:
            line = max(block.first_line, form.first_line)
            if line < block.end.line:
                text = block.text.split(b"\n", line - block.first_line)[-1]
                decoded = form.decode(text, line, offset)
                self._description = self._description or decoded.description
                if decoded.faults:
                    at, cause = decoded.faults[0]
                    yield decoded.batch[decoded.records < at]
                    raise self._messages.error(cause, line + at)
                offset += len(decoded.batch)
                yield decoded.batch
            passed(offset, block.end)
        form.check_end(offset)


def _name(path: Path) -> str:
    # KONECT puts its "suffix" first, as in out.opsahl-powergrid.
    name = path.name.lstrip(".")
    if name.startswith("out.") and len(name.split(".")[1]) > len("edges"):
        name = name.removeprefix("out.")
    return name.partition(".")[0] or "file"

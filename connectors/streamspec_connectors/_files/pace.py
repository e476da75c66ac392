"""The graphs of the PACE challenges: `p tw NODES EDGES`, then an edge a line; `c` comments."""

import re
from collections.abc import Sequence

import numpy as np

from streamspec.contracts import Batch, Description, ReadOptions
from streamspec_connectors._files.counted import CountedFormat
from streamspec_connectors._files.head import Line
from streamspec_connectors._files.messages import Messages
from streamspec_connectors._formats.decoded import Decoded

_COMMENT = re.compile(rb"^c\b.*", re.MULTILINE)
_PACE = (b"tw", b"td", b"tdp", b"tww", b"ds", b"vc", b"cep")
_DIMACS = (b"sp", b"edge", b"edges", b"col", b"max", b"min", b"ocr")


def problem_line(lines: Sequence[Line]) -> Line | None:
    line = next((line for line in lines if not _COMMENT.match(line.text)), None)
    pattern = rb"p\s+(%b)(\s+\d{1,18}){2,3}\s*" % b"|".join(_PACE + _DIMACS)
    return line if line and re.fullmatch(pattern, line.text) else None


class PaceGraph(CountedFormat):
    description: Description

    def __init__(self, problem: Line, options: ReadOptions, messages: Messages) -> None:
        _, kind, nodes, edges, *more = problem.text.split()
        if kind not in _PACE or more:
            raise messages.error(
                f"DIMACS files of kind '{kind.decode()}' are not supported; keep only the edge "
                "lines and skip their tag with --columns _,src,dst",
                problem.number,
            )
        if options.columns not in (None, ("src", "dst")):
            raise messages.error("a PACE graph has fixed columns; leave out --columns")
        super().__init__(problem.number, int(edges), messages)
        self._nodes = int(nodes)
        self.description = Description(weighted=False, shape=(self._nodes, self._nodes))

    def decode(self, text: bytes, line: int, offset: int) -> Decoded:
        table = self.table(
            _COMMENT.sub(b"", text) if b"c" in text else text, offset, ("src", "dst")
        )
        src, dst = table.indices(0, "src", self._nodes), table.indices(1, "dst", self._nodes)
        return table.decoded(Batch(src, dst, np.ones(len(src))), self.description)

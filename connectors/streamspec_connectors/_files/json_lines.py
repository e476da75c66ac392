"""One JSON record a line."""

from dataclasses import replace

import numpy as np

from streamspec.contracts import ReadOptions
from streamspec_connectors._files.format import Format
from streamspec_connectors._formats.decoded import Decoded
from streamspec_connectors._formats.json_records import decode_json


class JsonLines(Format):
    def __init__(self, options: ReadOptions) -> None:
        self._options = options

    def decode(self, text: bytes, line: int, offset: int) -> Decoded:
        lines = text.split(b"\n")[:-1]
        if text.count(b"}\n{") + 1 == len(lines) > 1:  # No line is blank or a comment.
            return decode_json(lines, self._options)
        kept = [at for at, each in enumerate(lines) if each.lstrip()[:1] not in b"#%"]
        decoded = decode_json([lines[at] for at in kept], self._options)
        faults = [(kept[index], cause) for index, cause in decoded.faults]
        return replace(decoded, records=np.array(kept, np.int64)[decoded.records], faults=faults)

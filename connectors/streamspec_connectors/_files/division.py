"""Divides a plain file of lines among workers."""

import os
from typing import BinaryIO

from streamspec.contracts import ReadOptions
from streamspec_connectors._files.pieces import Pieces, piece_size
from streamspec_connectors._formats.limits import longest_record
from streamspec_connectors._formats.messages import Messages

_ROOM_FOR_A_HEADER = 1 << 16


def lines_of_piece(
    file: BinaryIO, number: int, count: int, options: ReadOptions, messages: Messages
) -> tuple[int, Pieces]:
    """Where the piece starts, and its bytes. Each line goes to the piece in which it begins."""
    size = file.seek(0, os.SEEK_END)

    def start_of(piece: int) -> int:
        if piece == 0:
            return 0
        file.seek(min(max(size * piece // count, _ROOM_FOR_A_HEADER), size) - 1)
        if not file.readline(longest_record(options)).endswith(b"\n") and file.tell() < size:
            raise messages.error("no line ends near the start of a piece")
        return file.tell()

    start, end, step = start_of(number), start_of(number + 1), piece_size(options)
    file.seek(start)
    return start, (file.read(min(step, end - at)) for at in range(start, end, step))

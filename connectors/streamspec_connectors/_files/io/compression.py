"""Compressed streams are unpacked a piece at a time, so that no ratio grows the memory."""

import bz2
import lzma
import re
import secrets
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import zstandard

from streamspec_connectors._decode.limits import LARGEST_WINDOW
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._files.io.blocks import Pieces


class _Gunzip:
    """Gives zlib the interface that the decompressors of bz2 and lzma share."""

    def __init__(self) -> None:
        self._zlib = zlib.decompressobj(zlib.MAX_WBITS | 16)

    def decompress(self, data: bytes, most: int) -> bytes:
        return self._zlib.decompress(self._zlib.unconsumed_tail + data, most)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._zlib, name)


_COMPRESSIONS: tuple[tuple[str, bytes, Callable[[], Any]], ...] = (
    ("gzip", rb"\x1f\x8b", _Gunzip),
    ("xz", rb"\xfd7zXZ", partial(lzma.LZMADecompressor, memlimit=LARGEST_WINDOW)),
    ("bzip2", rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.BZ2Decompressor),
)
_ZSTD = rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"
COMPRESSED = b"|".join([*(magic for _, magic, _ in _COMPRESSIONS), _ZSTD])
_PADDING = b"\0\r\n"
"""Tapes and scripts add these bytes after a stream."""


def decompressed(start: bytes, pieces: Pieces, size: int, messages: Messages) -> Pieces | None:
    """Unpack `pieces`, which begin with `start`. Return None if they are not compressed."""
    for name, magic, decompressor in _COMPRESSIONS:
        if re.match(magic, start):
            return _streams(pieces, name, decompressor, size, messages)
    return _zstd_frames(pieces, size, messages) if re.match(_ZSTD, start) else None


def _streams(
    pieces: Pieces, name: str, new_decompressor: Callable[[], Any], size: int, messages: Messages
) -> Pieces:
    # Not lzma.open or bz2.open: they end in silence at a damaged stream that follows a sound one.
    decompressor = None
    for data in pieces:
        while decompressor is not None or (data := data.lstrip(_PADDING)):
            decompressor = decompressor or new_decompressor()
            try:
                text, data = decompressor.decompress(data, size), b""
            except (OSError, zlib.error, lzma.LZMAError) as error:
                raise messages.error(_cause(name, str(error))) from None
            if text:
                yield text
            if decompressor.eof:
                data, decompressor = decompressor.unused_data, None
            elif not text:
                break
    if decompressor is not None:
        raise messages.error(_cause(name, "truncated"))


def _zstd_frames(pieces: Pieces, size: int, messages: Messages) -> Pieces:
    # Arrow's decompressor would start its allocator, which reserves up to 1 GiB of address space.
    source = _EndMarked(pieces)
    decompressor = zstandard.ZstdDecompressor(max_window_size=LARGEST_WINDOW)
    stream = decompressor.stream_reader(source, size, read_across_frames=True)  # type: ignore[arg-type]
    try:
        while (text := stream.read1(size)) and not source.ended:
            yield text
    except zstandard.ZstdError as error:
        raise messages.error(_cause("zstd", "truncated" if source.ended else str(error))) from None
    if text != source.mark:
        raise messages.error(_cause("zstd", "truncated"))


class _EndMarked:
    """Appends one more zstd frame, which decodes only if the last one was complete.

    The reader of `zstandard` does not itself notice a missing end.
    """

    def __init__(self, pieces: Pieces) -> None:
        self._pieces = pieces
        self.mark, self.ended = secrets.token_bytes(16), False
        frame = zstandard.compress(self.mark)
        # Older libraries would drop half a header if a whole frame followed it in one piece.
        self._last_pieces = iter([frame[:1], frame[1:]])

    def read(self, size: int) -> bytes:
        piece = b"" if self.ended else next(self._pieces, b"")
        self.ended = not piece
        return piece or next(self._last_pieces, b"")


def _cause(name: str, error: str) -> str:
    if "truncated" in error.lower():
        return f"the {name} data is cut short; get a complete copy"
    if "memory" in error.lower():
        return f"the {name} data needs a window above {LARGEST_WINDOW >> 20} MiB; unpack it first"
    return f"the {name} data is corrupt; get a new copy"

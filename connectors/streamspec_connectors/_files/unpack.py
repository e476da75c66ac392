"""Stored bytes to UTF-8 text. Compression and encoding are told by content, never by name."""

import bz2
import codecs
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

from streamspec_connectors._files.messages import Messages

Pieces = Iterator[bytes]
"""Consecutive bytes, in pieces that are never empty."""


class _Gunzip:
    """zlib with the interface that the decompressors of bz2 and lzma share."""

    def __init__(self) -> None:
        self._zlib = zlib.decompressobj(zlib.MAX_WBITS | 16)

    def decompress(self, data: bytes, most: int) -> bytes:
        return self._zlib.decompress(self._zlib.unconsumed_tail + data, most)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._zlib, name)


_COMPRESSIONS: tuple[tuple[str, bytes, Callable[[], Any]], ...] = (
    ("gzip", rb"\x1f\x8b", _Gunzip),
    ("xz", rb"\xfd7zXZ", lzma.LZMADecompressor),
    ("bzip2", rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.BZ2Decompressor),
)
_ENCODINGS = (("utf-32", rb"\xff\xfe\0\0|\0\0\xfe\xff"), ("utf-16", rb"\xff\xfe|\xfe\xff"))
_NOT_TEXT = (
    (rb"PK\x03\x04", "this is a zip archive, a workbook or an .npz file; unpack or export it"),
    (rb"\x28\xb5\x2f\xfd", "this is compressed with zstd; pipe it in through zstdcat"),
    (rb"PAR1\x15|ARROW1\0", "this is a Parquet or Arrow file; pass it as a table in Python"),
    (rb"(?s).{257}ustar", "this is a tar archive; unpack it and name the file inside"),
    (rb"(?s).{0,64}\0", "this is binary data, or UTF-16 without a mark; save it as UTF-8 text"),
)
_LONGEST_MAGIC = 10


def unpack(pieces: Pieces, size: int, messages: Messages) -> tuple[Pieces, bool]:
    """The text, decompressed `size` bytes at a time, and whether it is stored as it is."""
    start, stored = _peek(pieces)
    pieces = stored
    for name, magic, decompressor in _COMPRESSIONS:
        if re.match(magic, start):
            start, pieces = _peek(_decompressed(pieces, name, decompressor, size, messages))
            break
    for encoding, mark in _ENCODINGS:
        if re.match(mark, start):
            return _transcoded(pieces, encoding, messages), False
    for magic, cause in _NOT_TEXT:
        if re.match(magic, start):
            raise messages.error(cause)
    return pieces, pieces is stored


def _peek(pieces: Pieces) -> tuple[bytes, Pieces]:
    start = b""
    for piece in pieces:
        start += piece
        if len(start) >= _LONGEST_MAGIC or b"\n" in start:  # A live pipe may send no more for now.
            break
    return start, chain([start] if start else [], pieces)


def _decompressed(
    pieces: Pieces, name: str, new_decompressor: Callable[[], Any], size: int, messages: Messages
) -> Pieces:
    # Not lzma.open or bz2.open: they end in silence at a damaged stream that follows a sound one.
    decompressor = None
    for data in pieces:
        while decompressor is not None or (data := data.lstrip(b"\0")):  # Zeros may pad a stream.
            decompressor = decompressor or new_decompressor()
            try:
                text, data = decompressor.decompress(data, size), b""
            except (OSError, zlib.error, lzma.LZMAError):
                raise messages.error(f"the {name} data is corrupt; get a new copy") from None
            if text:
                yield text
            if decompressor.eof:
                data, decompressor = decompressor.unused_data, None
            elif not text:
                break
    if decompressor is not None:
        raise messages.error(f"the {name} data is cut short; get a complete copy")


def _transcoded(pieces: Pieces, encoding: str, messages: Messages) -> Pieces:
    try:
        yield from map(str.encode, codecs.iterdecode(pieces, encoding))
    except UnicodeError:
        raise messages.error(f"the text is not valid {encoding.upper()}; save it anew") from None

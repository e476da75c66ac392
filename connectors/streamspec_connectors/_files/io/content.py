"""Stored bytes are unpacked. Their content, not their name, tells compression and encoding."""

import codecs
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import msgpack

from streamspec.contracts import ReadOptions
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._files.io.blocks import Pieces, peek, piece_size
from streamspec_connectors._files.io.compression import COMPRESSED, decompressed

_ENCODINGS = (
    ("utf-32", rb"\xff\xfe\0\0|\0\0\xfe\xff"),
    ("utf-16", rb"\xff\xfe|\xfe\xff"),
    ("utf-16-le", rb"([\t-~]\0){3}"),
    ("utf-16-be", rb"(\0[\t-~]){3}"),
)
_PICKLE = rb"\x80[\x02-\x05]"
_ARROW_STREAM = rb"\xff\xff\xff\xff"
_CONTAINER = re.compile(rb"[\x80-\x9f]|[\xdc-\xdf]")
NEEDS_SEEKING = {
    "parquet": rb"PAR1[\x00-\x08\x0b\x0c\x0e-\x1f]",
    "arrow": rb"ARROW1\0",
    "zip": rb"PK(\x03\x04|\x05\x06)",
}
_OTHER_PACKERS = {
    "lz4": rb"\x04\x22\x4d\x18|\x02\x21\x4c\x18",
    "Snappy": rb"\xff\x06\0\0sNaPpY|\x82SNAPPY\0",
    "lzma": rb"\x5d\0\0",
    "compress": rb"\x1f\x9d",
    "7-Zip": rb"7z\xbc\xaf\x27\x1c",
    "RAR": rb"Rar!\x1a\x07",
}
_REFUSED = (
    (
        b"|".join(NEEDS_SEEKING.values()),
        "a zip, .npz, Parquet or Arrow file cannot be read from a pipe or an archive; "
        "save it as a file of its own and name that",
    ),
    (_PICKLE, "this is a pickle, which could run code and is never loaded; save an edge list"),
    (rb"Obj\x01", "this is an Avro container file; convert it to Parquet or JSON lines"),
    (rb"\xd0\xcf\x11\xe0", "this is a workbook in the old format; save it as .xlsx or CSV"),
    (rb"MATLAB 7|\x89HDF", "this is an HDF5 file; save it with -v7, or as Matrix Market"),
    (rb"(?s)ORC.{0,12}[\0-\x08]", "this is an ORC file; convert it to Parquet"),
    (rb"(?s)FEA1.{0,12}\0", "this is a Feather 1 file; write it with version=2"),
    (rb"SQLite format 3\0", "this is an SQLite database; export the table as CSV"),
    (COMPRESSED, "this is compressed twice; unpack it once"),
    *(
        (magic, f"this is packed with {name}; unpack it, or use gzip, bzip2, xz or zstd")
        for name, magic in _OTHER_PACKERS.items()
    ),
    (rb"(?s).{257}ustar[\0 ]", "this is a tar archive; unpack it and name the file inside"),
)


@dataclass(frozen=True)
class Content:
    start: bytes
    """The first of `pieces`."""
    pieces: Pieces
    binary: str | None = None
    """The name of a binary format, or None for text, which is then in UTF-8."""
    as_stored: bool = False


def unpack(
    stored: Pieces, options: ReadOptions, messages: Messages, claim: Callable[[bytes], str | None]
) -> Content:
    """`claim` names the format that takes these first bytes as they are, if any does."""
    start, pieces = peek(stored)
    if plain := decompressed(start, pieces, piece_size(options), messages):
        start, pieces = peek(plain)
    if name := claim(start):
        return Content(start, pieces, name)
    for magic, cause in _REFUSED:
        if re.match(magic, start):
            raise messages.error(cause)
    if re.match(_ARROW_STREAM, start):
        return Content(start, pieces, "arrow")
    told_text = options.encoding or options.format
    if options.format == "msgpack" or (not told_text and _is_msgpack(start)):
        return Content(start, pieces, "msgpack")
    if encoding := _encoding(start, options.encoding):
        return Content(*peek(_transcoded(pieces, encoding, messages)))
    if b"\0" in start[:64].partition(b"\n")[0]:
        raise messages.error("this is binary data; if it is text, name its --encoding")
    return Content(start, pieces, as_stored=plain is None)


def _is_msgpack(start: bytes) -> bool:
    """Maps and arrays begin with what are letters in a code page, but text soon has others."""
    if not re.match(rb"(?s)[\x80-\x9f]|\xde\0|(\xdc..|\xdd....)[\x80-\x9f\xdc-\xdf]", start):
        return False
    unpacker = msgpack.Unpacker()
    unpacker.feed(start := start[:256])
    with suppress(msgpack.OutOfData):
        while (at := unpacker.tell()) < len(start):
            if not _CONTAINER.match(start, at):
                return False
            try:
                unpacker.skip()
            except ValueError:
                return False
    # Too little to hold one record could still be a line of names.
    return at > 0 or not re.fullmatch(rb"[^\0-\x08\x0e-\x1f]*[ -~]\r?\n[^\0-\x08\x0e-\x1f]*", start)


def _encoding(start: bytes, named: str | None) -> str | None:
    """Return None for text that can be split as it is. A byte-order mark outweighs the option."""
    marked = start.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if named and not marked and (name := codecs.lookup(named).name) not in ("utf-16", "utf-32"):
        return None if name in ("utf-8", "utf-8-sig") else name
    found = next((encoding for encoding, mark in _ENCODINGS if re.match(mark, start)), None)
    return found or (None if marked else named)


def _transcoded(pieces: Pieces, encoding: str, messages: Messages) -> Pieces:
    try:
        yield from map(str.encode, codecs.iterdecode(pieces, encoding))
    except UnicodeError:
        cause = (
            f"the text is not valid {encoding.upper()}; name its true --encoding or save it anew"
        )
        raise messages.error(cause) from None

"""A zip archive is read if it holds one file of data, beside any readme or licence."""

import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, BinaryIO
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile

from streamspec.contracts import InputError
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._files.io.blocks import Pieces

# Network Repository adds a readme to each archive, and macOS a shadow of each file.
_HIDDEN = re.compile(r"/$|(^|/)(__MACOSX/|\.(?!\.?/))")
_PROSE = r"(\.(txt|md|rst|html?|pdf))?$"
_SURELY_PROSE = re.compile(rf"(?i)(^|/)(readme[^/]*|licen[sc]e){_PROSE}")
_LIKELY_PROSE = re.compile(rf"(?i)(^|/)licen[sc]e[^/.]*(\.\d+)*{_PROSE}")
"""Such a file is left out only if another remains."""
_DAMAGE = (BadZipFile, zlib.error, EOFError, NotImplementedError, ValueError, OverflowError)


@contextmanager
def opened_zip(file: BinaryIO, messages: Messages) -> Iterator[ZipFile]:
    try:
        with ZipFile(file) as archive:
            yield archive
    except _DAMAGE as error:
        if isinstance(error, InputError):
            raise
        raise messages.error("the zip archive is cut short or corrupt; get a new copy") from None


def open_member(archive: ZipFile, name: str, messages: Messages) -> IO[bytes]:
    member = archive.getinfo(name)
    # Of the other methods, zipfile unpacks without a bound on memory.
    if member.flag_bits & 1 or member.compress_type not in (ZIP_STORED, ZIP_DEFLATED):
        raise messages.error("the zip archive is encrypted or not packed with deflate; unpack it")
    return archive.open(member)


def sole_member(file: BinaryIO, size: int, messages: Messages) -> Pieces:
    with opened_zip(file, messages) as archive:
        names = [name for name in archive.namelist() if not _HIDDEN.search(name)]
        names = [name for name in names if not _SURELY_PROSE.search(name)]
        names = [name for name in names if not _LIKELY_PROSE.search(name)] or names
        if {"[Content_Types].xml", "mimetype"} & set(names):
            raise messages.error(
                "this is a document but no Excel workbook; export the sheet as CSV"
            )
        if len(names) > 1 and all(name.endswith(".npy") for name in names):
            raise messages.error(
                "these are NumPy arrays; save one alone, or use scipy.sparse.save_npz"
            )
        if len(names) != 1:
            raise messages.error(
                f"the zip archive holds {len(names)} files ({shown(', '.join(names))}), not one; "
                "unpack it and name those to read"
            )
        with open_member(archive, names[0], messages) as member:
            yield from iter(partial(member.read, size), b"")

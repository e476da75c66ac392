"""Page headers bound the bytes of a Parquet column's rows, before Arrow decodes them.

A dictionary or a shared prefix lets a few bytes stand for a value of any length. PyArrow does not
show pages, so their headers are read here. Damage only ends the search, since Arrow reports it.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamspec.contracts import kernel
from streamspec_connectors._decode.arrow_arrays import POOL

Struct = dict[int, Any]
"""A struct holds integers, booleans and nested structs, by the numbers of their fields."""
# The numbers of fields and encodings in parquet.thrift.
_SIZE, _STORED_SIZE, _DATA, _DICTIONARY, _DATA_V2 = 2, 3, 5, 7, 8
_COUNT, _ENCODING = 1, 2
_ENCODING_V2, _DEFINITION_BYTES, _REPETITION_BYTES, _IS_COMPRESSED = 4, 5, 6, 7
_PLAIN, _INDEX_ENCODINGS, _DELTA_BYTE_ARRAY = 0, (2, 8), 7
_HEADER_SIZES = 1 << 8, 1 << 14, 1 << 24
_DAMAGE = ArithmeticError, LookupError, OSError, TypeError, ValueError, pa.ArrowException


@dataclass
class PageSizes:
    """Describes the data pages of a column of strings or bytes in one row group."""

    rows: list[int] = field(default_factory=list)
    sizes: list[int] = field(default_factory=list)
    """The values of each page take at most this many bytes."""
    distinct: int = 0
    """The column takes at most this many bytes if each value is held once."""
    as_dictionary: bool = True
    """Whether Arrow can read these encodings into a dictionary."""


def page_sizes(file: Any, chunk: Any, *, nullable: bool) -> PageSizes:
    """`chunk` is the metadata of the column in its row group."""
    pages, longest = PageSizes(), 0
    with suppress(*_DAMAGE):
        for header, start in _headers(file, chunk):
            size = distinct = int(header[_SIZE])
            if _DICTIONARY in header:
                body = _unpacked(file.read_at(header[_STORED_SIZE], start), size, chunk)
                longest = _longest_value(body) if len(body) else size // header[_DICTIONARY][_COUNT]
            elif data := header.get(_DATA) or header.get(_DATA_V2):
                rows, encoding = (
                    int(data[_COUNT]),
                    data[_ENCODING if _DATA in header else _ENCODING_V2],
                )
                if encoding in _INDEX_ENCODINGS:
                    size, distinct = rows * longest, 0
                elif encoding == _DELTA_BYTE_ARRAY:
                    stored = file.read_at(header[_STORED_SIZE], start)
                    prefix = _longest_prefix(_values(stored, header, chunk, nullable), rows)
                    size = distinct = size + rows * min(prefix, size)
                pages.as_dictionary &= encoding in (_PLAIN, *_INDEX_ENCODINGS)
                pages.rows.append(max(rows, 0))
                pages.sizes.append(max(size, 0))
            pages.distinct += distinct
    return pages


def _headers(file: Any, chunk: Any) -> Iterator[tuple[Struct, int]]:
    """Each with the place in the file at which its page starts."""
    at = chunk.data_page_offset
    if chunk.has_dictionary_page and 0 < chunk.dictionary_page_offset < at:
        at = chunk.dictionary_page_offset
    end = at + chunk.total_compressed_size
    while at < end:
        for size in _HEADER_SIZES:  # Statistics can make a header long.
            with suppress(IndexError, RecursionError):
                header, length = read_struct(file.read_at(min(size, end - at), at))
                break
        else:
            return
        if not 0 <= header[_STORED_SIZE] <= min(end, file.size()) - at:
            return
        yield header, at + length
        at += length + header[_STORED_SIZE]


def _unpacked(stored: bytes, size: int, chunk: Any) -> NDArray[np.uint8]:
    """Unpack a page. It is empty for a codec that PyArrow does not offer, such as Hadoop's LZ4."""
    if (codec := chunk.compression) != "UNCOMPRESSED":
        name = "lz4_raw" if codec == "LZ4" else codec
        try:
            stored = pa.decompress(stored, size, name, asbytes=True, memory_pool=POOL)
        except _DAMAGE:
            stored = b""
    return np.frombuffer(stored, np.uint8)


def _values(stored: bytes, header: Struct, chunk: Any, nullable: bool) -> NDArray[np.uint8]:
    """Return a data page without the levels that mark its nulls."""
    if _DATA in header:
        body = _unpacked(stored, header[_SIZE], chunk)
        return body[4 + int.from_bytes(body[:4].tobytes(), "little") :] if nullable else body
    data = header[_DATA_V2]
    levels = data[_DEFINITION_BYTES] + data[_REPETITION_BYTES]
    if not data.get(_IS_COMPRESSED, True):
        return np.frombuffer(stored[levels:], np.uint8)
    return _unpacked(stored[levels:], header[_SIZE] - levels, chunk)


@kernel
def _longest_value(page: NDArray[np.uint8]) -> int:
    """Each value follows its length, which takes four bytes."""
    at = longest = 0
    while at + 4 <= len(page):
        length = 0
        for place in range(4):
            length |= _byte(page, at + place) << 8 * place
        at, longest = at + 4 + length, max(longest, length)
    return min(longest, len(page))


@kernel
def _longest_prefix(page: NDArray[np.uint8], rows: int) -> int:
    """The page opens with the lengths of the prefixes, in the encoding DELTA_BINARY_PACKED."""
    block, at = _varint(page, 0)
    miniblocks, at = _varint(page, at)
    count, at = _varint(page, at)
    first, at = _varint(page, at)
    longest = length = (first >> 1) ^ -(first & 1)
    left = min(count, rows) - 1
    while left > 0 and 0 < miniblocks <= block:
        least, widths = _varint(page, at)
        least, at = (least >> 1) ^ -(least & 1), widths + miniblocks
        if at > len(page):
            break
        for miniblock in range(miniblocks):
            width, values = _byte(page, widths + miniblock), min(block // miniblocks, left)
            if at + (width * values + 7) // 8 > len(page):
                return longest
            bits = held = 0
            for _ in range(values):
                while held < width:
                    bits, held, at = bits | _byte(page, at) << held, held + 8, at + 1
                length += least + (bits & (1 << width) - 1)
                bits, held, longest = bits >> width, held - width, max(longest, length)
            left -= values
    return longest


@kernel
def _varint(page: NDArray[np.uint8], at: int) -> tuple[int, int]:
    """Return the number, of five bytes at most, and the place after it."""
    number = 0
    for shift in range(0, 35, 7):
        byte = _byte(page, at)
        number, at = number | (byte & 127) << shift, at + 1
        if byte < 128:
            break
    return number, at


@kernel
def _byte(page: NDArray[np.uint8], at: int) -> Any:
    """Return the byte at a place, or 0 beyond the end."""
    return np.int64(page[at]) if at < len(page) else np.int64(0)


_TRUE, _FALSE, _INTEGERS, _BINARY, _STRUCT = 1, 2, (4, 5, 6), 8, 12


def read_struct(data: bytes, at: int = 0) -> tuple[Struct, int]:
    """Return the struct and the place after it. Raises IndexError if it is cut short."""
    fields: Struct = {}
    number = 0
    while byte := data[at]:
        step, kind, at = byte >> 4, byte & 15, at + 1
        if step:
            number += step
        else:
            number, at = _signed(data, at)
        if kind in _INTEGERS:
            fields[number], at = _signed(data, at)
        elif kind in (_TRUE, _FALSE):
            fields[number] = kind == _TRUE
        elif kind == _STRUCT:
            fields[number], at = read_struct(data, at)
        elif kind == _BINARY:
            length, at = _unsigned(data, at)
            at += length
        else:
            raise ValueError(f"a field has the type {kind}")
    return fields, at + 1


def _unsigned(data: bytes, at: int) -> tuple[int, int]:
    number = 0
    for place in range(10):
        number |= (data[at + place] & 127) << 7 * place
        if data[at + place] < 128:
            return number, at + place + 1
    raise ValueError("an integer is too long")


def _signed(data: bytes, at: int) -> tuple[int, int]:
    number, at = _unsigned(data, at)
    return (number >> 1) ^ -(number & 1), at

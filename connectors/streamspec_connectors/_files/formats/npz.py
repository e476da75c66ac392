"""The files of `scipy.sparse.save_npz` are read a slice at a time. Nothing is unpickled."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tokenize import TokenError
from typing import Any
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from streamspec.contracts import Description, InputError, ReadOptions
from streamspec_connectors._decode.field_map import refuse_fields
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._decode.tables.matrices import matrix_entries, skew_checksum
from streamspec_connectors._files.formats.base import check_shape
from streamspec_connectors._files.io.fingerprint import FingerprintedFile
from streamspec_connectors._files.io.paths import job_name
from streamspec_connectors._files.io.zip_archives import open_member, opened_zip
from streamspec_connectors._ranges import Batches, BatchSource

Entries = Iterator[tuple[NDArray[Any], NDArray[Any], NDArray[Any]]]
"""Each item holds rows, columns and values."""

_LAYOUTS = ("csr", "csc", "bsr", "coo", "dia")
_DAMAGED = "the .npz file is damaged or holds no real sparse matrix; write it with save_npz"
_MOST_AT_ONCE = 1 << 20
"""Bounds the items in one block, and the number of diagonals."""


class _Array:
    """One stored array, whose items are taken in order."""

    def __init__(self, archive: ZipFile, name: str, kinds: str, messages: Messages) -> None:
        self._messages = messages
        try:
            self._file = open_member(archive, f"{name}.npy", messages)
            if npy.read_magic(self._file) != (1, 0):  # Later versions allow a header of any size.
                raise messages.error(_DAMAGED)
            self.shape, self.by_columns, self.dtype = npy.read_array_header_1_0(self._file)
        except (KeyError, SyntaxError, TokenError, TypeError, IndexError, RecursionError):
            raise messages.error(_DAMAGED) from None
        if self.dtype.kind == "c":
            raise messages.error("complex matrices are not supported; write [[A, -B], [B, A]]")
        sound = self.dtype.kind in kinds and 0 < self.dtype.itemsize <= 16
        if not sound or min(self.shape, default=0) < 0:
            raise messages.error(_DAMAGED)
        self.size = math.prod(self.shape)

    def take(self, count: int) -> NDArray[Any]:
        data = self._file.read(min(count, _MOST_AT_ONCE) * self.dtype.itemsize)
        if len(data) != count * self.dtype.itemsize:
            raise self._messages.error(_DAMAGED)
        return np.frombuffer(data, self.dtype)

    def indices(self, count: int) -> NDArray[np.int64]:
        return self.take(count).astype(np.int64)


class NpzFile(FingerprintedFile, BatchSource):
    def __init__(self, path: Path, messages: Messages, options: ReadOptions) -> None:
        refuse_fields(options, "a matrix")
        if options.columns:
            raise messages.error("a sparse matrix has no columns to name; leave out --columns")
        self._path, self._messages = path, messages
        with path.open("rb") as file, opened_zip(file, messages) as archive:
            layout = self._array(archive, "format", "SU").take(1)[0]
            self._layout = layout.decode() if isinstance(layout, bytes) else str(layout)
            shape = self._array(archive, "shape")
            self._require(shape.shape == (2,) and self._layout in _LAYOUTS)
            rows, cols = self._shape = tuple(shape.indices(2).tolist())
            weighted = self._array(archive, "data", "biuf").dtype.kind != "b"
        self._require(min(rows, cols) >= 0)
        check_shape((rows, cols), messages)
        summary = f"SciPy .npz ({self._layout})"
        described = Description(graph=False, weighted=weighted, shape=(rows, cols), summary=summary)
        super().__init__(job_name(path), described, options)
        # As for the same matrix in memory, so that a graph view counts each pair as one edge.
        if (
            rows == cols
            and not options.whole_rows
            and not sum(map(skew_checksum, self.batches())) % 2**64
        ):
            self.description = replace(self.description, mirrored=True)

    def batches(self) -> Batches:
        height, width = self._shape
        try:
            with self._path.open("rb") as file, opened_zip(file, self._messages) as archive:
                read = {"coo": self._coordinates, "dia": self._diagonals}.get(self._layout)
                data = self._array(archive, "data", "biuf")
                for rows, cols, values in (read or self._compressed)(archive, data):
                    self._require(
                        ((rows >= 0) & (rows < height) & (cols >= 0) & (cols < width)).all()
                    )
                    yield matrix_entries(rows, cols, values, self.description, self._messages)
        except OSError as error:
            raise InputError(self._messages.cannot_read(error)) from None

    def _coordinates(self, archive: ZipFile, data: _Array) -> Entries:
        rows, cols = self._array(archive, "row"), self._array(archive, "col")
        self._require(rows.shape == cols.shape == data.shape == (data.size,))
        for _, count in _slices(0, data.size, self.batch_size):
            yield rows.indices(count), cols.indices(count), data.take(count)

    def _compressed(self, archive: ZipFile, data: _Array) -> Entries:
        """CSR and CSC are BSR with blocks of one entry."""
        starts, others = self._array(archive, "indptr"), self._array(archive, "indices")
        self._require(len(data.shape) == (3 if self._layout == "bsr" else 1))
        if data.by_columns:
            raise self._messages.error("its blocks are in Fortran order; save matrix.tocsr()")
        tall, wide = data.shape[1:] or (1, 1)
        self._require(0 < tall * wide <= _MOST_AT_ONCE and others.size == data.shape[0])
        ends = starts.indices(1)
        self._require(ends[0] == 0)
        for first, lines in _slices(0, starts.size - 1, self.batch_size):
            ends = np.concatenate([ends[-1:], starts.indices(lines)])
            self._require((ends[1:] >= ends[:-1]).all())
            step = max(self.batch_size // (tall * wide), 1)
            for at, count in _slices(int(ends[0]), int(ends[-1]), step):
                major = first + np.searchsorted(ends, np.arange(at, at + count), "right") - 1
                down, right = np.divmod(np.arange(tall * wide), wide)
                rows = (major[:, None] * tall + down).ravel()
                cols = (others.indices(count)[:, None] * wide + right).ravel()
                values = data.take(len(rows))
                yield (cols, rows, values) if self._layout == "csc" else (rows, cols, values)
        self._require(ends[-1] == others.size)

    def _diagonals(self, archive: ZipFile, data: _Array) -> Entries:
        stored = self._array(archive, "offsets")
        self._require(len(data.shape) == 2 and data.shape[0] == stored.size)
        offsets = stored.indices(stored.size)
        for at, count in _slices(0, data.size, self.batch_size):
            values = data.take(count)
            run = min(data.shape[0 if data.by_columns else 1], 1 << 62)
            outer, inner = np.divmod(np.arange(at, at + count), run)
            diagonals, cols = (inner, outer) if data.by_columns else (outer, inner)
            rows = cols - offsets[diagonals]
            inside = (rows >= 0) & (rows < self._shape[0]) & (cols < self._shape[1])
            yield rows[inside], cols[inside], values[inside]

    def _array(self, archive: ZipFile, name: str, kinds: str = "iu") -> _Array:
        return _Array(archive, name, kinds, self._messages)

    def _require(self, sound: object) -> None:
        if not sound:
            raise self._messages.error(_DAMAGED)


def _slices(start: int, end: int, step: int) -> Iterator[tuple[int, int]]:
    return ((at, min(step, end - at)) for at in range(start, end, step))

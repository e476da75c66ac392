"""A state directory: its lock, its checkpoint, and the files that the checkpoint names.

`checkpoint` is the line "streamspec-state VERSION SHA256" and then JSON, which the hash is of.
"""

import hashlib
import json
import os
import uuid
import weakref
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streamspec._errors import DamagedError, InputError, StreamspecError
from streamspec._fault_points import fault_point
from streamspec._runtime.lock import try_lock
from streamspec._spool.scratch import DiskArray, Files, Scratch, with_advice

_MAGIC, _VERSION = b"streamspec-state", 2
_BYTES_TO_CHECK = 1 << 20


class StoredArray(Scratch):
    """Removed with the object, unless a checkpoint has come to name it."""

    cure = "Make room on the disk of --state and start the job again; it goes on where it was."

    def __init__(self, path: Path, dtype: DTypeLike) -> None:
        self.path, self.checksum, self._synced = path, 0, 0
        super().__init__(dtype)
        self._removal = weakref.finalize(self, _remove, path)

    def append(self, values: NDArray[Any]) -> None:
        super().append(values := np.ascontiguousarray(values))
        self.checksum = zlib.crc32(values.view(np.uint8).data, self.checksum)

    def keep(self) -> None:
        self._removal.detach()
        if self._synced != self.length:
            with with_advice(self.cure):
                os.fsync(self._descriptor)
            self._synced = self.length

    def verify(self, length: int, checksum: int) -> None:
        """Check what a checkpoint names, and cut off what was appended after it."""
        self._removal.detach()
        size = length * self.dtype.itemsize
        if os.fstat(self._descriptor).st_size < size:
            raise DamagedError(f"{self.path.name} is cut short")
        self.length = self._synced = length
        for block in self.blocks(_BYTES_TO_CHECK // self.dtype.itemsize):
            self.checksum = zlib.crc32(block.view(np.uint8).data, self.checksum)
        if self.checksum != checksum:
            raise DamagedError(f"{self.path.name} fails its checksum")
        os.ftruncate(self._descriptor, size)

    def _open(self) -> int:
        return os.open(self.path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666)


class StoredFiles(Files):
    temporary = False

    def __init__(self, folder: Path, suffix: str) -> None:
        self.folder, self._suffix = folder, suffix
        self._in_use: weakref.WeakValueDictionary[str, StoredArray] = weakref.WeakValueDictionary()

    def new(self, dtype: DTypeLike) -> StoredArray:
        return self._array(uuid.uuid4().hex + self._suffix, dtype)

    def save(self, file: DiskArray) -> Any:
        assert isinstance(file, StoredArray)
        file.keep()
        return {"name": file.path.name, "length": file.length, "crc32": file.checksum}

    def load(self, saved: Any, dtype: DTypeLike) -> StoredArray:
        name = Path(saved["name"]).name
        if not (self.folder / name).is_file():
            raise DamagedError(f"{name} is missing")
        file = self._array(name, dtype)
        try:
            file.verify(saved["length"], saved["crc32"])
        except OSError as error:
            raise DamagedError(f"{name} cannot be read: {error.strerror}") from None
        return file

    def sweep(self) -> None:
        """Remove the files that are out of use. Safe only while the checkpoint names none."""
        for path in self.folder.glob(f"*{self._suffix}"):
            if path.name not in self._in_use:
                _remove(path)

    def _array(self, name: str, dtype: DTypeLike) -> StoredArray:
        file = self._in_use[name] = StoredArray(self.folder / name, dtype)
        return file


class StateDirectory:
    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.path = Path(location).expanduser()
        self.files = StoredFiles(self.path / "spool", ".run")
        self.index_files = StoredFiles(self.path / "index", ".panes")
        """They continue the checkpoint. Unlike the spool, they cannot be built again."""
        try:
            self.files.folder.mkdir(parents=True, exist_ok=True)
            self.index_files.folder.mkdir(exist_ok=True)
            unlock = try_lock(self.path / "lock")
        except OSError as error:
            raise InputError(
                f"--state {self.path} cannot be used: {error.strerror}. Give a writable directory."
            ) from None
        if unlock is None:
            raise InputError(
                f"Another job is running with --state {self.path}. Stop it, or give this one a "
                "directory and a --job of its own."
            )
        self._unlock = unlock

    def sink_path(self, name: str) -> Path:
        """Where the sink of this name may keep what it needs after a restart."""
        return self.path / "sinks" / hashlib.sha256(os.fsencode(name)).hexdigest()[:16]

    def read(self) -> dict[str, Any] | None:
        try:
            header, _, body = (self.path / "checkpoint").read_bytes().partition(b"\n")
        except FileNotFoundError:
            return None
        except OSError as error:
            raise InputError(f"Cannot read --state {self.path}: {error.strerror}.") from None
        magic, version, digest = (*header.split(), b"", b"", b"")[:3]
        if magic == _MAGIC and version.isdigit() and int(version) > _VERSION:
            raise InputError(
                f"--state {self.path} has format {int(version)}, which needs a newer streamspec."
            )
        if (magic, digest) != (_MAGIC, hashlib.sha256(body).hexdigest().encode()):
            raise self.damaged("its hash differs")
        saved: dict[str, Any] = json.loads(body)
        return saved

    def damaged(self, how: str) -> InputError:
        return InputError(
            f"The checkpoint in --state {self.path} is damaged ({how}). Restore the directory from "
            "a backup, or give a new one, which publishes all epochs again."
        )

    def write(self, checkpoint: dict[str, Any]) -> None:
        draft, digest = self.path / "checkpoint.new", hashlib.sha256()
        try:
            _sync_folder(self.files.folder)
            _sync_folder(self.index_files.folder)
            with draft.open("wb") as file:
                file.write(_header(digest.hexdigest()))  # It keeps the place of the true one.
                for piece in map(str.encode, _json_pieces(checkpoint)):
                    digest.update(piece)
                    file.write(piece)
                file.seek(0)
                file.write(_header(digest.hexdigest()))
                file.flush()
                os.fsync(file.fileno())
            fault_point("checkpoint drafted")
            draft.replace(self.path / "checkpoint")
            _sync_folder(self.path)
        except OSError as error:
            raise StreamspecError(
                f"The checkpoint cannot be written: {error.strerror}. {StoredArray.cure}"
            ) from error

    def sweep(self) -> None:
        """Remove the files that only earlier checkpoints named."""
        self.files.sweep()
        self.index_files.sweep()

    def close(self) -> None:
        self._unlock()


def _header(digest: str) -> bytes:
    return b"%s %d %s\n" % (_MAGIC, _VERSION, digest.encode())


def _json_pieces(checkpoint: dict[str, Any]) -> Iterator[str]:
    """A list goes item by item, since the records of many groups would be a very long text."""
    encode = json.JSONEncoder(allow_nan=False).encode
    yield "{"
    for place, (key, value) in enumerate(checkpoint.items()):
        yield f"{', ' if place else ''}{encode(key)}: "
        if isinstance(value, list):
            yield "["
            yield from (", " * bool(at) + encode(item) for at, item in enumerate(value))
            yield "]"
        else:
            yield encode(value)
    yield "}"


def _remove(path: Path) -> None:
    with suppress(PermissionError):  # Windows keeps a file that is open. A later sweep takes it.
        path.unlink(missing_ok=True)


def _sync_folder(path: Path) -> None:
    if not hasattr(os, "O_DIRECTORY"):  # Windows cannot open a folder.
        return
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)

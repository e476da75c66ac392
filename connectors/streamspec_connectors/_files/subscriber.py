"""Follows a file of estimates."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, BinaryIO

from streamspec.contracts import StreamspecError, Subscriber
from streamspec_connectors._files.names import path_of
from streamspec_connectors._files.output_lines import bytes_before, records_from
from streamspec_connectors._formats.messages import Messages

_MOST_BYTES, _MOST_RECORDS = 1 << 20, 1000


class FileSubscriber(Subscriber):
    """A file that takes the place of another, or that was cut, is read from its start."""

    def __init__(self, location: str) -> None:
        self._messages = Messages(location)
        self._path = path_of(location)
        self._file: BinaryIO | None = None
        self._byte, self._before = 0, b""

    def poll(self) -> Sequence[Mapping[str, Any]]:
        try:
            if self._file and (records := self._read(self._file)):
                return records
            if not self._path.is_file():
                cause = "there is no such file yet; give one that `streamspec run --to` writes"
                raise StreamspecError(str(self._messages.error(cause)))
            if self._file and os.path.samestat(self._path.stat(), os.fstat(self._file.fileno())):
                return []
            self.close()
            self._file = self._path.open("rb")
            return self._read(self._file)
        except OSError as error:
            raise StreamspecError(self._messages.cannot_read(error)) from None

    def close(self) -> None:
        if self._file:
            with suppress(OSError):
                self._file.close()
        self._file = None

    def _read(self, file: BinaryIO) -> list[dict[str, Any]]:
        file.seek(0, os.SEEK_END)  # Drops the buffer, which may hold what was cut off since.
        if bytes_before(file, self._byte) != self._before:
            self._byte = 0
        records, end = [], self._byte
        for record, end in records_from(file, self._byte):
            records.append(record)
            if len(records) == _MOST_RECORDS or end - self._byte > _MOST_BYTES:
                break
        self._byte, self._before = end, bytes_before(file, end)
        return records

"""What a file format provides. The file connector adds compression, globs, pipes and restarts."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, BinaryIO

from streamspec.contracts._connector import Description, ReadOptions


class FileFormat(ABC):
    """An entry point in the group `streamspec.formats`, whose name `--input-format` takes.

    Each file gets an instance of its own. The first line of the docstring shows in `plugins`.

    >>> import io
    >>> from streamspec.contracts import ReadOptions
    >>> class Arrows(FileFormat):
    ...     @staticmethod
    ...     def sniff(start):
    ...         return b" -> " in start
    ...     def read(self, file, options):
    ...         while lines := file.readlines(options.memory // 100):
    ...             yield [tuple(line.decode().strip().split(" -> ")) for line in lines]
    >>> list(Arrows().read(io.BytesIO(b"a -> b"), ReadOptions()))
    [[('a', 'b')]]
    """

    @staticmethod
    @abstractmethod
    def sniff(start: bytes) -> bool:
        """Say whether a file that begins with these bytes, once unpacked, has this format."""

    @abstractmethod
    def read(self, file: BinaryIO, options: ReadOptions) -> Iterator[Any]:
        """Yield the file's updates in order, as `Batch` objects or as any in-memory source.

        The columns of a table get their roles as in Parquet, so --fields and --where apply. The
        file cannot seek. Raise ValueError with the cause if it cannot be read.
        """

    def describe(self) -> Description:
        """Say what the batches stand for. For other objects, only the `summary` is used."""
        return Description()

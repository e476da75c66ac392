import pytest

from streamspec.contracts import Batch, ReadOptions
from streamspec_connectors._files import FileConnector


@pytest.fixture
def open_file(tmp_path):
    """Makes a source of a path, or of a new file with the given content. Blocks are 1 KiB."""

    def open_file(content, name="input.txt", memory=1 << 16, **options):
        path = content
        if isinstance(content, str | bytes):
            path = tmp_path / name
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return FileConnector().source(path, ReadOptions(memory=memory, **options))

    return open_file


@pytest.fixture
def read_file(open_file):
    """Like `open_file`, but gives all updates and the description."""

    def read_file(content, **options):
        source = open_file(content, **options)
        return Batch.concatenate([chunk.batch for chunk in source.read({})]), source.describe()

    return read_file

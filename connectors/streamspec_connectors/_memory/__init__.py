"""Python objects. Their readers are imported only once a location proves to be no path."""

import os

from streamspec.contracts import Connector, ReadOptions, Source
from streamspec_connectors._ranges import as_paths


class MemoryConnector(Connector):
    """SciPy and NumPy arrays, Arrow and pandas tables, NetworkX graphs, iterables of tuples."""

    fallback = True

    def source(self, location: object, options: ReadOptions) -> Source | None:
        if isinstance(location, str | bytes | os.PathLike) or as_paths(location):
            return None
        from streamspec_connectors._memory.open import open_source

        return open_source(location, options)

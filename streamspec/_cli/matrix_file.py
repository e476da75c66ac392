"""A sparsifier as a Matrix Market file."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from streamspec._errors import InputError, StreamspecError
from streamspec._places import overlaps
from streamspec._sparsify import Sparsifier


@contextmanager
def matrix_file(location: str, sources: list[str]) -> Iterator[Callable[[Sparsifier], None]]:
    """A function that writes the file whole or not at all. A bad path shows before the work."""
    path = Path(os.path.realpath(location))
    if not location.endswith(".mtx") or path.is_dir():
        raise InputError(f"--to {location} is not the name of a Matrix Market file. Give FILE.mtx.")
    if overlaps(sources, path):
        raise InputError(f"{location} is also the source. Write the sparsifier elsewhere.")
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.touch()
    except OSError as error:
        raise InputError(f"--to cannot write {location}: {error.strerror}.") from None

    def write(sparsifier: Sparsifier) -> None:
        from scipy.io import mmwrite

        comment = "\n".join(_comments(sparsifier))
        symmetry: Any = "symmetric" if _is_symmetric(sparsifier.array) else "general"
        try:
            with draft.open("wb") as file:
                mmwrite(file, sparsifier.array, comment, field="real", symmetry=symmetry)
            draft.replace(path)
        except OSError as error:
            raise StreamspecError(f"{location} cannot be written: {error.strerror}.") from error

    try:
        yield write
    finally:
        draft.unlink(missing_ok=True)


def _is_symmetric(array: Any) -> bool:
    """It avoids CSR, whose size follows the declared shape."""
    (mirror := array.T.copy()).sum_duplicates()
    pairs = zip((*array.coords, array.data), (*mirror.coords, mirror.data), strict=True)
    return array.shape == mirror.shape and all((one == other).all() for one, other in pairs)


def _comments(sparsifier: Sparsifier) -> Iterator[str]:
    yield f" The {sparsifier.matrix} matrix, by {sparsifier.method} with seed {sparsifier.seed}"
    if sparsifier.row_ids is not None:
        sides = {"row": sparsifier.row_ids, "column": sparsifier.col_ids}
        same = sparsifier.row_ids is sparsifier.col_ids
        for side, ids in ({"node": sparsifier.row_ids} if same else sides).items():
            yield from (f" {side} {at} has id {node}" for at, node in enumerate(ids.tolist(), 1))

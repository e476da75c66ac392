"""The one way hot loops are compiled."""

import io
import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, update_wrapper
from importlib import import_module
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.extending import intrinsic

P = ParamSpec("P")
R = TypeVar("R")


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a loop with Numba. It releases the GIL and is cached between runs where it can be.

    >>> import numpy as np
    >>> @kernel
    ... def loops(src, dst):
    ...     count = 0
    ...     for at in range(len(src)):
    ...         count += src[at] == dst[at]
    ...     return count
    >>> loops(np.array([1, 2, 3]), np.array([1, 5, 3]))
    2
    """
    return cast(Callable[P, R], _Kernel(function))


class _Kernel:
    """Stands for Numba's dispatcher, which is made on first use: a job needs few of the kernels."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._function, self._source = function, _source_version(function)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._dispatcher(*arguments, **keywords)

    def __get__(self, owner: object, kind: type | None = None) -> Any:
        return self._dispatcher.__get__(owner, kind)

    def __getattr__(self, name: str) -> Any:
        """Among these is `_numba_type_`, by which one kernel can call another."""
        # An AttributeError in making the dispatcher must not lead back here.
        return getattr(object.__getattribute__(self, "_dispatcher"), name)

    def __reduce__(self) -> Any:
        return self._dispatcher.__reduce__()

    @cached_property
    def _dispatcher(self) -> Any:
        compiled = numba.njit(self._function, nogil=True, error_model="numpy")
        with suppress(RuntimeError, OSError):  # Numba found no writable folder for its cache.
            cache = _CheckedCache(self._function)
            # After an upgrade under a running job, the cache belongs to other code than this.
            if _source_version(self._function) == self._source:
                compiled._cache = cache
        return compiled


def _source_version(function: Callable[..., Any]) -> tuple[int, int] | None:
    with suppress(OSError):
        status = Path(function.__code__.co_filename).stat()
        return status.st_mtime_ns, status.st_size
    return None


def _emit_prefetch(_: Any, array: Any, at: Any) -> Any:
    """Within a kernel, `prefetch(array, at)` starts loading the element at that flat offset.

    The offset may lie beyond the end. It is here for the built-in operators, and is not meant for
    other plugins.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        hint = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(ir.VoidType(), [pointer, word, word, word]),
            "llvm.prefetch.p0",
        )
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), pointer)
        builder.call(hint, [address, word(0), word(3), word(1)])  # read, keep near, data cache

    return numba.types.void(array, numba.types.intp), generate


prefetch: Callable[[Any, int], None] = intrinsic(_emit_prefetch)


class _CheckedCache(FunctionCache):  # type: ignore[misc]
    """Numba's cache on disk, where a file that cannot be read or written only costs a compile."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(
            self._cache_file, self._impl.locator.get_source_stamp()
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Skips Numba's own first step, which takes 0.2 s to import all of its compiler.

        Cached code needs only the symbols of the runtime and of the hash functions.
        """
        try:
            rtsys.initialize(context)
            import_module("numba.cpython.hashing")
            return self._load_overload(signature, context)
        except Exception:  # Unpickling damaged bytes can raise anything.
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            try:
                super().save_overload(signature, compiled)
            except Exception:  # Saving reads the index first, so a damaged one must be emptied.
                self.flush()
                super().save_overload(signature, compiled)


class _CheckedFiles:
    """Stores machine code with a checksum, its signature and the stamp of its source file.

    Damaged machine code may unpickle and then crash the process. And Numba writes its index before
    the code, so after a failed write the index can point to the code of another signature.
    """

    def __init__(self, files: Any, source_stamp: Any) -> None:
        self._files, self._source_stamp = files, source_stamp

    def save(self, key: Any, code: Any) -> None:
        payload = dumps((key, self._source_stamp, code))
        self._files.save(key, (zlib.crc32(payload), payload))

    def load(self, key: Any) -> Any:
        if (stored := self._files.load(key)) is None or stored[0] != zlib.crc32(stored[1]):
            return None
        saved_key, source_stamp, code = _CodeUnpickler(io.BytesIO(stored[1])).load()
        return code if (saved_key, source_stamp) == (key, self._source_stamp) else None

    def flush(self) -> None:
        self._files.flush()


class _CodeUnpickler(pickle.Unpickler):
    """Loads machine code without importing the parts of Numba that generated it.

    Numba would import each for its global variables, which only code in object mode reads.
    """

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        if (module, name) != ("numba.core.environment", "_rebuild_env"):
            return found

        def rebuild(source: str, *rest: Any) -> Any:
            unused = source.startswith("numba.") and source not in sys.modules
            return found("numba" if unused else source, *rest)

        return rebuild

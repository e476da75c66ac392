"""Before Python 3.13, `dataclass` compiles each method by itself: a tenth of a short run in all.

Few of them are ever called. So in the command's own process, all but `__init__` wait for that.
"""

import dataclasses
import sys
from collections.abc import Callable
from functools import cache, partial
from typing import Any


def compile_on_first_call() -> None:
    if sys.version_info < (3, 13):
        hooks = vars(dataclasses)
        hooks["_create_fn"] = partial(_deferred, hooks["_create_fn"])


def _deferred(create: Callable[..., Any], name: str, *source: Any, **scope: Any) -> Any:
    if name == "__init__":  # Its signature is read.
        return create(name, *source, **scope)
    compiled = cache(partial(create, name, *source, **scope))

    def method(*arguments: Any) -> Any:
        return compiled()(*arguments)

    method.__name__ = name
    return method

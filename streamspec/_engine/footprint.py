"""Measures the state that an operator holds."""

import sys
from collections.abc import Iterable
from types import GeneratorType, ModuleType

import numpy as np


def footprint(*roots: object, without: Iterable[object]) -> int:
    """Bytes reachable through attributes, containers and the locals of generators."""
    total, seen, pending = 0, set(map(id, without)), list(roots)
    while pending:
        item = pending.pop()
        if id(item) in seen or isinstance(item, ModuleType) or callable(item):
            continue
        seen.add(id(item))
        total += sys.getsizeof(item)  # For an array, this has the data only if it owns them.
        if isinstance(item, np.ndarray):
            pending.append(item.base)
        elif isinstance(item, GeneratorType):
            if item.gi_frame is not None:
                pending += [*item.gi_frame.f_locals.values(), item.gi_yieldfrom]
        elif isinstance(item, dict):
            pending += [*item, *item.values()]
        elif isinstance(item, list | tuple | set | frozenset):
            pending += item
        elif hasattr(item, "__dict__"):
            pending += vars(item).values()
    return total

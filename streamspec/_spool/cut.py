"""The pinned part of the log that an epoch covers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Span:
    """The first `updates` updates at offsets [start, end). A record may hold many updates."""

    start: int
    end: int
    updates: int


@dataclass(frozen=True)
class Cut:
    """The updates in `spans` whose event time lies before `until`, in milliseconds since 1970."""

    spans: Mapping[int, Span]
    until: int | None
    updates: int
    rejected: int


def milliseconds(seconds: NDArray[np.float64]) -> NDArray[np.float64]:
    """The millisecond that each time falls in. Rounded first, since 0.001 is no exact float."""
    return np.floor(np.rint(seconds * 1e6) / 1e3)

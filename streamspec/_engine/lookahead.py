"""Lets windows close in the middle of a long backlog, which may be in any time order."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from streamspec._spool.cut import event_times, is_date
from streamspec.contracts import Chunk


class Lookahead:
    """Reads the rest of the backlog once, for the earliest time beyond each offset."""

    def __init__(self, rest: Iterable[Chunk]) -> None:
        self._ends: dict[int, list[int]] = defaultdict(list)
        earliest: dict[int, list[float]] = defaultdict(list)
        for chunk in rest:
            times = event_times(chunk)
            self._ends[chunk.partition].append(chunk.end)
            earliest[chunk.partition].append(times.min(where=is_date(times), initial=np.inf))
        self._earliest = {
            number: np.minimum.accumulate([np.inf, *reversed(times)])[::-1]
            for number, times in earliest.items()
        }

    def earliest_beyond(self, position: Mapping[int, int]) -> float:
        """In seconds, or infinity."""
        return min(
            (
                float(self._earliest[number][bisect_right(ends, position.get(number, -1))])
                for number, ends in self._ends.items()
            ),
            default=np.inf,
        )

"""Where in a log's files some of its offsets lie, so that a read need not begin at the start."""

from collections import deque
from dataclasses import astuple, dataclass, field
from typing import Any

from streamspec_connectors._files.blocks import Position

_RECENT, _SPREAD = 16, 64


@dataclass(frozen=True)
class Mark:
    offset: int = 0
    generation: int = 0
    position: Position = field(default_factory=Position)

    def order(self) -> tuple[int, int]:
        return self.generation, self.position.byte


class Marks:
    """The start of each file, the latest places, the furthest, and some spread over the log."""

    def __init__(self) -> None:
        self.furthest = Mark()
        self.reached = 0
        """The furthest offset, which lies beyond the furthest mark while a record is unfinished."""
        self._starts = {0: Mark()}
        self._recent: deque[Mark] = deque(maxlen=_RECENT)
        self._spread: dict[int, Mark] = {}
        self._stride = 1

    def before(self, offset: int) -> Mark | None:
        marks = (mark for mark in self._all() if mark.offset <= offset)
        return max(marks, key=Mark.order, default=None)

    def add(self, mark: Mark, *, recent: bool) -> None:
        self.furthest = max(self.furthest, mark, key=Mark.order)
        if not mark.position.byte:
            self._starts[mark.generation] = mark
        if recent:
            self._recent.append(mark)
        self._spread.setdefault(mark.offset // self._stride, mark)
        while len(self._spread) > _SPREAD:
            self._stride *= 2
            self._spread = {each.offset // self._stride: each for each in self._spread.values()}

    def start_of(self, generation: int) -> Mark:
        return self._starts.get(generation, Mark())

    def forget_before(self, generation: int) -> None:
        self._starts = {n: mark for n, mark in self._starts.items() if n >= generation}

    def snapshot(self) -> dict[str, Any]:
        marks = sorted(set(self._all()), key=Mark.order)
        return {"reached": self.reached, "places": list(map(astuple, marks))}

    def restore(self, saved: dict[str, Any]) -> None:
        self.reached = saved["reached"]
        for offset, generation, position in saved["places"]:
            self.add(Mark(offset, generation, Position(*position)), recent=True)

    def _all(self) -> list[Mark]:
        return [self.furthest, *self._starts.values(), *self._recent, *self._spread.values()]

"""One group: its tracked matrix, its share of each epoch, and its history between epochs."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec._estimate import Estimate
from streamspec._log.events import Arrival, Epoch, GroupShare
from streamspec._options import Written
from streamspec._solver.tracked_matrix import TrackedMatrix
from streamspec._spool.scratch import DiskArray, Files

_SIZE_WORTH_THREADS = 1000


class Group:
    """The group without a name covers all updates, and is never forgotten."""

    def __init__(self, name: str | None, tracked: TrackedMatrix, history_files: Files) -> None:
        self.name, self.tracked, self._history_files = name, tracked, history_files
        if name is not None:  # The one file of all spools may be lost, and built again.
            tracked.history_files = history_files
        self.admitted: dict[int, int] = {}
        """By partition, the offset before which its updates may have been rejected."""
        self.live = name is None
        """Whether it has published records, and not yet its last."""
        self.added = 0
        self._content: tuple[Any, ...] | None = None
        """A key for what its last epoch covered."""
        self._end = 0
        self._size = math.inf
        """The rows of its last matrix."""
        self._histories: DiskArray | None = None
        """The histories of its derived statistics as JSON, while they are out of memory."""

    @property
    def gone(self) -> bool:
        """Whether it has nothing left to publish."""
        return not (self.live or self.tracked.staged_updates(None, None))

    def add(self, arrival: Arrival) -> None:
        self.tracked.add(arrival)
        self.added += len(arrival.chunk.batch)

    def share_of(self, epoch: Epoch) -> Epoch | None:
        """The epoch as it covers this group, or None if the group has no records in it.

        It has records from its first update on, up to the first epoch that covers none, or
        in which all have decayed and are gone.
        """
        if self.name is None:
            return epoch
        covered = joined = self.added - self.tracked.staged_updates(epoch.end, None)
        if epoch.start is not None:
            covered = self.tracked.staged_updates(epoch.start, epoch.end)
        elif self.tracked.faded_by(epoch):
            covered = 0
        if not (covered or self.live):
            return None
        content = joined, covered, epoch.cut.cleared
        repeats = content == self._content and epoch.end >= self._end
        self._content, self._end, self.live = content, epoch.end, covered > 0
        return replace(epoch, repeats=repeats, group=GroupShare(self.name, covered, self.admitted))

    def is_small(self, share: Epoch) -> bool:
        """Whether its matrix is likely to be too small to gain from BLAS threads."""
        return self.name is not None and min(share.updates, self._size) < _SIZE_WORTH_THREADS

    def estimate(
        self, share: Epoch, pool: Executor, stats: Sequence[Written] | None
    ) -> list[Estimate]:
        self._load_histories()
        self._histories = None
        estimates = self.tracked.estimate(share, pool, stats)
        self._size = next((each.rows for each in estimates if each.rows), math.inf)
        if not self.live:
            self.tracked.forget_histories()
        return estimates

    def live_ids(self) -> Iterator[NDArray[Any]]:
        """The histories may hold ids, so they come back into memory meanwhile."""
        self._load_histories()
        try:
            yield from self.tracked.live_ids()
        finally:
            if self._histories:
                self.tracked.take_histories()

    def release(self) -> None:
        """Leave the memory to the other groups."""
        self.tracked.release()
        if self.live and not self._histories and (histories := self.tracked.take_histories()):
            self._histories = self._history_files.new(np.uint8)
            text = json.dumps(histories, separators=(",", ":"))
            self._histories.append(np.frombuffer(text.encode(), np.uint8))

    def move_to(self, tracked: TrackedMatrix) -> None:
        """Go on in a new tracked matrix, whose store keeps the same sums in the same files."""
        tracked.history_files = self.tracked.history_files
        tracked.derived |= self.tracked.derived
        tracked.restore(self.tracked.snapshot())
        self.tracked.close()
        self.tracked = tracked

    def snapshot(self) -> dict[str, Any]:
        saved = self.tracked.snapshot() | {"live": self.live, "added": self.added}
        if self._histories:
            saved["histories"] = self._history_files.save(self._histories)
        if self.admitted:
            saved["admitted"] = list(self.admitted.items())
        return saved

    def restore(self, saved: Mapping[str, Any]) -> bool:
        """Whether its store is whole again. If not, it has to be given its arrivals once more."""
        self.live = saved.get("live", True)
        self.admitted.update(saved.get("admitted", ()))
        if whole := self.tracked.restore(saved):
            self.added = saved.get("added", 0)
        if "histories" in saved:
            self._histories = self._history_files.load(saved["histories"], np.uint8)
        return whole

    def _load_histories(self) -> None:
        if self._histories:
            self.tracked.restore_histories(json.loads(self._histories.whole().tobytes()))

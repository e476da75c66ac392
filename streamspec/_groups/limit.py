"""--max-groups: which groups a job has admitted, and what it has rejected."""

import copy
import logging
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from streamspec._errors import InputError
from streamspec._log.cut import in_groups, offsets_of, part_of
from streamspec._log.events import Arrival, Rejection, rejection_of
from streamspec._options import Options
from streamspec.contracts import Batch, Chunk, Groups

log = logging.getLogger("streamspec")
_BYTES_PER_GROUP = 60_000
"""Most of a group's memory holds an epoch's records, which include a density."""


class GroupLimit:
    def __init__(self, options: Options) -> None:
        self._most, self._field, self.rejected = options.max_groups, options.group_by, 0
        self._warn_at = max(options.budget.total // _BYTES_PER_GROUP, 1000)
        self._quota: int | None = None
        self.admitted: dict[str, dict[int, int]] = {}
        """For each open group, by partition, the offset from which its updates count."""
        self._rejected_before: dict[int, int] = {}
        """By partition, the offset after the last update that was rejected.

        A group that is admitted later counts from here, so that its records can be computed again.
        """

    def sift(
        self, arrival: Arrival, *, ordered: bool, again: bool
    ) -> tuple[Batch, NDArray[np.int64] | None, Rejection | None]:
        """The updates that have a group, their panes, and those for which there is no room.

        Arrivals that come `again`, for a spool that was lost, go only where they went before.
        """
        chunk = arrival.chunk
        if (groups := chunk.batch.groups) is None:
            raise InputError(
                f"--group-by {self._field} needs records with fields, and this source gives none. "
                "Leave it out."
            )
        if again:
            taken = in_groups(chunk, list(map(self.admitted.get, groups.names)))
        else:
            taken = self._admit(groups)
        batch, panes = arrival.batch(ordered=ordered), arrival.panes
        if taken.all():
            return batch, panes, None
        rejection = None if again else self._reject(part_of(chunk, ~taken))
        return batch[taken], None if panes is None else panes[taken], rejection

    def fork(self, readers: int) -> Self:
        """For one of several readers. Each may open its share of the groups that have room."""
        fork, room = copy.deepcopy(self), self._most - len(self.admitted)
        fork.rejected = 0
        fork._quota = len(self.admitted) + room // readers if readers > 1 and room > 0 else None
        return fork

    def can_decide(self, groups: Groups | None) -> bool:
        """If not, the limit is near, and which groups come first takes a single reader to tell."""
        if self._quota is None or groups is None:
            return True
        used = {groups.names[code] for code in np.unique(groups.codes).tolist()}
        return len(self.admitted) + sum(name not in self.admitted for name in used) <= self._quota

    def join(self, fork: Self) -> None:
        self.rejected += fork.rejected
        self._warn_at = max(self._warn_at, fork._warn_at)
        for name, offsets in fork.admitted.items():
            self.admitted.setdefault(name, offsets)
        for partition, offset in fork._rejected_before.items():
            self._rejected_before[partition] = max(offset, self._rejected_before.get(partition, 0))

    def snapshot(self) -> dict[str, Any]:
        return {"rejected": self.rejected, "before": list(self._rejected_before.items())}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.rejected = saved.get("rejected", 0)
        self._rejected_before = dict(saved.get("before", ()))

    def _admit(self, groups: Groups) -> NDArray[np.bool_]:
        """Open new groups in the order of the log, while there is room. Says who has a group."""
        used, first = np.unique(groups.codes, return_index=True)
        known = np.ones(len(groups.names), bool)
        for code in used[np.argsort(first)].tolist():
            if (name := groups.names[code]) not in self.admitted:
                known[code] = self._has_room()
                if known[code]:
                    self.admitted[name] = dict(self._rejected_before)
        return known[groups.codes]

    def _has_room(self) -> bool:
        if self._warn_at <= (groups := len(self.admitted)) < self._most:
            self._warn_at = self._most
            log.warning(
                "The job has over %s groups, and each takes about %d KB. Raise --memory, or lower "
                "--max-groups.",
                f"{groups:,}",
                _BYTES_PER_GROUP // 1000,
            )
        return groups < self._most

    def _reject(self, chunk: Chunk) -> Rejection:
        self.rejected += len(chunk.batch)
        self._rejected_before[chunk.partition] = int(offsets_of(chunk)[-1]) + 1
        return rejection_of(
            chunk,
            f"Its group is new, and the job has reached its limit of {self._most:,} groups. "
            "Raise --max-groups, or check --group-by.",
        )

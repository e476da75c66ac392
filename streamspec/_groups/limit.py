"""--max-groups, and what it has rejected."""

import logging
from collections.abc import Mapping
from typing import Any

from streamspec._log.cut import offsets_of
from streamspec._log.events import Rejection, rejection_of
from streamspec.contracts import Chunk

log = logging.getLogger("streamspec")
_BYTES_PER_GROUP = 60_000
"""Most of a group's memory holds an epoch's records, which include a density."""


class GroupLimit:
    def __init__(self, most: int, memory: int) -> None:
        self._most, self.rejected = most, 0
        self._warn_at = max(memory // _BYTES_PER_GROUP, 1000)
        self.rejected_before: dict[int, int] = {}
        """By partition, the offset after the last update that was rejected.

        A group that is admitted later counts from here, so that its records can be computed again.
        """

    def has_room(self, groups: int) -> bool:
        """Whether a job with so many groups may have one more."""
        if self._warn_at <= groups < self._most:
            self._warn_at = self._most
            log.warning(
                "The job has over %s groups, and each takes about %d KB. Raise --memory, or lower "
                "--max-groups.",
                f"{groups:,}",
                _BYTES_PER_GROUP // 1000,
            )
        return groups < self._most

    def reject(self, chunk: Chunk) -> Rejection:
        self.rejected += len(chunk.batch)
        self.rejected_before[chunk.partition] = int(offsets_of(chunk)[-1]) + 1
        return rejection_of(
            chunk,
            f"Its group is new, and the job has reached its limit of {self._most:,} groups. "
            "Raise --max-groups, or check --group-by.",
        )

    def snapshot(self) -> dict[str, Any]:
        return {"rejected": self.rejected, "before": list(self.rejected_before.items())}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.rejected, self.rejected_before = (
            saved.get("rejected", 0),
            dict(saved.get("before", ())),
        )

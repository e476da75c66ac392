"""The matrices of a job. They take turns, so they share its threads and its memory."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import replace
from itertools import groupby
from typing import Any

from numpy.typing import NDArray

from streamspec._errors import InputError
from streamspec._estimate import Estimate
from streamspec._groups.blas import one_blas_thread
from streamspec._groups.group import Group
from streamspec._groups.limit import GroupLimit
from streamspec._groups.splitter import Splitter
from streamspec._log.events import Arrival, Epoch, Rejection
from streamspec._matrix.spec import MatrixSpec
from streamspec._options import Options, Written
from streamspec._solver.tracked_matrix import TrackedMatrix
from streamspec._spool.scratch import Files
from streamspec._spool.shared_file import SharedFile

Track = Callable[[MatrixSpec, Files, str | None], TrackedMatrix]
"""Makes an empty tracked matrix for this group, whose store has its arrays in these files."""

_VERSION = 1


class TrackedGroups:
    """It is called like one `TrackedMatrix`, and calls one for each group.

    Only the largest group keeps its buffers, its index and its history in memory between calls.
    Without --group-by that is the only group, which has no name.
    """

    def __init__(
        self, track: Track, spec: MatrixSpec, options: Options, files: Files, lasting_files: Files
    ) -> None:
        """What lies in `lasting_files` cannot be built again from the source."""
        self._track, self.spec, self._options = track, spec, options
        self._groups: dict[str | None, Group] = {}
        self._splitter = Splitter(options.budget.sorting)
        self.limit = GroupLimit(options)
        if options.group_by is None:
            self._spools, self._histories = files, lasting_files
            self._largest: Group | None = self._group(None)
        else:
            self._spools, self._histories = SharedFile(files), SharedFile(lasting_files)
            self._largest = None

    def expect(self, names: Iterable[str]) -> None:
        """These groups have records in the next epoch, even if it covers none of their updates."""
        for name in names:
            self._group(name).live = True

    def add(self, arrival: Arrival, *, again: bool = False) -> Rejection | None:
        """Returns the updates of new groups that the limit leaves no room for.

        Arrivals that come `again`, for a spool that was lost, go only where they went before.
        """
        if whole := self._groups.get(None):
            whole.add(arrival)
            return None
        batch, panes, rejection = self.limit.sift(
            arrival, ordered=self.spec.rule.ordered, again=again
        )
        self._splitter.add(batch, panes)
        if self._splitter.full:
            self._flush()
            self._spools.compact()
        return rejection

    def count_stored(self, updates: Mapping[str, int]) -> None:
        """So many updates have gone to the stores of these groups by another way than `add`."""
        for name, count in updates.items():
            self._group(name).added += count

    def expire(self, pane: int) -> None:
        self._flush()
        for group in self._groups.values():
            group.tracked.expire(pane)

    def end_epoch(self, epoch: Epoch) -> None:
        """Leave all stores as the estimates of this epoch would."""
        self._flush()
        for group in self._groups.values():
            group.tracked.pin(epoch)
            if group is not self._largest:
                group.release()

    def estimate(
        self, epoch: Epoch, pool: Executor, stats: Sequence[Written] | None = None
    ) -> list[Estimate]:
        """The records of all groups, by name. Those that have emptied are then forgotten."""
        self._flush()
        epoch = replace(epoch, rejected=epoch.rejected + self.limit.rejected)
        groups = (self._groups[name] for name in sorted(self._groups, key=str))
        shares = {group: share for group in groups if (share := group.share_of(epoch))}
        largest = max(shares, key=lambda group: shares[group].updates, default=None)
        if self._largest and self._largest is not largest:
            self._largest.release()
        self._largest, estimates = largest, []
        for small, turns in groupby(shares, key=lambda group: group.is_small(shares[group])):
            with one_blas_thread() if small else nullcontext():
                for group in turns:
                    estimates += group.estimate(shares[group], pool, stats)
                    if group is not largest:
                        group.release()
        for name in [name for name, group in self._groups.items() if group.gone]:
            self._groups.pop(name).tracked.close()
            self.limit.admitted.pop(str(name))
        self._largest = largest and self._groups.get(largest.name)
        self._spools.compact()
        self._histories.compact()
        return estimates

    def change_spec(self, spec: MatrixSpec) -> None:
        """The new spec must store the same sums, as the rules `sum` and `unit` do."""
        self._flush()
        self.spec = spec
        for group in self._groups.values():
            group.move_to(self._track(spec, self._spools, group.name))
            if group is not self._largest:
                group.release()

    def live_ids(self) -> Iterator[NDArray[Any]]:
        self._flush()
        for group in self._groups.values():
            yield from group.live_ids()

    def snapshot(self) -> dict[str, Any]:
        self._flush()
        # The groups come first, since they write what they have buffered.
        groups = [[name, group.snapshot()] for name, group in self._groups.items()]
        files = {"spools": self._spools.snapshot(), "histories": self._histories.snapshot()}
        return {"v": _VERSION, "groups": groups, "limit": self.limit.snapshot(), **files}

    def restore(self, saved: Mapping[str, Any], *, with_spools: bool = True) -> bool:
        """Whether the stores are whole again. If not, all arrivals have to be added `again`."""
        if "groups" not in saved:  # Format 1 has one matrix.
            saved = {"v": _VERSION, "groups": [[None, saved]]}
        if saved["v"] != _VERSION:
            raise InputError(f"The state in {self._options.state} needs a newer streamspec.")
        self.limit.restore(saved.get("limit", {}))
        self._histories.restore(saved.get("histories"))
        if with_spools:
            self._spools.restore(saved.get("spools"))
        whole = True
        for name, own in saved["groups"]:
            group = self._group(name)
            whole &= group.restore(own if with_spools else own | {"spool": None})
            if group is not self._largest:
                group.release()
        return whole

    def close(self) -> None:
        while self._groups:
            self._groups.popitem()[1].tracked.close()
        del self._spools, self._histories  # Their files go now, whoever holds this object.

    def _group(self, name: str | None) -> Group:
        if name not in self._groups:
            tracked = self._track(self.spec, self._spools, name)
            self._groups[name] = Group(name, tracked, self._histories)
            if name is not None:
                self._groups[name].admitted = self.limit.admitted.setdefault(name, {})
        return self._groups[name]

    def _flush(self) -> None:
        for name, arrival in self._splitter.drain():
            (group := self._group(name)).add(arrival)
            if group is not self._largest:
                group.release()

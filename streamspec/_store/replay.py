"""The log without a spool: the source is read again for every pass, and checked."""

from collections.abc import Callable, Iterator
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from streamspec._errors import InputError, StreamspecError, TooLargeError
from streamspec._log.cut import ChangedError, Cut, changed
from streamspec._log.multiset_hash import MultisetHash
from streamspec._spool.entries import Drift, Entries, WeightRule, join, stable_order
from streamspec._spool.sorter import block_length
from streamspec.contracts import Batch, Source, kernel

# Updates this much heavier than what is left of them would drown it in rounding error.
_MOST_CANCELLATION = 1e4


Position = tuple[int, int]


class KeyRangeSorter:
    """Compacts the updates at positions in (`after`, `through`].

    `through` starts open and drops whenever memory runs short. If it is set in the end, another
    slice must go on from there, over another replay.
    """

    def __init__(
        self,
        rule: WeightRule,
        memory: int,
        after: Position | None = None,
        *,
        measures: bool = False,
    ) -> None:
        self.through: Position | None = None
        self.cancellation = 1.0
        """If it `measures`: the largest factor by which an entry's updates outweigh their sum."""
        self._rule, self._after, self._measures = rule, after, measures
        self._block = block_length(memory)
        self._capacity = rule.capacity(memory)
        self._parts: list[Entries] = []
        self._held = 0

    def add(self, batch: Batch) -> None:
        for start in range(0, len(batch), self._block):
            entries = self._rule.entries(batch[start : start + self._block])
            if self._after is not None:
                entries = entries[~_reaches(entries, self._after)]
            if self.through is not None:
                entries = entries[_reaches(entries, self.through)]
            self._parts.append(entries)
            self._held += len(entries) + 4  # An array's header takes about 4 entries.
            if self._held >= self._capacity:
                self._make_room()

    def entries(self, drift: Drift | None = None) -> Iterator[Batch]:
        if self._parts:
            entries = self._compact(whole=True)
            for start in range(0, len(entries), self._block):
                yield self._rule.batch(entries[start : start + self._block], drift)

    def _make_room(self) -> None:
        entries, limit = self._compact(whole=False), self._capacity * 3 // 4
        if len(entries) > limit:
            self.through = entries[limit - 1].item()[:2]
        self._parts = [entries[:limit].copy()]
        self._held = len(self._parts[0])

    def _compact(self, *, whole: bool) -> Entries:
        entries, self._parts = join(self._parts), []
        sums = self._rule.compact(entries, whole=whole)
        if self._measures and len(sums) < len(entries) and entries["weight"].min() < 0:
            worst = _worst_cancellation(entries, stable_order(entries), sums)
            self.cancellation = max(self.cancellation, worst)
        return sums


@kernel
def _worst_cancellation(updates: Entries, order: NDArray[np.int64], sums: Entries) -> float:
    at, mass, worst = 0, 0.0, 1.0
    for place in order:
        position = updates[place].src, updates[place].dst
        while at < len(sums) and (sums[at].src, sums[at].dst) < position:
            at, mass = at + 1, 0.0
        if at < len(sums) and (sums[at].src, sums[at].dst) == position:
            mass += abs(updates[place].weight)
            worst = max(worst, mass / abs(sums[at].weight))
    return worst


def _reaches(entries: Entries, position: Position) -> Entries:
    src, dst = position
    within: Entries = (entries["src"] < src) | ((entries["src"] == src) & (entries["dst"] <= dst))
    return within


class Replay:
    def __init__(
        self,
        source: Source,
        rule: WeightRule,
        memory: int,
        max_passes: int,
        tick: Callable[[], None],
    ) -> None:
        self._source, self._rule, self._memory = source, rule, memory
        self._max_passes, self._tick = max_passes, tick
        self._cut = Cut({})
        self._seen: dict[int, MultisetHash] = {}
        self._update_mass = self._entry_mass = 0.0
        self._entry_cancellation, self._entries_fit = 1.0, False
        self._only_additions = rule.weights == "sum"

    def add(self, batch: Batch, partition: int) -> None:
        self._seen.setdefault(partition, MultisetHash()).add(batch)
        self._only_additions = self._only_additions and bool((batch.weight > 0).all())

    def pin(self, cut: Cut, *, staged: bool) -> None:
        """A `staged` cut is not all that was added, so its first replay gives the checksums."""
        self._cut = cut
        if staged:
            self._seen = {}

    @property
    def compacts(self) -> bool:
        """Where nothing cancels, the updates show the nodes and degrees in one replay."""
        return not (self._only_additions and self._cut.updates > self._rule.capacity(self._memory))

    def entries(self, drift: Drift | None = None) -> Iterator[Batch]:
        """The live entries, in as many replays as they fill the memory, if it `compacts`."""
        if not self.compacts:
            yield from (batch for batch, _ in self.parts())
            self._entry_mass, self._entry_cancellation = self._update_mass, 1.0
            return
        after: Position | None = None
        summed = self._rule.weights == "sum"
        self._entry_mass, self._entry_cancellation = 0.0, 1.0
        for _ in range(self._max_passes):
            part = KeyRangeSorter(self._rule, self._memory, after, measures=summed)
            self._fill(part, alone=not summed)
            for batch in part.entries(drift):
                self._entry_mass += float(np.abs(batch.weight).sum())
                yield batch
            self._entry_cancellation = max(self._entry_cancellation, part.cancellation)
            self._entries_fit = after is None and part.through is None
            if (after := part.through) is None:
                return
        raise TooLargeError(
            f"Without a spool, finding the nodes takes more than {self._max_passes} replays. "
            "Raise --memory or --max-passes, or drop --no-spool."
        )

    @property
    def cancellation(self) -> float:
        """By what factor `updates` outweighs `entries`, once that has been read through."""
        return self._update_mass / self._entry_mass if self._linear else 1.0

    @property
    def entry_cancellation(self) -> float:
        """The same for the worst single entry, which a heavier one hides in `cancellation`."""
        return self._entry_cancellation if self._linear else 1.0

    def updates(self) -> Iterator[Batch]:
        """One replay, as updates that sum to the live entries."""
        if self._linear:
            return (batch for batch, _ in self.parts())
        self._fill(part := KeyRangeSorter(self._rule, self._memory), alone=True)
        return part.entries()

    @property
    def _linear(self) -> bool:
        # Sorting every pass is slower, but it keeps the digits of an entry that nearly cancels.
        if self._entries_fit and self._entry_cancellation >= _MOST_CANCELLATION:
            return False
        return (
            self._rule.weights == "sum"
            and self._update_mass < _MOST_CANCELLATION * self._entry_mass
        )

    def _fill(self, part: KeyRangeSorter, *, alone: bool) -> None:
        for batch, _ in self.parts():
            part.add(batch)
            if alone and part.through is not None:
                raise TooLargeError(self._why_not_linear())

    def _why_not_linear(self) -> str:
        if self._rule.weights == "sum":
            cause, cure = "updates that nearly all cancel need", ""
        else:
            cause = f"--weights {self._rule.weights} needs"
            cure = " If no edge repeats, --weights sum gives the same matrix without that."
        return (
            f"Without a spool, {cause} all live entries in memory, and they do not fit. "
            f"Raise --memory or drop --no-spool.{cure}"
        )

    def parts(self) -> Iterator[tuple[Batch, int]]:
        """One replay: the updates of the cut as they were sent, each batch with its partition."""
        block = block_length(self._memory)
        for partition, run in groupby(self._verified(), key=lambda part: part[1]):
            # Small chunks are joined, since every batch has a fixed cost in every fold.
            held: list[Batch] = []
            count = 0
            for batch, _ in run:
                if held and count + len(batch) > block:
                    yield _joined(held), partition
                    held, count = [], 0
                held.append(batch)
                count += len(batch)
            yield _joined(held), partition

    def _verified(self) -> Iterator[tuple[Batch, int]]:
        if not self._source.replayable:
            raise InputError(
                f"The method needs another pass, and {self._source.name} can be read only once. "
                "Drop --no-spool, or give --nodes so that a sketch has its size from the start."
            )
        cut, block = self._cut, block_length(self._memory)
        seen = {number: MultisetHash() for number, span in cut.spans.items() if span.updates}
        mass = 0.0
        try:
            for chunk in cut.read(self._source):
                self._tick()
                seen[chunk.partition].add(chunk.batch)
                batch = chunk.batch
                if self._rule.weights == "last":
                    batch = cut.upserts(chunk, ordered=self._rule.ordered)
                mass += float(np.abs(batch.weight).sum())
                for at in range(0, len(batch), block):
                    yield batch[at : at + block], chunk.partition
            for number, hashed in seen.items():
                if self._seen.setdefault(number, hashed) != hashed:
                    raise changed(self._source, number, cut.spans[number], "their checksum differs")
        except ChangedError as error:
            raise StreamspecError(
                f"{error} Drop --no-spool, so that each record is read once."
            ) from None
        self._update_mass = mass


def _joined(batches: list[Batch]) -> Batch:
    return batches[0] if len(batches) == 1 else Batch.concatenate(batches)

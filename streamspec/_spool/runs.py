"""Sorted runs of entries on disk: narrow storage for temporary ones, and look-ups in a base."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec._spool.entries import (
    ENTRY,
    Entries,
    at_positions_of,
    join,
    places_shared,
    stable_order,
)
from streamspec._spool.scratch import DiskArray, Scratch
from streamspec.contracts import kernel

_NARROW_FORMS = [np.dtype([("src", ids), ("dst", ids), ("weight", "f4")]) for ids in ("u4", "u8")]
_ENTRIES_WORTH_NARROWING = 1 << 14
_KEY = np.dtype([("src", "u8"), ("dst", "u8")])
_LEAST_STRIDE = 32


class NarrowRun(DiskArray):
    """A temporary run that takes 12 or 20 bytes for an entry, not 32, while that loses nothing.

    From the first entry that does not fit the narrow form, all are stored as they are.
    """

    dtype = ENTRY

    def __init__(self) -> None:
        self.length = 0
        self._narrow: Scratch | None = None
        self._wide: Scratch | None = None

    def append(self, values: Entries) -> None:
        if not self._append_narrow(values):
            self._wide = self._wide or Scratch(ENTRY)
            self._wide.append(values)
        self.length += len(values)

    def read(self, start: int, count: int) -> Entries:
        if self._narrow is None and self._wide:
            return self._wide.read(start, count)
        return self.gather(np.array([start]), np.array([count]))

    def gather(self, starts: NDArray[np.int64], counts: NDArray[np.int64]) -> Entries:
        if self._narrow is None:
            return self._wide.gather(starts, counts) if self._wide else np.empty(0, ENTRY)
        split, entries = self._narrow.length, np.empty(counts.sum(), ENTRY)
        before = np.clip(split - starts, 0, counts)
        _widen(narrow := self._narrow.gather(starts, before), entries)
        if self._wide:
            wide_starts = np.maximum(starts - split, 0)
            entries[len(narrow) :] = self._wide.gather(wide_starts, counts - before)
        return entries

    def _append_narrow(self, entries: Entries) -> bool:
        if self._wide or not (self._narrow or len(entries) >= _ENTRIES_WORTH_NARROWING):
            return False
        for form in [self._narrow.dtype] if self._narrow else _NARROW_FORMS:
            if _narrow(entries, narrow := np.empty(len(entries), form)):
                self._narrow = self._narrow or Scratch(form)
                self._narrow.append(narrow)
                return True
        return False


class HeldRun(DiskArray):
    """A temporary run so short that it stays in memory."""

    def __init__(self, entries: Entries) -> None:
        self._entries, self.dtype, self.length = entries, entries.dtype, len(entries)

    def append(self, values: Entries) -> None:
        self._entries = join([self._entries, values])
        self.length += len(values)

    def read(self, start: int, count: int) -> Entries:
        return join([self._entries[start : start + count]])

    def gather(self, starts: NDArray[np.int64], counts: NDArray[np.int64]) -> Entries:
        shifts = starts - (np.cumsum(counts) - counts)
        return np.asarray(self._entries.take(np.arange(counts.sum()) + np.repeat(shifts, counts)))


class FencePointers:
    """The first position in each short block of a run, so that a look-up reads only one block."""

    def __init__(self, most_entries: int, memory: int) -> None:
        self._stride = max(_LEAST_STRIDE, -(-most_entries * _KEY.itemsize // memory))
        self._keys, self._length = np.empty(-(-most_entries // self._stride), _KEY), 0
        self._last: tuple[Entries, Entries] | None = None

    def extend(self, entries: Entries) -> None:
        """Take note of the run's next entries."""
        first, sampled = (
            -(-self._length // self._stride),
            entries[-self._length % self._stride :: self._stride],
        )
        for name in "src", "dst":
            self._keys[name][first : first + len(sampled)] = sampled[name]
        self._length += len(entries)

    def find(self, run: DiskArray, wanted: Entries, most_at_once: int) -> Entries:
        """The run's entries at the positions of the sorted entries `wanted`.

        The changes since a base add up from epoch to epoch, so the last answer is remembered.
        """
        found, new = [wanted[:0]], wanted
        if self._last and len(wanted):
            asked, answers = self._last
            found += [at_positions_of(answers, wanted)] if len(answers) else []
            new = wanted.take(np.delete(np.arange(len(wanted)), places_shared(wanted, asked)))
        fences = self._keys[: -(-self._length // self._stride)]
        starts = _blocks_of(fences, new) * self._stride if len(fences) else np.empty(0, np.int64)
        counts = np.minimum(self._stride, run.length - starts)
        step = max(most_at_once // self._stride, 1)
        for at in range(0, len(starts), step):
            blocks = run.gather(starts[at : at + step], counts[at : at + step])
            found.append(at_positions_of(blocks, new))
        answers = join(found)
        answers = answers.take(stable_order(answers))
        self._last = wanted, answers
        return answers


@kernel
def _narrow(entries: Entries, narrow: NDArray[Any]) -> bool:
    """Copies the entries, and says whether that was exact."""
    for i in range(len(entries)):
        entry, copy = entries[i], narrow[i]
        copy.src, copy.dst, copy.weight = entry.src, entry.dst, entry.weight
        if copy.src != entry.src or copy.dst != entry.dst or copy.weight != entry.weight:
            return False
        if entry.note != 0:
            return False
    return True


@kernel
def _widen(narrow: NDArray[Any], entries: Entries) -> None:
    for i in range(len(narrow)):
        entry, copy = entries[i], narrow[i]
        entry.src, entry.dst, entry.weight, entry.note = copy.src, copy.dst, copy.weight, 0.0


@kernel
def _blocks_of(fences: NDArray[Any], wanted: Entries) -> NDArray[np.int64]:
    """The distinct numbers of the last fence at or before each wanted entry, by galloping."""
    blocks, count, low = np.empty(len(wanted), np.int64), 0, -1
    for entry in wanted:
        step, rising = 1, True
        while step:
            fence = fences[min(low + step, len(fences) - 1)]
            reached = fence.src < entry.src or (fence.src == entry.src and fence.dst <= entry.dst)
            if low + step < len(fences) and reached:
                low, step = low + step, 2 * step if rising else step // 2
            else:
                step, rising = step // 2, False
        if low >= 0 and (count == 0 or blocks[count - 1] != low):
            blocks[count], count = low, count + 1
    return blocks[:count]

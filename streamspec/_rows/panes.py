"""Dense rows by pane: summed into `Moments` where they have few columns, and else as they are.

On disk a record has a pane, a count and d numbers. With the count 0 it is a row. The scatter of
`count` rows takes d + 2 records: the two parts of the mean, and then the matrix.
"""

from collections.abc import Iterable, Iterator
from itertools import chain, starmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamspec._errors import InputError
from streamspec._rows.moments import Floats, Moments
from streamspec._spool.pane_file import PaneFile, Records
from streamspec._spool.scratch import DiskArray, Files

Panes = NDArray[np.int64]
_COUNT = np.dtype([("pane", "<i8"), ("count", "<i8")])
_VERSION = 1
_TOTAL = -(2**63)
"""The pane of the rows that every later cut covers."""
_MOST_OPEN, _MOST_FILE_MEMORY = 256, 1 << 27


class RowPanes:
    """All rows, on disk."""

    def __init__(self, width: int, memory: int, files: Files) -> None:
        self._width, self._memory, self._files = width, memory, files
        self._dtype = np.dtype([("pane", "<i8"), ("count", "<i8"), ("values", "<f8", (width,))])
        self._file = PaneFile(self._dtype, min(memory, _MOST_FILE_MEMORY), files)

    def add(self, rows: Floats, panes: Panes | None) -> None:
        self._file.add(self._records(_TOTAL if panes is None else panes, 0, rows))

    def take_over(self, other: Any) -> None:
        """Add the rows of another of this kind, whose rows have no panes."""
        for rows in other.rows(None, None):
            self.add(rows, None)

    def rows(self, start: int | None, end: int | None) -> Iterator[Floats]:
        return (records["values"] for records in self._file.between(start, end))

    def count(self, start: int | None, end: int | None) -> int:
        return self._file.count(start, end)

    def drop_before(self, pane: int) -> None:
        self._file.drop_before(pane)

    def release(self) -> None:
        self._file.spill()

    def snapshot(self) -> dict[str, Any]:
        return {"v": _VERSION, "panes": self._file.snapshot()}

    def restore(self, saved: dict[str, Any]) -> None:
        if saved["v"] > _VERSION:
            raise InputError("The rows in --state need a newer streamspec.")
        self._file.restore(saved["panes"])

    def _records(self, panes: Panes | int, count: int, values: Floats) -> Records:
        records = np.empty(len(values), self._dtype)
        records["pane"], records["count"], records["values"] = panes, count, values
        return records


class MomentPanes(RowPanes):
    """The latest panes are in memory. One with few rows keeps them, since they take less room."""

    def __init__(self, width: int, memory: int, files: Files, *, centred: bool) -> None:
        super().__init__(width, memory // 2, files)
        self._centred = centred
        self._total: Moments | None = self.empty()
        self._counts = PaneFile(_COUNT, min(memory // 8, _MOST_FILE_MEMORY), files)
        self._open: dict[int, Moments] = {}
        self._saved: DiskArray | None = None

    @property
    def total(self) -> Moments:
        """The rows that came without a pane, and those that `settle` has added."""
        return self._total or self._load()

    def empty(self) -> Moments:
        return Moments(self._width, centred=self._centred)

    def add(self, rows: Floats, panes: Panes | None) -> None:
        if panes is None:
            self.total.add(rows)
            return
        if (np.diff(panes) < 0).any():
            order = np.argsort(panes, kind="stable")
            rows, panes = rows[order], panes[order]
        names, starts, lengths = np.unique(panes, return_index=True, return_counts=True)
        self._counts.add(np.column_stack([names, lengths]).view(_COUNT).ravel())
        for pane, own in zip(names.tolist(), np.split(rows, starts[1:]), strict=True):
            moments = self._open.pop(pane, None) or self.empty()
            moments.add(own)
            self._open[pane] = moments  # The pane that was longest without a row comes first.
        held = sum(moments.nbytes for moments in self._open.values())
        while len(self._open) > 1 and (held > self._memory or len(self._open) > _MOST_OPEN):
            held -= self._write(next(iter(self._open)))

    def take_over(self, other: Any) -> None:
        self.total.merge(other.total)

    def moments(self, start: int | None, end: int) -> Moments:
        """The moments of the panes in [start, end)."""
        for pane in [pane for pane in self._open if pane < end]:
            self._write(pane)
        merged = self.empty()
        for records in self._whole(self._file.between(start, end)):
            self._read_into(merged, records)
        return merged

    def settle(self, end: int) -> None:
        """Move the panes before `end` into the total."""
        for pane in [pane for pane in self._open if pane < end]:
            self.total.merge(self._open.pop(pane))
        self.total.merge(self.moments(None, end))
        self.drop_before(end)

    def count(self, start: int | None, end: int | None) -> int:
        return sum(int(each["count"].sum()) for each in self._counts.between(start, end))

    def drop_before(self, pane: int) -> None:
        self._open = {name: moments for name, moments in self._open.items() if name >= pane}
        self._counts.drop_before(pane)
        super().drop_before(pane)

    def release(self) -> None:
        for pane in list(self._open):
            self._write(pane)
        self._save()
        self._total = None
        self._counts.spill()
        super().release()

    def snapshot(self) -> dict[str, Any]:
        own = {"open": self._files.save(self._save()), "counts": self._counts.snapshot()}
        return super().snapshot() | own

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self._counts.restore(saved["counts"])
        self._saved = self._files.load(saved["open"], self._dtype)
        self._load()

    def _save(self) -> DiskArray:
        """Write the total and the open panes, unless they are on disk alone."""
        if self._total is not None or self._open:
            parts = {_TOTAL: self.total, **self._open}
            self._saved = self._files.new(self._dtype)
            for records in chain.from_iterable(starmap(self._encoded, parts.items())):
                self._saved.append(records)
        assert self._saved is not None
        return self._saved

    def _load(self) -> Moments:
        assert self._saved is not None
        total = self._total = self.empty()
        for records in self._whole(self._saved.blocks(self._width + 2)):
            for pane in np.unique(records["pane"]).tolist():
                moments = total if pane == _TOTAL else self._open.setdefault(pane, self.empty())
                self._read_into(moments, records[records["pane"] == pane])
        return total

    def _write(self, pane: int) -> int:
        """Move an open pane to the disk, and return the bytes that this frees."""
        moments = self._open.pop(pane)
        held = moments.nbytes
        if moments.scatter is not None:
            moments.flush()
        for records in self._encoded(pane, moments):
            self._file.add(records)
        return held

    def _encoded(self, pane: int, moments: Moments) -> Iterator[Records]:
        if moments.scatter is not None:
            mean = moments.mean
            yield self._records(pane, mean.count, np.array([mean.high, mean.low]))
            yield self._records(pane, mean.count, moments.scatter)
        if moments.waiting:
            yield self._records(pane, 0, np.concatenate(moments.waiting))

    def _whole(self, blocks: Iterable[Records]) -> Iterator[Records]:
        """Rows, or the records of exactly one scatter. Only each pane's own order is certain."""
        begun: dict[int, Records] = {}
        for records in blocks:
            if (plain := records["count"] == 0).any():
                yield records if plain.all() else records[plain]
            for pane in np.unique(records["pane"][~plain]).tolist():
                own = records[~plain & (records["pane"] == pane)]
                own = np.concatenate([begun.pop(pane), own]) if pane in begun else own
                while len(own) >= (length := self._width + 2):
                    yield own[:length]
                    own = own[length:]
                if len(own):
                    begun[pane] = own

    def _read_into(self, moments: Moments, records: Records) -> None:
        values = records["values"]
        if not (count := int(records["count"][0])):
            moments.add(values)
            return
        stored = self.empty()
        stored.mean.count, stored.scatter = count, values[2:]
        stored.mean.high, stored.mean.low = values[:2].copy()
        moments.merge(stored)

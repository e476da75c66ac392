"""Several files are read one after another, as one log. Only the last may grow."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from streamspec.contracts import Chunk, Description, InputError, ReadOptions, Source
from streamspec_connectors._decode.column_names import known_roles
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._files.formats.edge_list import EdgeList, PartOptions
from streamspec_connectors._files.formats.libsvm import Libsvm
from streamspec_connectors._files.io.fingerprint import another_file, saved_part
from streamspec_connectors._files.io.paths import name_of_parts
from streamspec_connectors._ranges import clipped, moved, range_gone

_KIND_OF = {
    "graph": "one holds edges and the other a matrix",
    "weighted": "only one has weights",
    "shape": "their declared sizes differ",
    "mirrored": "only one is symmetric",
    "width": "their rows differ in length",
    "features": "their columns differ in name or order",
}


class MultiFileSource(Source):
    def __init__(
        self,
        locations: Sequence[str],
        open_one: Callable[[str, ReadOptions], Source],
        options: ReadOptions,
    ) -> None:
        self._locations, self._parts = locations, list[Source]()
        self._lengths: dict[int, int] = {}
        self._reading = self._resumed = 0
        self._first: tuple[int, Description] | None = None
        self._open_one, self._options = open_one, options
        self._names: tuple[bytes, ...] = ()
        self._roles: dict[str, tuple[str, int]] = {}
        """Maps a column's name to its role, and to the part that gave it that role."""
        for at, location in enumerate(locations):
            self._parts.append(self._open(at))
            form = getattr(self._parts[at], "format", None)
            if isinstance(form, Libsvm):
                raise Messages(location).error("LIBSVM rows have no ids; join the files with cat")
            if isinstance(form, EdgeList) and form.names:
                self._names = tuple(form.names)
        self.name = name_of_parts(locations[0])
        self.replayable = all(part.replayable for part in self._parts)
        self.growing = self._parts[-1].growing

    def read(
        self, start: Mapping[int, int], end: Mapping[int, int] | None = None
    ) -> Iterator[Chunk]:
        first, last, before = start.get(0, 0), None if end is None else end.get(0, 0), 0
        for at, part in enumerate(self._parts):
            if last is not None and last <= max(before, first):
                return
            length, final = self._lengths.get(at), at == len(self._parts) - 1
            if length is not None and before + length <= first:
                before += length
                continue
            # Until its length is known, not every part surely holds the start.
            holds_start = final or length is not None or (self._resumed == at + 1)
            reached = max(first - before, 0) if holds_start else 0
            self._reading = max(self._reading, at + 1)
            for chunk in part.read({0: reached}, None if length is None else {0: length}):
                self._check_kind(at)
                reached, low = chunk.end, before + chunk.start
                high = before + reached if last is None else min(before + reached, last)
                if (begin := max(low, first)) < high:
                    yield clipped(moved(chunk, low), begin, high)
                if high == last:
                    return
            if final:
                self.growing = part.growing
            else:
                self._lengths[at] = reached
            before += reached
        if last is not None and before < last:
            raise range_gone(f"The log {self.name}", before, last)

    def describe(self) -> Description:
        description = self._first[1] if self._first else self._parts[0].describe()
        files = f"{len(self._parts)} files"
        return replace(description, summary=" of ".join(filter(None, [files, description.summary])))

    def lag(self, position: Mapping[int, int]) -> int | None:
        return self._parts[-1].lag({0: position.get(0, 0) - sum(self._lengths.copy().values())})

    def snapshot(self) -> Any:
        lengths = list(self._lengths.copy().values())
        parts = [part.snapshot() for part in self._parts[: max(self._reading, self._resumed)]]
        for saved in filter(None, parts[: min(len(lengths), len(parts) - 1)]):
            saved.pop("head", None)  # Bulky, and a finished file gives the same again.
        return {"v": 1, "parts": parts, "lengths": lengths}

    def restore(self, snapshot: Any) -> None:
        """A pattern may match further files by now, or have matched only one before."""
        saved = saved_part(snapshot, "parts")
        if saved is None:
            saved, snapshot = [snapshot], {"lengths": []}
        if len(saved) > len(self._parts):
            raise another_file(Messages(self._locations[0]))
        for at, each in enumerate(saved):
            self._parts[at].restore(each)
        self._lengths, self._resumed = dict(enumerate(snapshot["lengths"])), len(saved)

    def close(self) -> None:
        for part in self._parts:
            part.close()

    def _open(self, at: int) -> Source:
        """A part without a header, as `split` leaves it, takes the names of the one before."""
        follow = self._options.follow and at == len(self._locations) - 1
        own = replace(PartOptions(**vars(self._options)), follow=follow, earlier_names=self._names)
        return self._open_one(self._locations[at], own)

    def _check_kind(self, at: int) -> None:
        description = self._parts[at].describe()
        first, usual = self._first = self._first or (at, description)
        for name, difference in _KIND_OF.items():
            if getattr(description, name) != getattr(usual, name):
                raise self._mismatch(at, first, difference)
        if self._trait(at, "bipartite", False) != self._trait(first, "bipartite", False):
            raise self._mismatch(at, first, "only one has the header of a bipartite graph")
        self._check_roles(at)

    def _check_roles(self, at: int) -> None:
        """Unknown names get their roles by position, which may differ from file to file."""
        names = self._trait(at, "column_names", {})
        for role, name in names.items():
            usual, first = self._roles.setdefault(name, (role, at))
            if usual == role or not name or list(names.values()).count(name) > 1:
                continue
            difference = f"the column {shown(name)} is {usual} there and {role} here"
            if not self._options.columns:
                if known_roles([name]) != ["_"]:  # "v" is dst after "u", but weight after "j".
                    continue
                raise self._mismatch(at, first, difference)
            self._roles[name] = role, at
            Messages(self._locations[at]).warn(
                f"--columns makes {shown(name)} {role} here, but {usual} in an earlier file"
            )

    def _trait(self, at: int, name: str, default: Any) -> Any:
        part = self._parts[at]
        return getattr(getattr(part, "format", part), name, default)

    def _mismatch(self, at: int, first: int, difference: str) -> InputError:
        return Messages(self._locations[at]).error(
            f"this cannot go on from {Messages(self._locations[first]).location}, "
            f"since {difference}; write both in one format"
        )

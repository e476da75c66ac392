"""Text, JSON, tables and topics all settle here which field has which role.

The options decide first, then the usual names, then the headers of well-known tools, and last the
position of a column. Under the first version of the rules, only the usual names and positions do.
"""

import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from operator import itemgetter
from typing import Any

from streamspec.contracts import ReadOptions
from streamspec_connectors._decode.column_names import (
    RARER_NAMES,
    ROLES,
    Export,
    are_two_kinds,
    find_export,
    find_name,
    is_an_address,
    is_an_id,
    known_roles,
    name_key,
    names_with_role,
    numbered_ends,
    resembled_role,
    without_type,
    worded_ends,
)
from streamspec_connectors._decode.columns import Condition
from streamspec_connectors._decode.field_map import FieldMap
from streamspec_connectors._decode.messages import shown
from streamspec_connectors._decode.times import DATED, time_kind

Sample = Callable[[int], Sequence[bytes]]
"""Gives the first values of the field at a position, as text."""
Positions = dict[str, tuple[int, ...]]
ENDS = ROLES[:2]
_DATE = re.compile(rb"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T].*)?")
"""Stricter than `time_kind`, since a phone number or an address can pass for a time."""


class UnclearEnds(ValueError):
    """The names do not show which fields are src and dst. The message suggests an option."""


@dataclass(frozen=True)
class Roles:
    """Two are equal if they read a record in the same way."""

    fields: tuple[tuple[str, tuple[Any, ...]], ...]
    """Each role comes with the key of its field, or with the keys of several that are joined."""
    conditions: tuple[Condition, ...] = ()
    bipartite: bool = False
    names: Mapping[Any, str] = field(default_factory=dict, compare=False)
    """The name of every field, by its key."""
    guessed: frozenset[str] = field(default=frozenset(), compare=False)
    """The roles for which no name speaks."""
    group: tuple[Any, ...] = ()
    """The keys of the field that --group-by names, or of several that are joined."""

    @staticmethod
    def by_position(roles: Sequence[str], options: ReadOptions) -> "Roles":
        """Give fields without names their roles. --where can refer to them by those."""
        places: Positions = {role: (at,) for at, role in enumerate(roles) if role != "_"}
        conditions = _conditions([], places, options)
        names, group = dict.fromkeys(range(len(roles)), ""), _group([], places, options)
        return Roles(tuple(places.items()), conditions, names=names, group=group)

    @staticmethod
    def of_places(names: Sequence[str], places: Positions, options: ReadOptions) -> "Roles":
        """Give named fields these roles, with the conditions and the group of the options."""
        conditions, group = _conditions(names, places, options), _group(names, places, options)
        return Roles(tuple(places.items()), conditions, names=dict(enumerate(names)), group=group)

    @cached_property
    def keys(self) -> dict[str, tuple[Any, ...]]:
        return dict(self.fields)

    @property
    def used(self) -> list[Any]:
        """Return the keys of all fields that have to be read, each once."""
        tested = (condition.key for condition in self.conditions)
        return list(dict.fromkeys(chain(*self.keys.values(), tested, self.group)))

    @property
    def weighted(self) -> bool:
        """A removal subtracts, so records with an operation add up even without weights."""
        return "weight" in self.keys or "op" in self.keys

    def name_of(self, role: str) -> str:
        return "+".join(self.names.get(key, "") for key in self.keys.get(role, ()))

    def role_of(self, key: Any) -> str:
        return next((role for role, keys in self.fields if key in keys), "_")

    def by_name(self) -> "Roles":
        """Return the same roles with names in place of positions, as objects need them."""
        fields = tuple((role, tuple(self.names[at] for at in own)) for role, own in self.fields)
        conditions = tuple(replace(each, key=self.names[each.key]) for each in self.conditions)
        names = {name: name for name in self.names.values()}
        group = tuple(self.names[at] for at in self.group)
        return replace(self, fields=fields, conditions=conditions, names=names, group=group)


def assign_roles(
    names: Sequence[str],
    options: ReadOptions,
    sample: Sample = lambda at: (),
    *,
    among: Sequence[int] | None = None,
    positional: bool = True,
) -> Roles:
    """Give the named fields their roles, by position. Raises ValueError with the cause.

    Only the fields `among` get a role that no option gives. JSON keys are not `positional`.
    """
    given: Positions = {
        role: () if path == "_" else find_joined(path, names, role)
        for role, path in FieldMap.of(options).paths.items()
    }
    export = find_export(names) if options.rules > 1 else None
    if options.columns and positional:
        places: Positions = {role: (at,) for at, role in enumerate(options.columns) if role != "_"}
        guessed, export = set[str](), None
    else:
        taken = set(chain(*given.values(), _only_for_group(names, options)))
        free = [at for at in (range(len(names)) if among is None else among) if at not in taken]
        search = _Search(names, free, given, sample, options.rules)
        search.run(export, positional=positional)
        places, guessed = search.places, search.guessed
    chosen = [(role, own) for role, own in (places | given).items() if own]
    places = dict(sorted(chosen, key=itemgetter(1)))
    if not set(ENDS) <= places.keys():
        raise UnclearEnds(f"name them, as in {fields_option(likely_ends(names))}")
    conditions = _conditions(names, places, options)
    if export and (rule := export[0].skipped) and places["src"] == (export[1],):
        at = find_name(rule[0], names)
        if at is not None and all(each.key != at for each in conditions):
            conditions += (Condition(at, False, rule[1], reason=rule[2]),)
    roles = Roles(
        tuple(places.items()), conditions, False, dict(enumerate(names)), frozenset(guessed)
    )
    roles = replace(roles, group=_group(names, places, options))
    explicit = given.keys() & set(ENDS) or (options.columns and positional)
    as_graph = options.view is None or options.view.undirected
    ends = list(map(roles.name_of, ENDS))
    # Ids such as userId and movieId are each counted from 1, so equal ones mean nothing.
    numbered = all(re.search(r"(?i)id(\(.*\))?$", without_type(name)) for name in ends)
    if options.rules > 1 and as_graph and numbered and not explicit:
        return replace(roles, bipartite=are_two_kinds(*ends))
    return roles


class _Search:
    """Looks among the free fields for the roles that no option gives."""

    def __init__(
        self, names: Sequence[str], free: list[int], given: Positions, sample: Sample, rules: int
    ) -> None:
        self._free, self._given, self._sample, self._rules = free, given, sample, rules
        shown = names if rules == 1 else list(map(without_type, names))
        self._names = [shown[at] for at in free]
        self.places: Positions = {}
        self.guessed: set[str] = set()

    def run(self, export: tuple[Export, int, int] | None, *, positional: bool) -> None:
        known = known_roles(self._names)
        if self._rules > 1:
            pairs = zip(known, self._names, strict=True)
            names = ["" if role not in ENDS and is_an_id(name) else name for role, name in pairs]
            known = known_roles(names)
        for index, role in enumerate(known):
            self._take(role, self._free[index])
        nameless = positional and not self._given and set(known) == {"_"} and all(self._names)
        if self._rules > 1:
            self._take_rarer_names(export)
            self._choose_time()
        if positional:
            self._take_by_position(whole=nameless and len(self._names) <= len(ROLES))

    def _take(self, role: str, at: int | None, *, guess: bool = False) -> None:
        if role != "_" and self._lacks(role) and at in self._unused():
            self.places[role] = (at,)
            self.guessed |= {role} if guess else set()

    def _lacks(self, role: str) -> bool:
        return role not in self._given and role not in self.places

    def _unused(self) -> list[int]:
        used = set(chain(*self.places.values()))
        return [at for at in self._free if at not in used]

    def _place(self, index: int | None) -> int | None:
        return None if index is None else self._free[index]

    def _take_rarer_names(self, export: tuple[Export, int, int] | None) -> None:
        if any(map(self._lacks, ENDS)):
            worded = export[1:] if export else None
            if not worded and (pair := worded_ends(self._names)):
                self._check_worded(pair)
                worded = self._free[pair[0]], self._free[pair[1]]
            if not (ends := worded) and (pair := numbered_ends(self._names)):
                ends = self._free[pair[0]], self._free[pair[1]]
            for role, at in zip(ENDS, ends or (), strict=False):
                if worded and role not in self._given and at in self._free:
                    self.places.pop(role, None)  # Zeek's `uid` is not the source that `u` is.
                self._take(role, at, guess=not worded)
            for role, keys in RARER_NAMES.items():
                for key in keys.split() if ends or role == "time" else ():
                    found = (i for i, name in enumerate(self._names) if name_key(name) == key)
                    self._take_if_fit(role, self._place(next(found, None)))
        if export:
            for role, pattern in ("weight", export[0].weight), ("time", export[0].time):
                self._take_if_fit(role, self._place(find_name(pattern, self._names)))

    def _check_worded(self, pair: tuple[int, int]) -> None:
        """Words of direction also name what describes an edge, as `valid_from` does."""

        def option(ends: tuple[int, int]) -> str:
            return fields_option({end: self._names[at] for end, at in zip(ENDS, ends, strict=True)})

        numbered = numbered_ends(self._names)
        if numbered and not is_an_address(self._names[pair[0]]):
            raise UnclearEnds(f"name them, as in {option(numbered)} or {option(pair)}")
        if self._holds_dates(*(self._free[at] for at in pair)):
            others = [name for at, name in enumerate(self._names) if at not in pair]
            raise UnclearEnds(
                f"{shown(self._names[pair[0]])} holds dates, so name them, "
                f"as in {fields_option(likely_ends(others))}"
            )

    def _take_if_fit(self, role: str, at: int | None) -> None:
        if (
            at is not None
            and self._lacks(role)
            and time_kind(self._sample(at)) not in ("text", "clock")
        ):
            self._take(role, at)

    def _choose_time(self) -> None:
        """Of several columns named as times, one of dates outranks a counter or a clock."""
        places = [self._free[index] for index in names_with_role("time", self._names)]
        if len(places) < 2 or self.places.get("time") != (first := places[0],):
            return
        kinds = [time_kind(self._sample(at)) for at in places]
        if kinds[0] in ("number", "clock") and "instant" in kinds:
            self.places["time"] = (places[kinds.index("instant")],)
        elif kinds[0] in ("number", "clock") and "date" in kinds:
            self.places["time"] = (places[kinds.index("date")], *[first] * (kinds[0] == "clock"))

    def _take_by_position(self, *, whole: bool) -> None:
        """If no name is known in the `whole` table, it is src, dst, weight and time."""
        names = dict(zip(self._free, self._names, strict=True))
        # A column without a name is the row index that pandas and R write.
        unknown = [at for at in self._unused() if names[at]]
        missing = list(filter(self._lacks, ENDS))
        if len(unknown) == len(missing) or (whole and len(unknown) > len(missing)):
            for role, at in zip(missing, unknown, strict=False):
                self._take(role, at, guess=True)
        ends = [self.places.get(role) for role in ENDS]
        if whole and set(ends) == {(at,) for at in self._free[:2]}:
            for role, at in zip(ROLES[2:], self._free[2:], strict=False):
                hint = resembled_role(names[at]) if self._rules > 1 else None
                named_time = hint == "time" and time_kind(self._sample(at)) in DATED
                if role == "weight" and (named_time or self._holds_dates(at)):
                    self._take("time", at, guess=True)
                elif self._holds_words(at) and (hint == "label" or "src" not in self.guessed):
                    break
                else:
                    self._take(role, at, guess=True)

    def _holds_dates(self, *places: int) -> bool:
        """Only written dates count, since a number may be meant as a weight or an id."""
        values = [value for at in places for value in self._sample(at) if value]
        return self._rules > 1 and 2 * sum(map(bool, map(_DATE.fullmatch, values))) > len(values)

    def _holds_words(self, at: int) -> bool:
        return self._rules > 1 and time_kind(self._sample(at)) == "text"


def find_field(name: str, names: Sequence[str]) -> int | None:
    """Case and punctuation count only if a name matches exactly."""
    if name in names:
        return names.index(name)
    plain = [re.sub(r"[\W_]", "", each.lower()) for each in (name, *names)]
    return plain.index(plain[0], 1) - 1 if plain[0] and plain.count(plain[0]) == 2 else None


def find_joined(path: str, names: Sequence[str], role: str) -> tuple[int, ...]:
    parts = [path] if path in names else [part.strip() for part in path.split("+")]
    if len(parts) > 1 and role not in (*ENDS, "time"):
        raise ValueError(f"--fields can join fields into an id or a time, but not into the {role}")
    return tuple(_require(part, names, "--fields") for part in parts)


def _require(name: str, names: Sequence[str], option: str) -> int:
    if (at := find_field(name, names)) is None:
        there = f"the columns are {shown(', '.join(names), 300)}"
        cure = there if names else "without a header, name a role such as src"
        raise ValueError(f"{option} names {shown(name)}, but there is no such column; {cure}")
    return at


def _conditions(
    names: Sequence[str], places: Positions, options: ReadOptions
) -> tuple[Condition, ...]:
    """A role stands for its field, unless a field has that name."""
    conditions = []
    for name, matches, values in options.where:
        by_role = find_field(name, names) is None and len(places.get(name, ())) == 1
        at = places[name][0] if by_role else _require(name, names, "--where")
        conditions.append(Condition(at, matches, values))
    return tuple(conditions)


def group_fields(options: ReadOptions, names: Sequence[str]) -> list[str]:
    """Return the fields that --group-by joins."""
    if not (path := options.group_by):
        return []
    return [path] if path in names else [part.strip() for part in path.split("+")]


def _only_for_group(names: Sequence[str], options: ReadOptions) -> list[int]:
    """A field that names the group gets a role only by its usual name, and not by a guess."""
    found = (find_field(name, names) for name in group_fields(options, names))
    return [at for at in found if at is not None and known_roles([names[at]]) == ["_"]]


def _group(names: Sequence[str], places: Positions, options: ReadOptions) -> tuple[int, ...]:
    """A role or a column's number stands for its field, unless a field has that name."""
    keys: list[int] = []
    for name in group_fields(options, names):
        if (at := find_field(name, names)) is not None:
            keys.append(at)
        elif name in places:
            keys += places[name]
        elif name == "@key":
            raise ValueError("--group-by @key needs a Kafka topic; name a field instead")
        elif name.isdecimal() and 1 <= int(name) <= len(names or options.columns or ()):
            keys.append(int(name) - 1)
        elif names:
            keys.append(_require(name, names, "--group-by"))
        else:
            raise ValueError(
                f"--group-by names {shown(name)}, but the fields have no names; "
                "give them some, as in --columns src,dst,tenant --group-by tenant"
            )
    return tuple(keys)


def likely_ends(names: Sequence[str]) -> dict[str, str]:
    """Suggest the two ends by their names, or else the first fields that suggest no other role."""
    known = dict(zip(known_roles(names), names, strict=True))
    others = iter([name for name in names if name and resembled_role(name) is None])
    return {end: known.get(end) or next(others, "NAME") for end in ENDS}


def fields_option(names: Mapping[str, str]) -> str:
    """Write --fields so that it can be pasted into a shell."""
    pairs = (f"{role}={typed_name(name)}" for role, name in names.items())
    return f"--fields {shlex.quote(','.join(pairs))}"


def typed_name(name: str) -> str:
    """Replace the marks that an option would misread. `find_field` overlooks the difference."""
    return "".join(c if c.isprintable() and c not in ",='" else "_" for c in name[:80])

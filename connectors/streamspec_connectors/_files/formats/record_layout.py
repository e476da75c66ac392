"""The first JSON or msgpack records of a file settle its notation and its description."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from streamspec.contracts import Description, InputError, ReadOptions
from streamspec_connectors._decode.builder import joined_value
from streamspec_connectors._decode.column_names import (
    ROLES,
    known_roles,
    spellings_of,
    unnamed_times,
)
from streamspec_connectors._decode.columns import text_of
from streamspec_connectors._decode.field_map import pick
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._decode.records.connect import payload
from streamspec_connectors._decode.records.decoder import RecordDecoder
from streamspec_connectors._decode.records.flattened_rows import asks_for_flattened, is_marked
from streamspec_connectors._decode.records.shapes import NAMES, Names, is_row
from streamspec_connectors._decode.records.table_rows import change_log
from streamspec_connectors._decode.roles import ENDS, Roles
from streamspec_connectors._decode.sampling import (
    SAMPLE,
    sampled_notation,
    summary,
    warn_of_dates_in_numbers,
)
from streamspec_connectors._decode.times import Notation, unix_unit
from streamspec_connectors._files.formats.base import StreamFormat
from streamspec_connectors._files.io.blocks import Pieces

_SAMPLE_BYTES = 1 << 19


class RecordStream(StreamFormat):
    """Its first records settle the layout, however many of them the first piece holds."""

    def __init__(self, options: ReadOptions, messages: Messages) -> None:
        self._options, self._messages = options, messages
        self._layout: RecordLayout | None = None
        self._sample: list[Any] | None = None

    @abstractmethod
    def _parsed(self, pieces: Pieces) -> Iterator[Any]: ...

    def sample(self, pieces: Pieces) -> None:
        self._sample = []
        with suppress(InputError):  # The read meets the same fault, unless the cut made it.
            self._sample += islice(self._parsed(_first_bytes(pieces, _SAMPLE_BYTES)), SAMPLE)

    def _decoder(self, name: str, first: Iterable[Any]) -> RecordDecoder:
        """`first` are the values at hand, which are all that a pipe has to go by."""
        if self._layout is None:
            sample = self._sample or list(islice(first, SAMPLE if self._sample is None else 1))
            self._layout = RecordLayout(name, sample, self._options, self._messages)
            self.description, self._sample = self._layout.description, None
        return self._layout.decoder


def _first_bytes(pieces: Pieces, count: int) -> Pieces:
    for piece in pieces:
        yield piece[:count]
        if (count := count - len(piece)) <= 0:
            return


class RecordLayout:
    """Holds the decoder and the description for records like those in the sample."""

    def __init__(
        self, name: str, sample: Sequence[Any], options: ReadOptions, messages: Messages
    ) -> None:
        first: Any = next((value for value in sample if isinstance(value, dict | list)), None)
        self.decoder = decoder = RecordDecoder(options, messages)
        self.tombstones_repeat = False
        """Whether each tombstone follows a record that says the same."""
        if vectors := decoder.vectors:
            if cause := vectors.settle(sample, name):
                raise messages.error(cause)
            if vectors.roles and vectors.description:
                key = vectors.roles.name_of("time")
                texts = map(text_of, pick(list(sample), key))
                self._settle_notation(list(filter(None, texts)), key, messages)
                self.description: Description = vectors.description
                return
        kind = "flattened" if asks_for_flattened(options) else decoder.kind_of(first)
        self.tombstones_repeat = kind == "change" or (kind == "flattened" and is_marked(first))
        if kind in ("change", "flattened"):
            path = decoder.fields.paths.get("time", "time").removeprefix("payload.")
            times = pick(list(map(payload, sample)), path) if kind == "flattened" else []
            self._settle_notation(list(filter(None, map(text_of, times))), "", messages)
            found = decoder.decode(list(sample)).description
            self.description = found if found and found.upserts else change_log()
            return
        shapes = decoder.payloads if kind == "envelope" else decoder.shapes
        if kind == "envelope":
            sample, first = list(map(payload, sample)), payload(first)
        shapes.names_all_unused = True
        shapes.warn_of_absent_fields(list(sample))
        rows = is_row(first) and not decoder.fields.paths
        if not (rows or decoder.fields.paths):
            _check_first_record(first, sample, options, messages)
            if options.rules == 1 and isinstance(first, dict):
                shapes.names = _names_in_sample(sample)
        layouts = [(value, shapes.layout_of(value)) for value in sample]
        edges = [(value, roles) for value, roles in layouts if isinstance(roles, Roles)]
        times = [_text(value, roles, "time") for value, roles in edges]
        times += [text_of(value.get("time")) for value, roles in layouts if roles is None]
        time_name = next(filter(None, (roles.name_of("time") for _, roles in edges)), "")
        notation = self._settle_notation(list(filter(None, times)), time_name, messages)
        if rows:
            listed = [key for key in ("row", "cols", "values", "time") if key in first]
        elif isinstance(first, list) and not decoder.fields.paths:
            listed = list((options.columns or ROLES)[: len(first)])
        else:
            listed = [role for role in (*ROLES, "op") if any(role in r.keys for _, r in edges)]
        if (
            edges
            and "weight" not in listed
            and not (options.weights or decoder.fields.paths.get("op"))
        ):
            _warn_of_repeats(edges, messages)
        text = summary(name, listed, notation, bipartite=any(roles.bipartite for _, roles in edges))
        self.description = Description(graph=not rows, summary=text)

    def _settle_notation(self, times: list[bytes], time_name: str, messages: Messages) -> Notation:
        options = self.decoder.options
        notation = sampled_notation([], times, time_name * (options.rules > 1), options)
        warn_of_dates_in_numbers(times, notation, messages)
        # Each record's own key says whether its number is a date.
        self.decoder.notation = replace(notation, decimal=options.decimal, day_numbers=None)
        return notation


def _check_first_record(
    first: Any, sample: Sequence[Any], options: ReadOptions, messages: Messages
) -> None:
    for key in ("links", "edges") if isinstance(first, dict) else ():
        if isinstance(first.get(key), list):
            raise messages.error(f"the edges are inside one object; take them out: jq .{key}")
    positional = isinstance(first, list) and not options.columns
    if positional and _looks_timed(sample, 2) and not _looks_timed(sample, 3):
        raise messages.error(unnamed_times(len(first)))


def _names_in_sample(sample: Sequence[Any]) -> Names:
    """Under the first version of the rules, the sample's keys settle the roles of all records."""
    objects = [value for value in sample if isinstance(value, dict)]
    keys = [key for key in dict.fromkeys(chain(*objects)) if isinstance(key, str)]
    roles = zip(keys, known_roles(keys), strict=True)
    found = {role: key for key, role in roles if role != "_" and key.isprintable()}
    names = {role: (found.get(role, usual[0]), *usual) for role, usual in NAMES.items()}
    if "weight" not in found:  # Records beyond the sample may yet have one.
        names["weight"] = tuple(key for key in spellings_of("weight") if key not in keys)
    return names


def _text(value: Any, roles: Roles, role: str) -> bytes:
    keys = roles.keys.get(role, ())
    parts = [pick([value], key)[0] if type(key) is str else value[key] for key in keys]
    return (parts and joined_value(parts, role)) or b""


def _warn_of_repeats(edges: Sequence[tuple[Any, Roles]], messages: Messages) -> None:
    pairs = [tuple(_text(value, roles, end) for end in ENDS) for value, roles in edges]
    pairs = list(filter(all, pairs))
    if len(set(pairs)) < len(pairs):
        messages.warn(
            "repeated edges are summed, where a CSV without weights counts each once; "
            "choose with --weights sum or --weights unit"
        )


def _looks_timed(sample: Sequence[Any], index: int) -> bool:
    items = [value[index] for value in sample if isinstance(value, list) and index < len(value)]
    return bool(unix_unit([item for item in items if isinstance(item, int | float)]))

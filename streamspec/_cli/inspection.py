"""`streamspec inspect`: how a source is understood, judged from its first updates."""

import shlex
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np
from numpy.typing import NDArray

from streamspec._cli.parameters import location_of
from streamspec._errors import InputError
from streamspec._matrix.spec import resolve_spec
from streamspec._options import Options, Scope, declared
from streamspec._plugins import open_source
from streamspec._units import format_time
from streamspec.contracts import Batch, Description, Groups

_SAMPLED_UPDATES, _SAMPLED_SECONDS, _SHOWN_UPDATES = 10_000, 2.0, 5
_READING_MEMORY = 16 << 20
_MOST_UNUSED, _SHOWN_GROUPS = 40, 5
_ID_BITS = (1 << 63) - 1
"""The top bit of an id may mark the side of a bipartite graph."""
_WINDOWS = {"1d": 86400, "1h": 3600, "1m": 60}


@dataclass
class _Sample:
    batches: list[Batch] = field(default_factory=list)
    roles: dict[tuple[int, str], str] = field(default_factory=dict)
    """Each field's role, by its position and name."""
    names: dict[int, str] = field(default_factory=dict)
    filtered: int = 0
    rejected: list[str] = field(default_factory=list)
    whole: bool = False

    def trace(self, fields: Sequence[tuple[str, str]], names: Mapping[int, str]) -> None:
        if names and not self.names:
            self.roles = {(at, name): role for at, (name, role) in enumerate(fields)}
        if len(self.names) < _SAMPLED_UPDATES:
            self.names |= {node & _ID_BITS: name for node, name in names.items()}


def inspection(locations: Sequence[str], options: Options) -> Iterator[str]:
    """Yield the lines of the report. A bad record ends the sample, and is raised after it."""
    sample, failure = _Sample(), None
    location = location_of(locations)
    with closing(
        open_source(location, options, trace=sample.trace, names=True, memory=_READING_MEMORY)
    ) as source:
        deadline, count = time.monotonic() + _SAMPLED_SECONDS, 0
        try:
            for chunk in source.read({}):
                sample.batches.append(chunk.batch)
                sample.filtered += 0 if chunk.filtered is None else len(chunk.filtered)
                sample.rejected += [each.cause for each in chunk.rejected]
                count += len(chunk.batch)
                if count >= _SAMPLED_UPDATES or time.monotonic() > deadline:
                    break
            else:
                sample.whole = True
        except InputError as error:
            if not count:
                raise
            failure = error
        description, growing = source.describe(), source.growing
    batch = Batch.concatenate(sample.batches)
    times = np.empty(0) if batch.time is None else batch.time[np.isfinite(batch.time)]
    yield from _overview(sample, len(batch), description, options)
    if len(times):
        first, last = (format_time(each, options.zone) for each in (times.min(), times.max()))
        yield f"Times    {first} to {last}"
    else:
        yield "Times    none"
    if batch.groups is not None and len(batch):
        yield _groups(batch.groups)
    yield from _fields(sample, options)
    yield from _first_updates(batch[:_SHOWN_UPDATES], sample.names, options)
    if failure:
        raise failure
    span = float(np.ptp(times)) if len(times) == len(batch) > 0 else 0.0
    yield from _next_commands(locations, options, span, growing=growing)


def _overview(
    sample: _Sample, updates: int, description: Description, options: Options
) -> Iterator[str]:
    spec = resolve_spec(options, description)
    yield f"Format   {description.summary or 'records'}"
    size = "; {:,} x {:,} declared".format(*spec.declared) if spec.declared else ""
    yield f"Matrix   {spec.view}, weights {spec.rule.weights}{size}"
    counts = [f"{'all' if sample.whole else 'the first'} {updates:,} updates"]
    if sample.filtered:
        counts.append(f"{sample.filtered:,} records filtered out")
    if sample.rejected:
        counts.append(f"{len(sample.rejected):,} rejected ({sample.rejected[0]})")
    yield f"Sample   {'; '.join(counts)}"


def _groups(groups: Groups) -> str:
    sizes = Counter(groups.names[code] for code in groups.codes.tolist())
    largest = (f"{_inert(name)} ({size:,})" for name, size in sizes.most_common(_SHOWN_GROUPS))
    return f"Groups   {len(sizes):,}; with the most updates: {', '.join(largest)}"


def _fields(sample: _Sample, options: Options) -> Iterator[str]:
    grouping = set((options.group_field or "").casefold().split("+")) - {""}
    for (at, name), role in sample.roles.items():
        if role == "_" and grouping & {name.casefold(), str(at + 1)}:
            sample.roles[at, name] = "group"
    unused = [key for key, role in sample.roles.items() if role == "_"]
    features = [key for key, role in sample.roles.items() if role == "vector"]
    hidden = {*unused[_MOST_UNUSED:], *features[_MOST_UNUSED:]}
    rows = [
        (_inert(key[1]) or f"column {key[0] + 1}", "(none)" if role == "_" else role)
        for key, role in sample.roles.items()
        if key not in hidden
    ]
    for keys, role in (features, "vector"), (unused, "(none)"):
        rows += [(f"{len(keys) - _MOST_UNUSED:,} more", role)] * (len(keys) > _MOST_UNUSED)
    yield from _table(("Field", "Role"), rows)


def _first_updates(batch: Batch, names: Mapping[int, str], options: Options) -> Iterator[str]:
    if batch.vectors is not None:
        return _first_rows(batch.vectors, batch.time, options)

    if batch.names is not None:  # A packed batch brings its names, and has no fields to trace.
        ids, texts = batch.names.distinct()
        shown = np.flatnonzero(np.isin(ids, np.append(batch.src, batch.dst))).tolist()
        own = {int(ids[at]) & _ID_BITS: texts[at].as_py().decode(errors="replace") for at in shown}
        names = {**own, **names}

    def name(node: int) -> str:
        return _inert(names.get(node & _ID_BITS, str(node & _ID_BITS)))

    times = np.full(len(batch), np.nan) if batch.time is None else batch.time
    columns = batch.src.tolist(), batch.dst.tolist(), batch.weight.tolist(), times.tolist()
    rows = [
        (
            name(src),
            name(dst),
            f"{weight:.10g}",
            "" if np.isnan(when) else format_time(when, options.zone),
        )
        for src, dst, weight, when in zip(*columns, strict=True)
    ]
    return _table(("src", "dst", "weight", "time"), rows)


def _first_rows(
    vectors: NDArray[np.float64], times: NDArray[np.float64] | None, options: Options
) -> Iterator[str]:
    more = " ..." * (vectors.shape[1] > _SHOWN_UPDATES)
    texts = (" ".join(f"{x:.6g}" for x in row) + more for row in vectors[:, :_SHOWN_UPDATES])
    dates = (
        "" if np.isnan(when) else format_time(when, options.zone)
        for when in (() if times is None else times)
    )
    return _table(("row", "time"), list(zip_longest(texts, dates, fillvalue="")))


def _next_commands(
    locations: Sequence[str], options: Options, span: float, *, growing: bool
) -> Iterator[str]:
    words = list(locations)
    for option, shown in declared(Scope.INSPECT):
        if (value := getattr(options, option.name)) and value != option.default:
            for each in value if isinstance(value, list) else [value]:
                words += [shown.flag] if each is True else [shown.flag, each]
    yield from ("", "Next", f"  streamspec estimate {shlex.join(words)}")
    if span or growing:
        window = next((name for name, seconds in _WINDOWS.items() if span >= seconds), "1m")
        words += ["--every" if options.half_life else "--window", window]
        words += [] if growing else ["--until-end"]
        yield f"  streamspec run {shlex.join(words)}"


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    if rows:
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        yield ""
        for row in header, *rows:
            yield "  ".join(map(str.ljust, row, widths)).rstrip()


def _inert(text: str) -> str:
    """Shorten and escape input, so that it cannot steer a terminal."""
    return text[:60] if text.isprintable() else repr(text[:60])

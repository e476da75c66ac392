"""Connectors, operators and statistics, found through entry points like the built-in ones."""

import logging
import re
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from dataclasses import replace
from functools import cache
from importlib.metadata import EntryPoints
from typing import Any, TypeVar

from streamspec._bipartite import BipartiteSource
from streamspec._dated import DatedSource
from streamspec._entry_points import installed
from streamspec._errors import InputError
from streamspec._options import TIME_UNITS, Options
from streamspec.contracts import (
    Connector,
    FileFormat,
    Operator,
    Publisher,
    ReadOptions,
    Sink,
    Source,
    Statistic,
    Subscriber,
    View,
    WriteOptions,
)

T = TypeVar("T")
log = logging.getLogger("streamspec")


def connectors() -> MutableMapping[str, type[Connector]]:
    return _load("connectors", Connector)


def operators() -> MutableMapping[str, type[Operator]]:
    return _load("operators", Operator)


def formats() -> MutableMapping[str, type[FileFormat]]:
    return _load("formats", FileFormat)


def statistics() -> MutableMapping[str, type[Statistic]]:
    return _load("statistics", Statistic)


def open_source(location: object, options: Options, **overrides: Any) -> Source:
    """`overrides` replace fields of the `ReadOptions` that the connector gets."""
    source = location if isinstance(location, Source) else _connect(location, options, overrides)
    if options.schedule.half_life and not options.schedule.timed:  # Else the clock sees to it.
        source = DatedSource(source, lenient=options.lenient)
    return BipartiteSource(source, options.view) if options.bipartite else source


def _connect(location: object, options: Options, overrides: Mapping[str, Any]) -> Source:
    view = options.view or View.RAW
    reading = ReadOptions(
        columns=options.roles,
        time_unit=TIME_UNITS[options.time_unit],
        format=options.input_format,
        encoding=options.encoding,
        decimal=options.decimal,
        dates=options.dates,
        fields=options.field_paths,
        where=options.conditions,
        group_by=options.group_field,
        bipartite=options.bipartite,
        timezone=options.timezone,
        view=options.view,
        weights=options.weights,
        names=options.keeps_names,
        rules=options.read_rules,
        schema=options.schema,
        upserts=options.weights == "last",
        lenient=options.lenient,
        whole_rows=view.of_rows or (options.order == "row" and not view.undirected),
        follow=not options.until_end,
        # The rest is for chunks in flight, and without a spool for the replay beside the reader.
        memory=options.reading_memory // 2,
    )
    shown = repr(location) if isinstance(location, str) else f"a {type(location).__name__}"
    return _first_claim(
        lambda connector: connector.source(location, replace(reading, **overrides)),
        f"No connector reads {shown}. Give a path, - or kafka://host:port/topic.",
    )


def open_sink(location: str | Sink, options: WriteOptions) -> Sink:
    if isinstance(location, Sink):
        return location
    # A mistyped webhook is still a secret, so only the start of a URL is repeated.
    shown = re.sub(r"(:/+|\w\.[a-z]{2,}/(?!.*\.\w+$)).*", r"\1...", location, flags=re.DOTALL)
    return _first_claim(
        lambda connector: connector.sink(location, options),
        f"No connector writes to {shown!r}. Give a .jsonl path, kafka://host:port/topic, "
        "or a webhook's https:// URL.",
    )


def open_publisher(location: str, options: WriteOptions) -> Publisher:
    return _first_claim(
        lambda connector: connector.publisher(location, options),
        f"No connector publishes to {location!r}. Give kafka://host:port/topic.",
    )


def open_subscriber(location: str) -> Subscriber:
    return _first_claim(
        lambda connector: connector.subscriber(location),
        f"No connector follows {location!r}. Give a .jsonl path or kafka://host:port/topic.",
    )


def _first_claim(ask: Callable[[Connector], T | None], complaint: str) -> T:
    for connector in sorted(connectors().values(), key=lambda kind: kind.fallback):
        if (opened := ask(connector())) is not None:
            return opened
    raise InputError(complaint)


@cache
def _load(group: str, contract: type) -> MutableMapping[str, Any]:
    return _Plugins(installed(group), contract)


class _Plugins(MutableMapping[str, Any]):
    """Plugins by name. Each is imported when it is looked up, and all are when they are listed."""

    def __init__(self, entries: EntryPoints, contract: type) -> None:
        self._entries, self._contract = entries, contract
        self._loaded: dict[str, Any] = {}
        """None stands for a name without a working plugin."""

    def __getitem__(self, name: str) -> Any:
        if name not in self._loaded:
            self._loaded[name] = self._import(name)
        if (plugin := self._loaded[name]) is None:
            raise KeyError(name)
        return plugin

    def __setitem__(self, name: str, plugin: Any) -> None:
        self._loaded[name] = plugin

    def __delitem__(self, name: str) -> None:
        self._loaded[name] = None

    def __iter__(self) -> Iterator[str]:
        return (name for name in sorted({*self._entries.names, *self._loaded}) if name in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def _import(self, name: str) -> Any:
        found = None
        for entry in self._entries.select(name=name):
            try:
                plugin = entry.load()
                if not issubclass(plugin, self._contract):
                    raise TypeError(f"it is not a subclass of {self._contract.__name__}")
            except Exception as error:  # One broken plugin must not disable the others.
                log.warning("The plugin %s (%s) was left out: %s", name, entry.value, error)
            else:
                found = plugin
        return found

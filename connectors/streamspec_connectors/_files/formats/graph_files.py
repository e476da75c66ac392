"""NetworkX reads GraphML, GEXF, GML and Pajek in memory."""

import io
import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any, BinaryIO

from streamspec.contracts import Description, FileFormat, ReadOptions
from streamspec_connectors._decode.column_names import known_roles
from streamspec_connectors._decode.field_map import FieldMap
from streamspec_connectors._decode.limits import LARGEST_GRAPH_FILE, MOST_GRAPH_NODES
from streamspec_connectors._decode.messages import shown
from streamspec_connectors._decode.numbers import unquoted
from streamspec_connectors._files.formats.whole_file import (
    import_extra,
    library_errors,
    read_within,
)

_XML_START = rb"(?s)(\xef\xbb\xbf)?(\s*+(<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^>]*+>))*+\s*+<"
_PAJEK_SECTION = re.compile(r"(?im)^[ \t]*\*(\w+)(.*)\n?")


class _GraphFile(FileFormat):
    title: str

    @abstractmethod
    def _parse(self, networkx: Any, data: bytes, options: ReadOptions) -> Any: ...

    def read(self, file: BinaryIO, options: ReadOptions) -> Iterator[Any]:
        networkx = import_extra("networkx", "graphs", self.title)
        data = read_within(file, LARGEST_GRAPH_FILE, self.title)
        graph = self._parse(networkx, data, options)
        attributes = [each for _, _, each in graph.edges(data=True)]
        names = [
            name for name in dict.fromkeys(chain.from_iterable(attributes)) if type(name) is str
        ]
        self._weight = _weight_attribute(names, options)
        for each in attributes:
            if self._weight in each:
                each["weight"] = unquoted(each[self._weight])
            else:
                each.pop("weight", None)
        yield graph

    def describe(self) -> Description:
        weight = f" (weights from {shown(self._weight)})" if self._weight else ""
        return Description(summary=self.title + weight)


def _weight_attribute(names: Sequence[str], options: ReadOptions) -> str | None:
    if (named := FieldMap.of(options).paths.get("weight")) is None:
        return dict(zip(known_roles(names), names, strict=True)).get("weight")
    if named != "_" and named not in names:
        raise ValueError(f"no edge has {shown(named)}; they have {shown(', '.join(names), 200)}")
    return None if named == "_" else named


def _without_entities(data: bytes) -> BinaryIO:
    if b"<!ENTITY" in data.replace(b"\0", b""):
        raise ValueError("the XML defines entities, which are never expanded; remove its DOCTYPE")
    return io.BytesIO(data)


def _text(data: bytes, options: ReadOptions) -> str:
    with suppress(UnicodeError):
        return data.decode("utf-8-sig")
    return data.decode(options.encoding or "latin-1", "replace")


class GraphMl(_GraphFile):
    title = "GraphML"

    @staticmethod
    def sniff(start: bytes) -> bool:
        return bool(re.match(_XML_START + rb"graphml\b", start))

    def _parse(self, networkx: Any, data: bytes, options: ReadOptions) -> Any:
        file = _without_entities(data)
        with library_errors(self.title):
            graph = networkx.read_graphml(file)
        defaults = graph.graph.get("edge_default")
        for _, _, attributes in graph.edges(data=True) if isinstance(defaults, dict) else ():
            attributes.update(defaults | attributes)
        return graph


class Gexf(_GraphFile):
    title = "GEXF"

    @staticmethod
    def sniff(start: bytes) -> bool:
        return bool(re.match(_XML_START + rb"gexf\b", start))

    def _parse(self, networkx: Any, data: bytes, options: ReadOptions) -> Any:
        # The versions differ in nothing that an edge needs, and NetworkX knows only some of them.
        namespace = rb'xmlns="https?://(www\.)?gexf\.net/1\.\d(draft)?"'
        data = re.sub(namespace, b'xmlns="http://www.gexf.net/1.2draft"', data, count=1)
        file = _without_entities(data)
        with library_errors(self.title):
            return networkx.read_gexf(file)


class Gml(_GraphFile):
    title = "GML"

    @staticmethod
    def sniff(start: bytes) -> bool:
        opening = rb"(\xef\xbb\xbf)?(\s*+(#.*+|(Creator|Version)[ \t].*+))*+\s*+graph\s*\[(\s|$)"
        return bool(re.match(opening, start))

    def _parse(self, networkx: Any, data: bytes, options: ReadOptions) -> Any:
        text = _text(data, options)
        with library_errors(self.title):
            try:
                return networkx.parse_gml(text, label=None)
            except networkx.NetworkXError as error:
                if "duplicated" not in str(error):
                    raise
            # Many published files repeat an edge without declaring that they may.
            text = re.sub(r"(?m)^\s*graph\s*\[", "graph [ multigraph 1 ", text, count=1)
            return networkx.parse_gml(text, label=None)


class Pajek(_GraphFile):
    title = "Pajek"

    @staticmethod
    def sniff(start: bytes) -> bool:
        return bool(re.match(rb"(?i)(\xef\xbb\xbf)?(\s*+%.*+)*+\s*+\*(vertices|network)\b", start))

    def _parse(self, networkx: Any, data: bytes, options: ReadOptions) -> Any:
        """NetworkX needs a line for each vertex and one list of edges, so the text is recast."""
        text = re.sub(r"(?m)^\s*%.*", "", _text(data, options).replace("\r", "\n"))
        _, *sections = _PAJEK_SECTION.split(text)
        count, lines, directed = None, list[str](), False
        for kind, rest, body in zip(sections[::3], sections[1::3], sections[2::3], strict=True):
            rows = [line.split() for line in body.splitlines() if line.strip()]
            if (kind := kind.lower()) == "vertices" and count is None:
                count = _vertex_count(rest)
            elif kind in ("edges", "arcs", "edgeslist", "arcslist", "matrix"):
                lines += _pajek_edges(kind, rows, count or 0)
                directed |= bool(rows) and not kind.startswith("edges")
            elif count is not None:  # A project file goes on with partitions and other networks.
                break
        vertices = (f"{number} {number}" for number in range(1, (count or 0) + 1))
        lines = [f"*vertices {count or 0}", *vertices, "*arcs" if directed else "*edges", *lines]
        with library_errors(self.title):
            return networkx.parse_pajek(lines)


def _vertex_count(text: str) -> int:
    count = re.match(r"\s*([0-9]{1,18})(\s|$)", text)
    if not count or int(count[1]) > MOST_GRAPH_NODES:
        raise ValueError(
            f"*Vertices needs a count of up to {MOST_GRAPH_NODES:,}, the limit for Pajek"
        )
    return int(count[1])


def _pajek_edges(kind: str, rows: list[list[str]], count: int) -> Iterator[str]:
    if kind == "matrix":
        if len(rows) != count or any(len(row) != count for row in rows):
            raise ValueError("*Matrix must be a square of all vertices; export it as *Edges")
        cells = ((i, j, v) for i, row in enumerate(rows, 1) for j, v in enumerate(row, 1))
        rows = [[str(i), str(j), value] for i, j, value in cells if unquoted(value)]
    elif kind.endswith("list"):
        rows = [[row[0], other] for row in rows for other in row[1:]]
    for row in rows:
        ends = [int(end) for end in row[:2] if re.fullmatch("[0-9]{1,18}", end)]
        if len(ends) < 2 or not 0 < min(ends) <= max(ends) <= count:
            raise ValueError(
                f"the edge {shown(' '.join(row))} needs two vertices from 1 to {count}"
            )
        weight = unquoted(row[2]) if len(row) > 2 else ""
        yield f"{ends[0]} {ends[1]} {weight if isinstance(weight, float) else ''}"

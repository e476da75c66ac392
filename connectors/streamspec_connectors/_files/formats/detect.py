"""The file formats, and the choice among them by a file's content.

To add a format, write a module in this package and give it a row in FORMATS.
"""

import codecs
import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from streamspec.contracts import FileFormat, InputError, ReadOptions, Source
from streamspec_connectors._decode.field_map import FieldMap, refuse_fields
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.vectors.roles import may_be_vectors
from streamspec_connectors._files.formats.array_files import HarwellBoeing, Matlab, Npy
from streamspec_connectors._files.formats.base import LineFormat, StreamFormat, require_format
from streamspec_connectors._files.formats.dense import DenseText, is_dense
from streamspec_connectors._files.formats.dimacs import open_dimacs, problem_line
from streamspec_connectors._files.formats.edge_list import open_edge_list
from streamspec_connectors._files.formats.graph_files import Gexf, Gml, GraphMl, Pajek
from streamspec_connectors._files.formats.json_start import is_json_document, is_json_lines
from streamspec_connectors._files.formats.libsvm import Libsvm, is_libsvm
from streamspec_connectors._files.formats.metis import Metis, is_metis
from streamspec_connectors._files.formats.whole_file import WholeFile
from streamspec_connectors._files.io.blocks import Pieces
from streamspec_connectors._files.io.content import Content, unpack
from streamspec_connectors._files.io.head import Head


@dataclass(frozen=True)
class Seekable:
    """A format that needs random access, and so must be a regular file of its own."""

    name: str
    open: Callable[[Path, Messages, ReadOptions], Source]


@dataclass(frozen=True)
class Streamed:
    """A format that is recognised by its first bytes, and always read from its start."""

    name: str
    matches: Callable[[Content, ReadOptions], object]
    open: Callable[[ReadOptions, Messages], StreamFormat]


@dataclass(frozen=True)
class Lined:
    """A text format that is recognised by its first lines."""

    name: str
    matches: Callable[[Head, ReadOptions], object]
    open: Callable[[Head, ReadOptions, Messages], LineFormat | StreamFormat]


@dataclass(frozen=True)
class Whole:
    """A format behind the public contract, as those of plugins are."""

    name: str
    reader: type[FileFormat]


def _lazy(module: str, name: str) -> Callable[..., Any]:
    """Import a reader on first use, so that a plain edge list does not pay for its libraries."""
    return lambda *arguments: getattr(import_module(f"{__package__}.{module}"), name)(*arguments)


def _is_binary(name: str) -> Callable[[Content, ReadOptions], bool]:
    return lambda content, _: content.binary == name


def _by_name_only(*_: object) -> bool:
    return False


FORMATS: tuple[Seekable | Whole | Streamed | Lined, ...] = (
    Seekable("parquet", _lazy("arrow", "open_parquet_file")),
    Seekable("arrow", _lazy("arrow", "open_arrow_file")),
    Seekable("npz", _lazy("npz", "NpzFile")),
    Whole("npy", Npy),
    Whole("mat", Matlab),
    Whole("hb", HarwellBoeing),
    Whole("graphml", GraphMl),
    Whole("gexf", Gexf),
    Whole("gml", Gml),
    Whole("pajek", Pajek),
    Streamed("msgpack", _is_binary("msgpack"), _lazy("msgpack_records", "MsgpackStream")),
    Streamed("arrow", _is_binary("arrow"), _lazy("arrow", "ArrowStream")),
    Streamed("json", is_json_document, _lazy("json_records", "JsonDocument")),
    Lined("mtx", lambda head, _: head.banner, _lazy("matrix_market", "open_matrix_market")),
    Lined("json", is_json_lines, _lazy("json_records", "JsonLines")),
    Lined("dimacs", lambda head, _: problem_line(head.lines), open_dimacs),
    Lined("libsvm", is_libsvm, Libsvm),
    Lined("libsvm0", _by_name_only, Libsvm),
    Lined("metis", is_metis, Metis),
    Lined("dense", is_dense, DenseText),
    Lined("edges", _by_name_only, open_edge_list),
    Lined("csv", _by_name_only, open_edge_list),
)
"""The first row that matches decides. Text that matches none is an edge list."""

# These formats could pass for an edge list, and be misread as one.
_OTHER_FORMATS = (
    (rb"\s*<(\?xml|graphml|gexf)\b", "XML"),
    (rb"\s*<(!doctype|html)\b", "HTML"),
    (
        rb'\s*(strict\s+)?(di)?graph\b.*[\[{]\s*$|Creator "',
        "DOT, or GML that needs --input-format gml",
    ),
    (rb"version https://git-lfs", "a Git LFS pointer"),
)


def check_options(options: ReadOptions) -> None:
    names = dict.fromkeys([*(entry.name for entry in FORMATS), *_whole_formats()])
    if options.format is not None and options.format not in names:
        choices = ", ".join(names)
        raise InputError(f"--input-format must be one of {choices}, not {shown(options.format)}.")
    FieldMap.of(options)
    if options.schema is not None:
        raise InputError("--schema is for Avro records on a topic. Leave it out for a file.")
    try:
        "a".encode(options.encoding or "utf-8")
        codecs.getincrementaldecoder(options.encoding or "utf-8")
    except (LookupError, ValueError):
        raise InputError(
            f"--encoding {shown(options.encoding or '')} is no text encoding. "
            "Name one such as cp1252, shift_jis or utf-16."
        ) from None


def open_seekable(name: str, path: Path, messages: Messages, options: ReadOptions) -> Source:
    require_format(name, options, messages)
    entry = next(each for each in FORMATS if isinstance(each, Seekable) and each.name == name)
    return entry.open(path, messages, options)


def open_content(stored: Pieces, options: ReadOptions, messages: Messages) -> Content:
    return unpack(stored, options, messages, partial(_claim, options=options))


def _claim(start: bytes, options: ReadOptions) -> str | None:
    readers = _whole_formats()
    if options.format or options.rules == 1:
        return options.format if options.format in readers else None
    return next((name for name, reader in readers.items() if reader.sniff(start)), None)


@cache
def _whole_formats() -> dict[str, type[FileFormat]]:
    """Plugins come first, so that one may take files that would otherwise pass for ours."""
    readers = {}
    for entry in sorted(entry_points(group="streamspec.formats"), key=lambda entry: entry.name):
        try:
            if not issubclass(reader := entry.load(), FileFormat):
                raise TypeError("it is not a subclass of FileFormat")
            readers[entry.name] = reader
        except Exception as error:  # One broken plugin must not disable the others.
            log = logging.getLogger("streamspec")
            log.warning("The plugin %s (%s) was left out: %s", entry.name, entry.value, error)
    return readers | {entry.name: entry.reader for entry in FORMATS if isinstance(entry, Whole)}


def detect_stream(
    content: Content, options: ReadOptions, messages: Messages
) -> StreamFormat | None:
    """Return None if the content is to be judged by its lines."""
    readers = _whole_formats()
    if (name := content.binary or _claim(content.start, options)) in readers:
        return WholeFile(str(name), readers[str(name)], options, messages)
    for entry in FORMATS:
        if isinstance(entry, Streamed) and entry.matches(content, options):
            return entry.open(options, messages)
    return None


def detect_format(
    head: Head, options: ReadOptions, messages: Messages
) -> LineFormat | StreamFormat | None:
    """Return None if the file holds nothing but comments so far."""
    if not head.lines and not (head.banner and options.format in (None, "mtx")):
        if (
            head.last_comment
            and not (options.follow or head.field_names)
            and messages.first("only comments")
        ):
            messages.warn(
                f"every line is a comment, such as {shown(head.last_comment.text)}; "
                "put ids that start with # or % in quotes"
            )
        return None
    if not (options.format or head.banner) and head.lines[0].text.startswith(b"```"):
        cause = "this is a Markdown code fence; delete it at both ends"
        raise messages.error(cause, head.lines[0].number)
    entries = {entry.name: entry for entry in FORMATS if isinstance(entry, Lined)}
    matching = (name for name, entry in entries.items() if entry.matches(head, options))
    name = options.format or next(matching, None) or _default_format(head, options, messages)
    if name not in entries:
        raise messages.error(f"this is not {name}; leave out --input-format")
    if name in ("dense", "csv", "edges") and options.format != "edges" and may_be_vectors(options):
        from streamspec_connectors._files.formats.vector_text import VectorText

        rows = VectorText(head, options, messages)
        if rows.holds_rows(surely=name == "dense"):
            return rows
    if name not in ("json", "edges", "csv"):
        refuse_fields(options, "Matrix Market" if name == "mtx" else f"the format {name}")
    return entries[name].open(head, options, messages)


def _default_format(head: Head, options: ReadOptions, messages: Messages) -> str:
    first = head.lines[0]
    for pattern, name in _OTHER_FORMATS:
        if re.match(pattern, first.text, re.IGNORECASE):
            cause = f"this is {name}, not an edge list, Matrix Market or JSON"
            raise messages.error(cause, first.number)
    named_mtx = re.search(r"\.mtx(\.\w+)?$", messages.location, re.IGNORECASE)
    return "mtx" if named_mtx and not options.columns else "edges"

"""Which format a file has, by its content."""

import codecs
import re

from streamspec.contracts import InputError, ReadOptions
from streamspec_connectors._files import json_document, libsvm, networkx_edges
from streamspec_connectors._files.dimacs import DimacsGraph, problem_line
from streamspec_connectors._files.edge_list import EdgeList
from streamspec_connectors._files.format import Format, StreamFormat
from streamspec_connectors._files.head import Head
from streamspec_connectors._files.json_lines import JsonLines
from streamspec_connectors._files.matrix_market import MatrixMarket
from streamspec_connectors._files.msgpack_stream import MsgpackStream
from streamspec_connectors._files.size_line import MISSING_BANNER
from streamspec_connectors._files.unpack import Content
from streamspec_connectors._formats.field_map import FieldMap, refuse_fields
from streamspec_connectors._formats.messages import Messages
from streamspec_connectors._formats.shown import shown

_FORMATS = "edges csv mtx dimacs libsvm libsvm0 json msgpack parquet arrow npz"
_JSON_LINE = re.compile(rb'\s*(\{\s*("|\}|$)|\[)')
# Formats that could pass for an edge list, and be misread as one.
_OTHER_FORMATS = (
    (rb"\s*\*(vertices|network)\b", "Pajek"),
    (rb"\s*<(\?xml|graphml|gexf)\b", "XML"),
    (rb"\s*<(!doctype|html)\b", "HTML"),
    (rb'\s*(strict\s+)?(di)?graph\b.*[\[{]\s*$|Creator "', "GML or DOT"),
    (rb"version https://git-lfs", "a Git LFS pointer"),
)


def check_options(options: ReadOptions) -> None:
    if options.format is not None and options.format not in _FORMATS.split():
        choices = ", ".join(_FORMATS.split())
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


def require_format(found: str, options: ReadOptions, messages: Messages) -> None:
    """For content that can be nothing else."""
    refuse_fields(options, found)
    if options.format not in (None, found):
        raise messages.error(f"this is {found}, not {options.format}; leave out --input-format")


def detect_stream(
    content: Content, options: ReadOptions, messages: Messages
) -> StreamFormat | None:
    """None for a format of lines."""
    if content.binary == "msgpack":
        return MsgpackStream(options, messages)
    if content.binary == "arrow":
        from streamspec_connectors._files.arrow_tables import ArrowStream

        require_format("arrow", options, messages)
        return ArrowStream(options, messages)
    if options.format in (None, "json") and json_document.START.match(content.start):
        return json_document.JsonDocument(options, messages)
    return None


def detect_format(head: Head, options: ReadOptions, messages: Messages) -> Format | None:
    """None if there is nothing but comments so far."""
    if head.banner and options.format in (None, "mtx"):
        refuse_fields(options, "Matrix Market")
        return MatrixMarket(head.banner, head.lines, options, messages)
    if not head.lines:
        return None
    if (name := options.format or _format_of_lines(head, options, messages)) != "json":
        refuse_fields(options, "a table of text")
    match name:
        case "edges" | "csv":
            if networkx_edges.FIRST_LINE.fullmatch(head.lines[0].text):
                return networkx_edges.NetworkxEdges(head, options)
            return EdgeList(head, options, messages)
        case "json":
            return JsonLines(head, options, messages)
        case "libsvm" | "libsvm0":
            return libsvm.Libsvm(head, options, messages)
        case "dimacs" if problem := problem_line(head.lines):
            return DimacsGraph(problem, head.lines, options, messages)
        case "mtx":
            raise messages.error(MISSING_BANNER, head.lines[0].number)
    raise messages.error(f"this is not {options.format}; leave out --input-format")


def _format_of_lines(head: Head, options: ReadOptions, messages: Messages) -> str:
    first = head.lines[0]
    if first.text.startswith(b"```"):
        raise messages.error("this is a Markdown code fence; delete it at both ends", first.number)
    below_remark = first.text.startswith(b"//") and len(head.lines) > 1
    like_json = [bool(_JSON_LINE.match(line.text)) for line in head.lines]
    if like_json[below_remark] or 2 * sum(like_json) > len(like_json):
        return "json"
    if problem_line(head.lines):
        return "dimacs"
    if not options.columns and libsvm.are_rows(head):
        return "libsvm"
    for pattern, name in _OTHER_FORMATS:
        if re.match(pattern, first.text, re.IGNORECASE):
            cause = f"this is {name}, not an edge list, Matrix Market or JSON"
            raise messages.error(cause, first.number)
    named_mtx = re.search(r"\.mtx(\.\w+)?$", messages.location, re.IGNORECASE)
    return "mtx" if named_mtx and not options.columns else "edges"

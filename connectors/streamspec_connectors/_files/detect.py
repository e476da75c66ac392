"""Which format a file has, by its content."""

import re

from streamspec.contracts import ReadOptions
from streamspec_connectors._files.edge_list import EdgeList
from streamspec_connectors._files.format import Format
from streamspec_connectors._files.head import Head
from streamspec_connectors._files.json_lines import JsonLines
from streamspec_connectors._files.matrix_market import MatrixMarket
from streamspec_connectors._files.messages import Messages
from streamspec_connectors._files.pace import PaceGraph, problem_line

# Formats that could pass for an edge list, and be misread as one.
_OTHER_FORMATS = (
    (rb"\s*\*(vertices|network)\b", "Pajek"),
    (rb"\s*<(\?xml|graphml|gexf)\b", "XML"),
    (rb"\s*<(!doctype|html)\b", "HTML"),
    (rb"\s*(strict\s+)?(di)?graph\b.*[\[{]\s*$", "GML or DOT"),
    (rb"version https://git-lfs", "a Git LFS pointer"),
)


def detect_format(head: Head, options: ReadOptions, messages: Messages) -> Format | None:
    """None if there is nothing but comments so far."""
    if head.banner:
        return MatrixMarket(head.banner, head.lines, options, messages)
    if not head.lines:
        return None
    first = head.lines[0]
    if re.match(rb"\s*([\[{]\s*$|\[\s*[\[{])", first.text):
        cause = "this is one JSON document; write one record a line, as jq -c '.[]' does"
        raise messages.error(cause, first.number)
    if re.match(rb'\s*(\{\s*["}]|\[)', first.text):
        return JsonLines(options)
    if problem := problem_line(head.lines):
        return PaceGraph(problem, options, messages)
    for pattern, name in _OTHER_FORMATS:
        if re.match(pattern, first.text, re.IGNORECASE):
            cause = f"this is {name}, not an edge list, Matrix Market or JSON lines"
            raise messages.error(cause, first.number)
    if re.search(r"\.mtx(\.\w+)?$", messages.location, re.IGNORECASE) and not options.columns:
        raise messages.error(
            "the Matrix Market banner is missing; add a first line such as '%%MatrixMarket "
            "matrix coordinate real general', or give --columns if this is an edge list"
        )
    if head.first_comment and re.match(rb"%\s*bip\s", head.first_comment.text):
        raise messages.error(
            "the two sides of a bipartite KONECT graph number their nodes separately, which is "
            "not supported; delete this line and use --matrix raw",
            head.first_comment.number,
        )
    return EdgeList(head, options, messages)

"""JSON is recognised here, apart from its readers, which other files then need not import."""

import re

from streamspec.contracts import ReadOptions
from streamspec_connectors._files.io.content import Content
from streamspec_connectors._files.io.head import Head

# An array of records, or a first line that does not hold exactly one record.
_DOCUMENT_START = re.compile(
    rb"(\xef\xbb\xbf)?\s*(\[\s*[\[{\]]|[\[{][ \t]*[\r\n]"
    rb'|\{\s*"[^\r\n]*?([,:\[{][ \t]*[\r\n]|\} *\{"))'
)
_JSON_LINE = re.compile(rb'\s*(\{\s*("|\}|$)|\[)')


def is_json_document(content: Content, options: ReadOptions) -> bool:
    return options.format in (None, "json") and bool(_DOCUMENT_START.match(content.start))


def is_json_lines(head: Head, options: ReadOptions) -> bool:
    below_remark = head.lines[0].text.startswith(b"//") and len(head.lines) > 1
    like_json = [bool(_JSON_LINE.match(line.text)) for line in head.lines]
    return like_json[below_remark] or 2 * sum(like_json) > len(like_json)

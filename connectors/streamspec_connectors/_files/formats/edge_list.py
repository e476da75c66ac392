"""Delimited edge lists and update logs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

from streamspec.contracts import Description, InputError, ReadOptions
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.field_map import FieldMap
from streamspec_connectors._decode.limits import MOST_COLUMNS
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.role_warnings import report_roles
from streamspec_connectors._decode.roles import (
    ENDS,
    Roles,
    UnclearEnds,
    assign_roles,
    fields_option,
    likely_ends,
)
from streamspec_connectors._decode.sampling import (
    Row,
    sampled_notation,
    summary,
    warn_of_dates_in_numbers,
)
from streamspec_connectors._decode.text.splitter import BLANKS, FLAWS
from streamspec_connectors._decode.text.table import TextTable
from streamspec_connectors._decode.times import Notation
from streamspec_connectors._files.formats.base import LineFormat
from streamspec_connectors._files.formats.dialect import Dialect
from streamspec_connectors._files.formats.edge_list_checks import LineChecks
from streamspec_connectors._files.formats.header import (
    as_text,
    has_open_end,
    is_header,
    is_surely_a_header,
    names_in_comment,
)
from streamspec_connectors._files.formats.konect import Konect
from streamspec_connectors._files.formats.networkx_edges import NETWORKX_LINE, NetworkxEdges
from streamspec_connectors._files.formats.positions import check_positions, roles_by_position
from streamspec_connectors._files.formats.size_line import (
    MISSING_BANNER,
    is_surely_a_size,
    promised_edges,
    promised_entries,
)
from streamspec_connectors._files.formats.titles import below_titles, declared_separator
from streamspec_connectors._files.io.head import HASHTAG, Head, Line, has_hashtags


def open_edge_list(head: Head, options: ReadOptions, messages: Messages) -> LineFormat:
    if NETWORKX_LINE.fullmatch(head.lines[0].text):
        return NetworkxEdges(head, options)
    return EdgeList(head, options, messages)


@dataclass(frozen=True, kw_only=True)
class PartOptions(ReadOptions):
    """One of several files gets these options, since it may lack the header of the one before."""

    earlier_names: tuple[bytes, ...] = ()


class EdgeList(LineFormat):
    """The first line settles the separator and the number of fields for all that follow."""

    description: Description
    _dialect: Dialect

    def __init__(self, head: Head, options: ReadOptions, messages: Messages) -> None:
        self._options, self._messages = options, messages
        self._konect, self._has_directives = Konect.of(head), bool(head.field_names)
        lines = self._settle_dialect(head)
        self._top, self._header = lines[0], b""
        self._promised: int | None = None
        self._promised_edges: int | None = None
        # A growing file passes through every length.
        self._judge_length = not options.follow
        top, *rows = self._sample([line.text for line in lines])
        header, rows = self._find_header(head, top, rows, titled=len(lines) < len(head.lines))
        self.names: Row = header
        """The names that settle the roles. They may stand in a comment or in an earlier file."""
        self.has_rows = bool(rows)
        self._roles = self._assign_roles(head, len(top), rows)
        listed = self._settle_width(top, rows)
        if options.lenient and "_" not in listed and len(top) <= len(listed):
            # No column holds free text, so a stray quote need not hold back the lines after it.
            self._dialect = replace(self._dialect, quoted_breaks=False)
        self._notation = self._settle_notation(rows)
        name = f"{self._konect.kind} KONECT" if self._konect else self._dialect.name
        text = summary(name, listed, self._notation, bipartite=self._roles.bipartite)
        self.description = Description(weighted=self._roles.weighted, summary=text)
        if self._konect:
            self.description = self._konect.described(self.description)
        roles = self._roles
        self.column_names = {role: roles.name_of(role) for role in roles.keys if self._header}
        self.bipartite = roles.bipartite or bool(self._konect and self._konect.kind == "bipartite")
        self.filters = bool(roles.conditions)
        ends = [roles.keys[end] for end in ENDS]
        self._checks = LineChecks(
            ends, rows, self._dialect, messages, directives=self._has_directives
        )

    def _settle_dialect(self, head: Head) -> Sequence[Line]:
        """Return the lines of the table, without those above it."""
        options = self._options
        lines: Sequence[Line] = head.lines
        separator = declared_separator(lines[0]) if len(lines) > 1 else None
        if head.field_names and b"\t" in head.field_names.text:
            separator = ord("\t")
        elif options.rules > 1 and has_hashtags(lines):
            lines = lines[separator is not None :]
        else:
            lines = below_titles(lines[separator is not None :], options, self._messages)
        texts = [line.text for line in lines]
        texts = [text for text in texts if not text.startswith(b"#")] or texts
        self._dialect = Dialect(separator) if separator else Dialect.of(texts, options)
        if options.rules > 1:
            self._dialect = replace(self._dialect, last=1)
        return self._admit_hashtags(lines, texts[0]) if has_hashtags(lines) else lines

    def _admit_hashtags(self, lines: Sequence[Line], model: bytes) -> Sequence[Line]:
        """Let lines as wide as the model start with #, and drop the others that do."""
        if self._options.rules == 1:
            return lines
        fields = self._dialect.split(model.lstrip(b"#") + b"\n", more_follows=False)
        self._dialect = replace(self._dialect, hashtags=max(int(fields.counts[0]), 2))
        is_edge = self._dialect.hashtag_edge.match
        return [line for line in lines if line.text[:1] != b"#" or is_edge(line.text)] or lines

    def _find_header(
        self, head: Head, top: Row, rows: list[Row], *, titled: bool
    ) -> tuple[Row, list[Row]]:
        """Return the names of the columns, if there are any, and the rows of updates."""
        options, self.first_line = self._options, self._top.number
        earlier = options.earlier_names if isinstance(options, PartOptions) else ()
        below = [row for row in rows if row != top]
        if not head.field_names and is_header(self._top, top, below, options, self._messages):
            self._header = self._top.text + b"\n"
            self.first_line += 1 + b"".join(top).count(b"\n")
            return top, below
        names, comment = names_in_comment(head, len(top), options), head.last_comment
        if self._dialect.hashtags:  # Above the first update, a # still starts a comment.
            if not names and comment and re.match(HASHTAG, comment.text):
                cause = (
                    f"taking {shown(comment.text)} for a comment; if it is an edge, quote its id"
                )
                self._messages.warn(cause, comment.number)
        elif not names and not titled:
            self.first_line = 1  # So an update that passes for a comment gets a warning.
        return names or earlier, [top, *rows]

    def _assign_roles(self, head: Head, width: int, rows: Sequence[Row]) -> Roles:
        options, messages, top = self._options, self._messages, self._top

        def sample(at: int) -> list[bytes]:
            return [row[at] for row in rows if at < len(row)]

        try:
            if not self.names:
                return Roles.by_position(self._positions(head, width, rows), options)
            roles = assign_roles(as_text(self.names), options, sample)
        except UnclearEnds as error:
            raise messages.error(
                f"the header {shown(b', '.join(self.names))} does not show which columns are src "
                f"and dst; {error}, or give one role a column, as in --columns src,dst,_,weight",
                top.number,
            ) from None
        except InputError:
            raise
        except ValueError as error:
            raise messages.error(str(error), top.number) from None
        if "weight" in roles.guessed and roles.guessed >= roles.keys.keys() - set(ENDS):
            roles_by_position(top, width, rows, messages)  # This refuses times as weights.
        report_roles(roles, options, messages, "columns", top.number)
        return roles

    def _positions(self, head: Head, width: int, rows: Sequence[Row]) -> Sequence[str]:
        options, messages = self._options, self._messages
        if FieldMap.of(options).paths:
            raise messages.error(
                f"--fields needs a header with its names, and the first line is "
                f"{shown(self._top.text)}; without one, give each column a role with --columns",
                self._top.number,
            )
        if options.columns:
            return options.columns
        if not self._konect and options.format is None:
            self._look_for_size_line(rows, head.is_whole_file)
        commas = self._dialect.separator == ord(",")
        try:
            roles = roles_by_position(self._top, width, rows, messages)
            check_positions(self._top, rows, messages, commas=commas, whole=head.is_whole_file)
        except InputError as error:
            if width < 3 or not all(re.match(rb"[A-Za-z_]", cell) for cell in rows[0]):
                raise
            option = fields_option(likely_ends(as_text(rows[0])))
            raise InputError(
                f"{error} If the line is a header, name the ends as in {option}."
            ) from None
        return roles

    def _settle_notation(self, rows: Sequence[Row]) -> Notation:
        roles, options = self._roles, self._options
        weights, times = (
            [row[at] for at in roles.keys.get(role, ())[:1] for row in rows if at < len(row)]
            for role in ("weight", "time")
        )
        name = roles.name_of("time") if self._header or options.rules > 1 else ""
        notation = sampled_notation(weights, times, name, options, self._dialect.separator)
        if len(roles.keys.get("time", ())) == 1:
            warn_of_dates_in_numbers(times, notation, self._messages)
        return notation

    @property
    def divisible(self) -> bool:
        return self._promised is None and not self.filters

    def decode(self, text: bytes, line: int, offset: int) -> Decoded:
        return self._decode(text, line, more_follows=True)

    def decode_last(self, text: bytes, line: int, offset: int) -> Decoded:
        return self._decode(text, line, more_follows=False)

    def records(self, text: bytes) -> list[bytes]:
        return self._dialect.records(text)

    def check_next_file(self, head: Head) -> None:
        if head.field_names and names_in_comment(head, 0, self._options) != self.names:
            cause = "the #fields are not those before the rotation; start a new job"
            raise self._messages.error(cause, head.field_names.number)
        for line in head.lines[:1]:
            names = self._dialect.split(line.text + b"\n", more_follows=False).rows()[0]
            if (
                not self._has_directives
                and is_surely_a_header(names, self._options)
                and line.text + b"\n" != self._header
            ):
                raise self._messages.error(
                    f"the header {shown(line.text)} is not the one before the rotation; "
                    "keep the columns as they were, or start a new job",
                    line.number,
                )

    def _decode(self, text: bytes, line: int, *, more_follows: bool) -> Decoded:
        # Files that were joined repeat their header.
        if self._header and self._header[:1] in text and self._header in text:
            text = re.sub(b"(?m)^" + re.escape(self._header), b"\n", text)
        if self._has_directives and b"#" in text:
            self._check_field_names(text, line)
        fields = self._dialect.split(text, more_follows=more_follows)
        if self._dialect.hashtags and not self._messages.has_raised("hashtag"):
            self._warn_of_hashtag(text, line)
        table = TextTable(fields, self._fewest, self._most, self._expected)
        if table.faults:
            fields = self._dialect.split_strays(fields)
            table = TextTable(fields, self._fewest, self._most, self._expected)
        decoded = table.updates(
            self._roles, self._notation, self._options, self.description, self._messages
        )
        if not table.faults:
            self._checks.check(table, decoded.records, line)
        if self._konect:
            return replace(decoded, batch=self._konect.with_sides_apart(decoded.batch))
        return decoded

    def _check_field_names(self, text: bytes, line: int) -> None:
        """Changed #fields stop even a lenient read, since all lines below would be misread."""
        for match in re.finditer(rb"(?im)^#fields:?[ \t].*", text):
            names = Line(line + text.count(b"\n", 0, match.start()), match[0])
            if names_in_comment(Head(field_names=names), 0, self._options) != self.names:
                raise self._messages.error(
                    "these #fields are not those above; split the log before this line, "
                    "and pass the parts as separate files",
                    names.number,
                )

    def _warn_of_hashtag(self, text: bytes, line: int) -> None:
        if (match := self._dialect.hashtag_edge.search(text)) and self._messages.first("hashtag"):
            edge = text[match.start() : text.index(b"\n", match.start())]
            self._messages.warn(
                f"taking {shown(edge)} and lines like it for edges, since ids here start with #; "
                "in a comment, put a blank after the #",
                line + text.count(b"\n", 0, match.start()),
            )

    def check_end(self, updates: int) -> None:
        if not self._judge_length:
            return
        if updates - 1 == self._promised:
            raise self._messages.error(MISSING_BANNER, self._top.number)
        self._judge_length = False
        if updates - 1 == self._promised_edges:
            cause = "taking this for an edge; if it counts nodes and edges, put 'p tw' before it"
            self._messages.warn(cause, self._top.number)
        if self._konect and updates < (edges := self._konect.edges or 0):
            self._messages.warn(f"the header promises {edges} edges, but there are only {updates}")

    def _sample(self, texts: Sequence[bytes]) -> list[Row]:
        fields = self._dialect.split(b"\n".join([*texts, b""]), more_follows=False)
        if (flaw := int(fields.flaws[0])) or not fields.counts[0]:
            raise self._messages.error(FLAWS.get(flaw, "the line has no fields"), self._top.number)
        return [row for row in fields.rows() if row]

    def _look_for_size_line(self, rows: Sequence[Row], whole: bool) -> None:
        self._promised_edges = promised_edges(rows)
        if (promised := promised_entries(rows)) is None:
            return
        if is_surely_a_size(rows) or (whole and promised == len(rows) - 1):
            raise self._messages.error(MISSING_BANNER, self._top.number)
        self._promised = promised

    def _settle_width(self, top: Row, rows: Sequence[Row]) -> list[str]:
        """Settle how many fields a line may have, and return the role of each column."""
        width, line = len(top), self._top.number
        named = len(self._options.columns or self._roles.names)
        # Skipped columns at the end of a line may be empty, and then they are not counted.
        self._fewest = max(chain(*self._roles.keys.values())) + 1
        if self._dialect.separator == BLANKS:  # But here a missing field would shift the others.
            self._fewest = max(self._fewest, width)
        self._most = max(width, named)
        self._expected = f"line {line} has {width}"
        if self._options.rules > 1 and has_open_end(self.names):
            self._most = MOST_COLUMNS
        elif width < self._fewest:
            self._expected = (
                f"{'--columns' if self._options.columns else 'the header'} names {named}"
            )
        elif width > named:
            self._messages.warn(
                f"ignoring the last {width - named} of {width} columns; "
                "give each a role in --columns, or _ to skip it",
                line,
            )
        if self._header and rows and all(len(row) == self._most + 1 for row in rows):
            self._expected += "; if it starts with a row name, give each a role in --columns"
        last = max(width, named) - 1 if self._dialect.last else 0
        hashtags = self._most if self._dialect.hashtags else 0
        self._dialect = replace(self._dialect, width=self._fewest, last=last, hashtags=hashtags)
        return [self._roles.role_of(at) for at in range(named)]

"""One sheet of an Excel workbook is read as the CSV that it would be saved as."""

import csv
import io
from datetime import date
from itertools import islice
from typing import Any, BinaryIO

from streamspec.contracts import InputError, ReadOptions
from streamspec_connectors._decode.columns import text_of
from streamspec_connectors._decode.limits import LARGEST_ARRAY_FILE
from streamspec_connectors._decode.messages import Messages, shown
from streamspec_connectors._decode.roles import fields_option, find_field
from streamspec_connectors._decode.sampling import SAMPLE
from streamspec_connectors._files.formats.whole_file import import_extra, library_errors, too_large
from streamspec_connectors._files.io.blocks import Pieces
from streamspec_connectors._files.io.zip_archives import opened_zip


def is_workbook(file: BinaryIO, messages: Messages) -> bool:
    with opened_zip(file, messages) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return False
        if sum(member.file_size for member in archive.infolist()) > LARGEST_ARRAY_FILE:
            raise messages.error(too_large(LARGEST_ARRAY_FILE, "a workbook's text"))
        return True


def sheet_as_csv(file: BinaryIO, size: int, options: ReadOptions, messages: Messages) -> Pieces:
    """Formulas give the values that were saved with them. A line's number is that of its row."""
    openpyxl = import_extra("openpyxl", "excel", "A workbook")
    try:
        with library_errors("Excel data"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheet = _choose(book, str((options.fields or {}).get("sheet", "")), messages)
        sheet.reset_dimensions()  # Some writers declare too small a range.
        rows, text = sheet.iter_rows(values_only=True), io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        while True:
            with library_errors("Excel data"):
                some = list(islice(rows, max(size >> 8, SAMPLE)))
            if not some:
                return
            writer.writerows([list(map(_cell, row)) for row in some])
            yield text.getvalue().encode(errors="replace")
            text.seek(text.truncate(0))
    except InputError:
        raise
    except ValueError as error:
        raise messages.error(str(error)) from None


def _choose(book: Any, wanted: str, messages: Messages) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if not sheets or (wanted and (at := find_field(wanted, list(sheets))) is None):
        raise messages.error(f"--fields names no sheet; they are {shown(', '.join(sheets), 200)}")
    if wanted:
        return list(sheets.values())[at or 0]
    visible = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"] or [
        *sheets
    ]
    edges = [name for name in visible if name.lower() in ("edges", "links")]
    chosen = (edges or visible)[0]
    if (others := [name for name in visible if name != chosen]) and messages.first("sheets"):
        messages.warn(
            f"reading only the sheet {shown(chosen)}; "
            f"choose another as in {fields_option({'sheet': others[0]})}"
        )
    return sheets[chosen]


def _cell(value: Any) -> str:
    return value.isoformat() if isinstance(value, date) else text_of(value).decode(errors="replace")

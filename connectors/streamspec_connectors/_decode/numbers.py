"""Columns of text become numbers. What cannot be read becomes NaN."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamspec_connectors._decode.arrow_arrays import cast, matches, replace_matches, take
from streamspec_connectors._decode.messages import shown

PLAIN_NUMBER = re.compile(rb"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?")
EITHER_MARK = "either"
"""Under this setting, each number must show its decimal mark by itself."""

_QUOTED_NUMBER = re.compile(r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?")
_GAP = r"(?: |'|\xc2?\xa0|\xe2\x80[\xaf\x99])"
_EXPONENT = r"([eEdD][-+]?\d+)?"
WRITTEN_NUMBER = re.compile(
    rb"[-+]?(\d++[.,]?\d*+|\.\d++)([eEdD][-+]?\d++)?"
    rb"|[-+]?[1-9]\d{0,2}((,\d{3})++(\.\d*+)?|(\.\d{3})++,\d*+|(%b\d{3})++([.,]\d*+)?)"
    % _GAP.encode()
)
"""Takes either decimal mark, and grouped thousands unless they could be an IP address."""
_TWO_READINGS = r"^\s*[-+]?[1-9]\d{0,2}[.,]\d{3}\s*$"


def _pattern(mark: str, groups: str | None) -> str:
    whole = r"\d+" if groups is None else rf"(\d+|[1-9]\d{{0,2}}(({groups}|{_GAP})\d{{3}})+)"
    return rf"^\s*[-+]?({whole}({mark}\d*)?|{mark}\d+){_EXPONENT}\s*$"


_NUMBERS = {None: _pattern(r"\.", None), ".": _pattern(r"\.", ","), ",": _pattern(",", r"\.")}


def parse_numbers(texts: Any, mark: str | None = None) -> NDArray[np.float64]:
    """Thousands may be grouped only where the decimal `mark` is known. None means a point."""
    if mark == EITHER_MARK:
        numbers = np.fmax(parse_numbers(texts, "."), parse_numbers(texts, ","))
        return np.where(matches(texts, _TWO_READINGS), np.nan, numbers)
    if mark != ",":
        with suppress(pa.ArrowInvalid):
            return cast(texts, np.float64)
    # Fortran drops the letter from an exponent of three digits.
    texts = replace_matches(
        replace_matches(texts, r"\xe2\x88\x92", "-"), r"(\.\d+)([-+]\d{3})$", r"\1e\2"
    )
    numbers = np.full(len(texts), np.nan)
    sound = np.flatnonzero(matches(texts, _NUMBERS[mark]))
    # Arrow takes neither padding nor Fortran's 1D+02, and its older versions no plus sign.
    tidy = replace_matches(take(texts, sound), rf"[^-\deEdD{mark or '.'}]", "")
    numbers[sound] = cast(replace_matches(replace_matches(tidy, "[dD]", "e"), ",", "."), np.float64)
    return numbers


def unquoted(value: Any) -> Any:
    """Return a number in quotes as a number, and anything else as it is."""
    return float(value) if type(value) is str and _QUOTED_NUMBER.fullmatch(value) else value


def decimal_mark(sample: Iterable[bytes]) -> str | None:
    """Return the mark of the first number that can be read in one way only."""
    for text in sample:
        marks = [mark for mark in ".," if re.match(_NUMBERS[mark].encode(), text)]
        if len(marks) == 1:
            return marks[0]
    return None


def weight_fault(text: bytes) -> str:
    if re.match(_TWO_READINGS.encode(), text):
        mark = "," if b"," in text else "."
        return (
            f"the {mark!r} in the weight {shown(text)} could mark decimals or thousands; "
            "name the decimal mark with --decimal ',' or --decimal '.'"
        )
    cause = f"the weight must be a finite number, not {shown(text)}"
    for mark, name in (",", "comma"), (".", "point"):
        if re.match(_NUMBERS[mark].encode(), text) and re.search(rb"[^-+\deEdD]", text):
            return f"{cause}; if all numbers have a decimal {name}, pass --decimal '{mark}'"
    if re.match(rb"\d+([-/.]\d+[-/.]|[- ][A-Za-z]{3,9}[- ])\d", text):
        return f"{cause}; if the column holds times, say so with --columns src,dst,time"
    return cause

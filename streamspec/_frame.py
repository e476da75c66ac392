"""`to_frame`: records as a pandas table."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from streamspec._errors import InputError, require_extra
from streamspec._estimate import Estimate

if TYPE_CHECKING:
    import pandas

_TIMES = "window_start", "window_end", "published"
_DTYPES: dict[Any, str] = {
    int: "int64",
    float: "float64",
    int | None: "Int64",
    float | None: "float64",
    bool | None: "boolean",
}


def to_frame(estimates: Estimate | Iterable[Estimate | Mapping[str, Any]]) -> "pandas.DataFrame":
    """A row for each record and a column for each field, with times as datetimes in UTC.

    Records may also be dicts, as read from the output of `streamspec run`. A missing number is
    NaN or NA, so that each column has one type however many records there are.

    >>> import streamspec
    >>> calls = [("a", "b", 1, 10), ("c", "d", 1, 70)]
    >>> frame = to_frame(streamspec.run(calls, "components", every="1m", until_end=True))
    >>> frame[["window_end", "value"]]
                     window_end  value
    0 1970-01-01 00:01:00+00:00    1.0
    1 1970-01-01 00:02:00+00:00    2.0
    """
    require_extra("pandas", "pandas", "to_frame")
    import numpy as np
    import pandas

    records = []
    for each in [estimates] if isinstance(estimates, Estimate | Mapping) else estimates:
        if not isinstance(each, Estimate | Mapping):
            raise InputError(f"to_frame takes estimates, and not a {type(each).__name__}.")
        records.append(each.to_dict() if isinstance(each, Estimate) else each)
    columns = {}
    for field in fields(Estimate):
        default = field.default if isinstance(field.default, int) else None
        values = [record.get(field.name, default) for record in records]
        if field.name in _TIMES:
            # Nanoseconds, which pandas may choose by itself, end in the year 2262.
            times = pandas.Series(np.array(values, "datetime64[ms]"))
            columns[field.name] = times.dt.tz_localize("UTC")
        else:
            kind = int | None if field.type is int and None in values else field.type
            columns[field.name] = pandas.Series(values, dtype=_DTYPES.get(kind, object))
    return pandas.DataFrame(columns)

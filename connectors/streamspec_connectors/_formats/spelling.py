"""How a source writes its numbers and times."""

from dataclasses import dataclass

from streamspec.contracts import ReadOptions

SERIAL_DATES = "spreadsheet day numbers"
COMPACT_DATES = "YYYYMMDD"


@dataclass(frozen=True)
class Spelling:
    time_unit: float = 1.0
    decimal: str | None = None
    dates: str | None = None
    day_numbers: str | None = None
    """SERIAL_DATES or COMPACT_DATES, if numeric times are dates and have no unit."""

    @staticmethod
    def of(options: ReadOptions) -> "Spelling":
        return Spelling(options.time_unit, options.decimal, options.dates)

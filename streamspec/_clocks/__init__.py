"""When epochs end, and which updates each covers."""

import time
from collections.abc import Callable

from streamspec._clocks.clock import Clock
from streamspec._clocks.counted import CountClock
from streamspec._clocks.panes import PaneIndex
from streamspec._clocks.rows import RowClock
from streamspec._clocks.timed import TimeClock
from streamspec._options import Options
from streamspec._spool.scratch import Files

_MAX_INDEX_MEMORY = 8 << 20


def make_clock(
    options: Options,
    *,
    growing: bool,
    files: Files | None = None,
    wall_clock: Callable[[], float] = time.time,
) -> Clock:
    """The clock for the options' schedule. A large index of panes spills to `files`."""
    schedule = options.schedule
    if not schedule.period:
        return Clock(growing=growing)
    if schedule.timed:
        panes = PaneIndex(files or Files(), min(options.budget.total // 20, _MAX_INDEX_MEMORY))
        return TimeClock(options, panes, wall_clock)
    of_rows = options.view and options.view.of_rows
    return (RowClock if of_rows else CountClock)(schedule)

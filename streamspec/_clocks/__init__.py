"""When epochs end, and which updates each covers."""

from streamspec._clocks.clock import Clock
from streamspec._clocks.counted import CountClock
from streamspec._clocks.timed import TimeClock
from streamspec._options import Options


def make_clock(options: Options, *, growing: bool) -> Clock:
    schedule = options.schedule
    if not schedule.period:
        return Clock(growing=growing)
    if schedule.timed:
        return TimeClock(schedule, live=not options.until_end, lenient=options.lenient)
    return CountClock(schedule)

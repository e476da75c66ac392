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
        live, resumable = not options.until_end, options.state is not None
        return TimeClock(schedule, live=live, lenient=options.lenient, resumable=resumable)
    return CountClock(schedule)

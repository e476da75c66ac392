"""How far a job is behind its input."""

import logging
import time
from collections.abc import Mapping

from streamspec._log.cut import Cut
from streamspec._runtime.inputs import Input

log = logging.getLogger("streamspec")
_SECONDS_BEHIND = 30
_EPOCHS_BEHIND = 3


class Lag:
    def __init__(self, source: Input, position: Mapping[int, int]) -> None:
        self._source, self._reached = source, dict(position)
        self._since: float | None = None
        self._epochs = 0

    def caught_up(self, as_of: float) -> None:
        """All epochs that were complete at `as_of` are published."""
        self._since, self._epochs = as_of, 0

    def after(self, cut: Cut, position: Mapping[int, int]) -> int:
        """About how many offsets lie beyond the cut, read or not."""
        for number, span in cut.spans.items():
            self._reached[number] = max(self._reached.get(number, 0), span.end)
        held = sum(end - self._reached.setdefault(number, end) for number, end in position.items())
        lag = max(held, 0) + (self._source.lag(position) or 0)
        self._epochs += 1
        behind = 0 if self._since is None else time.time() - self._since
        if behind > _SECONDS_BEHIND and self._epochs >= _EPOCHS_BEHIND:
            log.warning(
                "The estimates do not keep pace, and are about %s records behind. Loosen "
                "--tolerance, lengthen --every, or give --skip-to-newest.",
                f"{lag:,}",
            )
            self.caught_up(time.time())
        return lag

"""One statistic's progress over rounds of probes."""

import math
from dataclasses import dataclass, replace

import numpy as np

from streamspec.contracts import Answer, Task
from streamspec_operators._lanczos.measure import Measure
from streamspec_operators._lanczos.statistic import Statistic
from streamspec_operators._sample import Sample
from streamspec_operators._spectrum import ROUNDING_TOO_LARGE


@dataclass(frozen=True)
class Reading:
    """Errors are in units of the tolerance."""

    answer: Answer
    error: float
    systematic: float
    """The error that more probes would leave."""


class Tally:
    def __init__(self, statistic: Statistic, task: Task) -> None:
        self.statistic, self._task = statistic, task
        self.steps = statistic.least_steps
        """How many the last round needed."""
        self.blocked_by_rounding = False
        self._best: Reading | None = None
        self._random: Sample | None = None
        self._basis: Sample | None = None

    @property
    def finished(self) -> bool:
        return self.blocked_by_rounding or (self._best is not None and self._best.error <= 1)

    @property
    def probes_wanted(self) -> float:
        """How many more random probes should meet the tolerance. The error falls as 1 / √probes."""
        if self._best is None or self._random is None:
            return 0
        room = max(1 - self._best.systematic, 0.05)
        excess = min((self._best.error - self._best.systematic) / room, 1e6)
        return self._random.count * max(1.1 * excess**2 - 1, 0.25)

    def offer(self, measure: Measure, *, random: bool, last: bool) -> bool:
        """Take in a block of probes if it has had enough steps, or its `last`. Says if it did."""
        statistic = self.statistic
        if measure.steps < statistic.least_steps or not (last or statistic.can_bound(measure)):
            return False
        if self._random is None:
            statistic.calibrate(measure)
        observed = statistic.observe(measure)
        if isinstance(observed, Answer):
            self._best, self.blocked_by_rounding = Reading(observed, 0, 0), True
            return True

        sample = Sample.of(observed.rows, self._random if random else self._basis)
        reading = self._read(sample, random)
        converged = reading.systematic <= statistic.truncation_share
        if not (converged or observed.settled or last):
            return False
        self.steps = measure.steps
        self._random, self._basis = (sample, None) if random else (self._random, sample)
        # The basis gives the trace only when it is complete, and then without sampling error.
        if random or sample.count == statistic.size:
            if self._best is None or reading.error < self._best.error or converged:
                self._best = reading
            stuck = reading.systematic > 0.95 or not random
            self.blocked_by_rounding = observed.settled and stuck and reading.error > 1
        return True

    def answer(self) -> Answer:
        assert self._best is not None
        best, task = self._best, self._task
        if best.error <= 1:
            return best.answer
        if self.blocked_by_rounding:
            reason = ROUNDING_TOO_LARGE
        elif math.isinf(best.error):
            reason = (
                f"{task.max_passes} passes did not bound the smallest eigenvalue away from 0; "
                "raise --max-passes, add a shift, or use --method exact"
            )
        else:
            reason = (
                f"{task.max_passes} passes reached a tolerance of {best.error * task.tolerance:.2g}"
                "; raise --max-passes or --memory"
            )
        return replace(best.answer, status="unconverged", reason=reason)

    def _read(self, sample: Sample, random: bool) -> Reading:
        none = np.zeros_like(sample.mean)
        answer, systematic = self.statistic.read(sample.mean, none, none)
        error = systematic
        if random:
            answer, error = self.statistic.read(sample.mean, *sample.margins(self._task.confidence))
        return Reading(answer, error / self._task.tolerance, systematic / self._task.tolerance)

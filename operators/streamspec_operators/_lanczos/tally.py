"""One statistic's progress over rounds of probes."""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from streamspec.contracts import Answer, Task
from streamspec_operators._lanczos.control import Control
from streamspec_operators._lanczos.measure import Measure
from streamspec_operators._lanczos.statistic import Observation, Statistic
from streamspec_operators._sample import Sample
from streamspec_operators._spectrum import ROUNDING_TOO_LARGE, Floats


class Kind(Enum):
    """Of a block of vectors."""

    RANDOM = auto()
    DEFLATED = auto()
    """Orthonormal vectors that random probes will be kept clear of."""
    BASIS = auto()


@dataclass(frozen=True)
class Offer:
    measure: Measure
    kind: Kind
    weights: Floats
    """The squared norms that the vectors stand for."""
    traces: Floats
    """Of the operand's lowest powers."""
    last: bool
    """Whether no more steps will come."""


@dataclass(frozen=True)
class Reading:
    """Errors are in units of the tolerance."""

    answer: Answer
    error: float
    systematic: float
    """The error that more probes would leave."""
    probes: int = 0

    @property
    def probes_wanted(self) -> float:
        """How many more random probes should meet the tolerance. The error falls as 1 / √probes."""
        if math.isinf(self.systematic):
            return 0
        excess = min((self.error - self.systematic) / max(1 - self.systematic, 0.05), 1e6)
        return self.probes * max(1.1 * excess**2 - 1, 0.25)


class Tally:
    def __init__(self, statistic: Statistic, task: Task, patience: float) -> None:
        """It takes tr A² as a control only where that saves more probes than `patience`. Some
        scans cannot give it, and most answers should be the same under all of them."""
        self.statistic, self._task, self._patience = statistic, task, patience
        self.steps = statistic.least_steps
        """How many the last round needed."""
        self.blocked_by_rounding = False
        self.probes_wanted = 0.0
        self._best: Reading | None = None
        self._waited = False
        self.restart()

    def restart(self) -> None:
        """Forget the vectors so far, but not the best answer."""
        self._random: Sample | None = None
        self._control: Control | None = None
        # Sums over the vectors that are not random, of their rows and their moments.
        self._fixed_rows, self._fixed_moments = np.zeros(1), np.zeros(3)

    @property
    def finished(self) -> bool:
        return self.blocked_by_rounding or (self._best is not None and self._best.error <= 1)

    def offer(self, offer: Offer) -> bool:
        """Take in a block if it has had enough steps, or its last. Says if it did."""
        measure = offer.measure
        if measure.steps < self.statistic.least_steps:
            return False
        if not (bounded := self.statistic.can_bound(measure)) and not offer.last:
            self._waited = True
            return False
        # Finding the end of the spectrum may have taken far more steps than the sum needs.
        steps, self._waited = 16 if self._waited and bounded else measure.steps, False
        while 2 * steps <= measure.steps:
            if self._take(replace(offer, measure=measure.first(steps), last=False), early=True):
                return True
            steps += steps // 2
        return self._take(offer, early=False)

    def answer(self) -> Answer:
        if self._best is None:
            return Answer(status="failed", reason="no pass was left for it; raise --max-passes")
        best, task = self._best, self._task
        if best.error <= 1 or best.answer.status != "ok":
            return best.answer
        if self.blocked_by_rounding:
            reason = ROUNDING_TOO_LARGE
        elif not math.isfinite(best.error):
            reason = f"{task.max_passes} passes {self.statistic.open_because}"
        else:
            reason = (
                f"{task.max_passes} passes reached a tolerance of {best.error * task.tolerance:.2g}"
                "; raise --max-passes or --memory"
            )
        return replace(best.answer, status="unconverged", reason=reason)

    def _take(self, offer: Offer, *, early: bool) -> bool:
        statistic, measure = self.statistic, offer.measure
        if self._best is None:
            statistic.calibrate(measure)
        observed = statistic.observe(measure)
        if isinstance(observed, Answer):
            self._best, self.blocked_by_rounding = Reading(observed, 0, 0), True
            return True

        # Steps go on until this block's own truncation is small.
        share, rows = statistic.truncation_share, observed.rows
        if offer.kind is Kind.DEFLATED:
            share, mean = share / 2, rows.sum(axis=0) / statistic.size
        elif offer.kind is Kind.BASIS:
            mean = (self._fixed_rows + rows.sum(axis=0)) / (self._fixed_moments[0] + len(rows))
        else:
            mean = self._fixed_rows / statistic.size + offer.weights @ rows / len(rows)
        systematic = self._systematic(mean)
        if not (systematic <= share or (observed.settled and not early) or offer.last):
            return False

        self.steps = measure.steps
        if offer.kind is Kind.RANDOM:
            self._keep(self._take_random(offer, rows), observed, offer)
        else:
            self._fixed_rows = self._fixed_rows + rows.sum(axis=0)
            self._fixed_moments = self._fixed_moments + measure.moments.sum(axis=0)
            if self._fixed_moments[0] == statistic.size:  # The trace, without sampling error.
                answer, _ = statistic.read(mean, 0 * mean, 0 * mean)
                self._keep(Reading(answer, systematic, systematic), observed, offer)
        return True

    def _take_random(self, offer: Offer, rows: Floats) -> Reading:
        measure, known = offer.measure, len(offer.traces)
        expected = (offer.traces - self._fixed_moments[:known]) / self.statistic.size

        def sample(control: Control) -> Sample:
            return Sample.of(control.apply(rows, measure, offer.weights, expected), self._random)

        if self._control is None:
            integrands = self.statistic.integrands()
            self._control = Control.fit(rows, measure, integrands, 0)
            reading = self._read(sample(self._control))
            for degree in range(1, known if integrands and math.isfinite(reading.error) else 0):
                if degree == 2 and (reading.error <= 1 or reading.probes_wanted <= self._patience):
                    break
                control = Control.fit(rows, measure, integrands, degree)
                rival = self._read(sample(control))
                # Signs take a matrix's diagonal exactly, so a fit to the spectrum may not help.
                if rival.error - reading.systematic < 0.7 * (reading.error - reading.systematic):
                    self._control, reading = control, rival
        self._random = sample(self._control)
        return self._read(self._random)

    def _keep(self, reading: Reading, observed: Observation, offer: Offer) -> None:
        self.probes_wanted = reading.probes_wanted
        if self._best is None or not reading.error > self._best.error:
            self._best = reading
        stuck = not reading.systematic <= 0.95 or offer.kind is Kind.BASIS
        self.blocked_by_rounding = observed.settled and stuck and not reading.error <= 1

    def _systematic(self, mean: Floats) -> float:
        return self.statistic.read(mean, 0 * mean, 0 * mean)[1] / self._task.tolerance

    def _read(self, sample: Sample) -> Reading:
        mean = self._fixed_rows / self.statistic.size + sample.mean
        answer, error = self.statistic.read(mean, *sample.margins(self._task.confidence))
        return Reading(answer, error / self._task.tolerance, self._systematic(mean), sample.count)

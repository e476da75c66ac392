"""The tests of `change` on who talks to whom: what appeared, what vanished, and volume."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from streamspec.contracts import Derivation, EpochEntries, Storage, StoredValues
from streamspec_operators._statistics.change import limits
from streamspec_operators._statistics.change.baseline import (
    KINDS,
    Baseline,
    Comparison,
    Survey,
    block_length,
)
from streamspec_operators._statistics.change.findings import Check, Finding
from streamspec_operators._statistics.change.limits import LEAST_VALUES, VALUE, Limit
from streamspec_operators._statistics.change.precedents import MOST_ALERTS
from streamspec_operators._statistics.change.seasons import SEASONS_NEEDED, Season
from streamspec_operators._statistics.change.traffic import checksum_of, traffic_of

_CHECKS = 7  # That run in one epoch, and share the rate of false alerts.
# A node has many links to gain or delete, so one more is likelier than its surprise says.
_TAIL_OF_NOVELTY = 2.0
_LEAST_AGE = 2  # Surprises beside a younger baseline say little about later ones.
_MOST_EMPTY_AGE = 16  # More still epochs would slow the learning of traffic that starts later.
_EPOCHS_OF_STILLNESS = 64
_TOTAL_UNIT = 0.025  # The relative move of the total that counts as a surprise of 1.
_GROWTH_UNIT = 0.003  # The same for the number of nodes.
_TOTAL = np.dtype([("time", "<i8"), ("total", "<f8")])
_TOTALS_IN_A_SEASON = 2048


@dataclass
class LocalState:
    """All that the tests keep, but for their arrays."""

    baseline: Baseline = field(default_factory=Baseline)
    checksum: int = 0
    """Of the last epoch's traffic."""
    total: float = 0.0
    calm_total: float = 0.0
    """The last epoch's weight, and that of the last one without an incident."""
    epochs: int = 0
    still_share: float = 0.0
    """Of the latest epochs, those in which nothing moved."""
    adopted: int | None = None
    """The checksum of the traffic that the baseline equals, if it does."""
    unlearnt: int = 0
    """The epochs in a row that the baseline has left out."""
    number: int | None = None
    open_end: int | None = None
    """The last epoch's number, and its end if it may be published again with more updates."""


class LocalEpoch:
    """One epoch's part: first `examine`, and once the findings are judged, `settle`."""

    def __init__(
        self,
        state: LocalState,
        given: Derivation,
        entries: EpochEntries,
        storage: Storage,
        season: Season | None,
    ) -> None:
        self._state, self._given, self._entries = state, given, entries
        self._storage, self._season = storage, season
        self._block = block_length(given.options["memory"])
        self._compared: tuple[Survey, Comparison] | None = None
        self._statistics: dict[Check, float] = {}
        self._values = stored.whole() if (stored := storage.get("values")) else np.empty(0, VALUE)
        self._total = 0.0
        self.still = False
        """Whether nothing moved."""
        self.is_empty = False

    def examine(self, sensitivity: float, *, isolated: bool) -> list[Finding]:
        """An `isolated` move ends a rest, and is judged even without a history."""
        state, given, storage = self._state, self._given, self._storage
        density, presence_only = given.estimates["density"], given.options["weights"] == "unit"
        end = density.window_end or 0
        again, state.open_end = state.open_end == end, end if given.unfinished else None
        spanned = 1 if state.number is None else max(density.epoch - state.number, 1)
        state.number = density.epoch
        traffic = traffic_of(self._entries, storage, self._block, presence_only=presence_only)
        if traffic is None or (given.window and not (traffic.length or state.baseline.age)):
            return []
        self.is_empty = traffic.length == 0
        if self._is_still(traffic):
            return [Finding(check, 0.0) for check in (Check.APPEARED, Check.VANISHED, Check.TOTAL)]

        baseline, memory = state.baseline, given.options["memory"]
        survey = baseline.survey(traffic, storage, self._block)
        undirected, cumulative = self._entries.undirected, self._entries.cumulative
        nodes = (density.rows or 2 * traffic.length) + (0 if undirected else density.cols or 0)
        comparison = baseline.compare(
            traffic, survey, storage, nodes, memory, undirected=undirected, cumulative=cumulative
        )
        self._total = survey.total / (1 if given.window else spanned)
        findings = self._findings(survey, comparison, sensitivity / _CHECKS, isolated)
        noise = 3 * math.sqrt(state.total * survey.dispersion)
        if again or (given.unfinished and self._total < state.total - noise):
            # Only part of the epoch's traffic is here, so nothing can be missed or learnt.
            return [each for each in findings if each.check.is_upward]
        self._compared = survey, comparison
        return findings

    def tempered(self, size: Finding, sensitivity: float) -> Finding:
        """The number of nodes may swing more over a day than the last few moves show."""
        growth = abs(math.log((size.now + 1) / (size.usual + 1))) / _GROWTH_UNIT
        self._statistics[Check.SIZE] = growth
        values = self._values[self._values["check"] == Check.SIZE]
        if len(values) < LEAST_VALUES:
            return size
        limit = Limit.learnt(values, sensitivity / _CHECKS)
        return replace(size, score=min(size.score, growth / limit.limit))

    def settle(
        self,
        exceeded: Collection[Check],
        alerting: Collection[Check],
        *,
        passing: bool,
        isolated: bool,
    ) -> None:
        """Learn from the epoch, unless it is a `passing` incident.

        The checks that `exceeded` their limits are excused, but for the `alerting` ones.
        """
        if self._compared is None:
            return
        (survey, comparison), state, storage = self._compared, self._state, self._storage
        if state.baseline.age >= _LEAST_AGE and not (isolated and exceeded):
            # What is excused at some nodes must not raise the limit for all others.
            hidden = {check for check in exceeded if check in KINDS and check not in alerting}
            if self.is_empty:  # Only the total tells anything of an epoch without traffic.
                hidden = set(Check) - {Check.TOTAL, Check.TOTAL_IN_SEASON}
            self._remember({c: x for c, x in self._statistics.items() if c not in hidden}, exceeded)
        state.total, state.calm_total = self._total, state.calm_total if passing else self._total
        self._note_total()
        state.unlearnt = state.unlearnt + 1 if passing and exceeded else 0
        if survey.links and not 0 < state.unlearnt <= MOST_ALERTS:
            state.baseline.learn(comparison, survey, storage)
            state.adopted = None

    def _is_still(self, traffic: StoredValues) -> bool:
        """A graph that mostly stands still is a topology, whose latest form is its baseline."""
        state, checksum = self._state, checksum_of(traffic, self._block)
        if self._given.window is None:
            # Where every period has had updates, one without is an outage.
            timed = self._given.estimates["density"].window_end is not None
            busy = timed and state.still_share == 0 and state.baseline.age > 2 * LEAST_VALUES
            self.still = traffic.length == 0 and not (busy and state.total)
        else:
            self.still = checksum == state.checksum and state.baseline.age > 0
        state.checksum = checksum
        if traffic.length or self._given.window is None:
            state.epochs += 1
            step = (self.still - state.still_share) / min(state.epochs, _EPOCHS_OF_STILLNESS)
            state.still_share = share if (share := state.still_share + step) > 1e-3 else 0.0
        if self.still and traffic.length and state.still_share >= 0.5:
            if state.adopted != checksum:
                state.baseline.adopt(traffic, self._storage, self._block)
            state.adopted, state.calm_total = checksum, state.total
            state.baseline.age += 1
        elif self.still and not state.baseline.usual_links:
            state.baseline.age = min(state.baseline.age + 1, _MOST_EMPTY_AGE)
        state.unlearnt *= not self.still
        return self.still

    def _findings(
        self, survey: Survey, comparison: Comparison, rate: float, isolated: bool
    ) -> list[Finding]:
        state, findings, least = self._state, [], 0 if isolated else LEAST_VALUES

        def limit_of(check: Check, statistic: float, tail: float = 1.0) -> Limit | None:
            self._statistics[check] = statistic
            values = self._values[self._values["check"] == check]
            return Limit.learnt(values, rate, tail) if len(values) >= least else None

        for kind, found in enumerate(comparison.surprises):
            check, focus = Check(kind), found.focus()
            deleted = check == Check.VANISHED and found.links["weight"].any()
            tail = _TAIL_OF_NOVELTY if check == Check.APPEARED or deleted else 1.0
            if limit := limit_of(check, focus.strength, tail):
                score = limit.score(focus.strength)
                findings.append(Finding(check, score, 0, 0, found, focus, limit))
        appeared, vanished, *_ = comparison.surprises
        for check, found, total in (
            (Check.APPEARED_WIDELY, appeared, appeared.total / survey.up),
            (Check.VANISHED_WIDELY, vanished, vanished.total),
        ):
            if limit := limit_of(check, total):
                findings.append(Finding(check, limit.score(total), total, limit.median, found))

        def distance(usual: float) -> float:
            """|ln(total / usual)|, in a unit that grows with the noise of small totals."""
            now, before = self._total + survey.dispersion, usual + survey.dispersion
            # Beyond a fall by e², the noise would outgrow the logarithm and lower the score.
            noise = survey.dispersion * (1 / max(now, before / math.e**2) + 1 / before) / 4
            return abs(math.log(now / before)) / math.sqrt(_TOTAL_UNIT**2 + noise)

        usual_totals = {Check.TOTAL: min(state.total, state.calm_total, key=distance)}
        if len(seasonal := sorted(self._seasonal_totals(), key=distance)) >= SEASONS_NEEDED:
            usual_totals[Check.TOTAL_IN_SEASON] = seasonal[SEASONS_NEEDED - 1]
        of_totals, unit = [], state.baseline.unit
        for check, usual in usual_totals.items():
            if limit := limit_of(check, distance(usual)):
                score = limit.score(distance(usual))
                of_totals.append(Finding(check, score, self._total * unit, usual * unit))
        return [*findings, *of_totals[-1:]]

    def _remember(self, statistics: dict[Check, float], exceeded: Collection[Check]) -> None:
        kept = self._storage.new(VALUE)
        for check in Check:
            values = self._values[self._values["check"] == check]
            if check in statistics:
                statistic = statistics[check]
                values = limits.extended(values, check, statistic, exceeded=check in exceeded)
            kept.append(values)
        self._storage.keep("values", kept)

    def _seasonal_totals(self) -> list[float]:
        """One from each earlier season that has this time."""
        if self._season is None or (stored := self._storage.get("totals")) is None:
            return []
        rows = stored.whole()
        near = (rows["total"][same] for same in self._season.earlier(rows["time"]))
        return [float(each[np.abs(each - self._total).argmin()]) for each in near if len(each)]

    def _note_total(self) -> None:
        if (season := self._season) is None:
            return
        rows = stored.whole() if (stored := self._storage.get("totals")) else np.empty(0, _TOTAL)
        if not len(rows) or season.time - rows["time"][-1] >= season.length / _TOTALS_IN_A_SEASON:
            (kept := self._storage.new(_TOTAL)).append(rows[rows["time"] >= season.earliest])
            kept.append(np.array([(season.time, self._total)], _TOTAL))
            self._storage.keep("totals", kept)

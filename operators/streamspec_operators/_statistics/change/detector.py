"""`change`: the tests on the density and those on who talks to whom, joined in one verdict."""

import logging
from dataclasses import asdict, dataclass, field, replace
from math import ceil
from typing import Any

from streamspec.contracts import Answer, Derivation, DerivedStatistic, InputError, View
from streamspec_operators._statistics.change.baseline import Baseline
from streamspec_operators._statistics.change.causes import explain
from streamspec_operators._statistics.change.findings import Check, Finding
from streamspec_operators._statistics.change.history import Scores
from streamspec_operators._statistics.change.local import LocalEpoch, LocalState
from streamspec_operators._statistics.change.precedents import Precedents
from streamspec_operators._statistics.change.profile import count_of
from streamspec_operators._statistics.change.seasons import Season, local_time, recurrence
from streamspec_operators._statistics.change.shape import ShapeTests
from streamspec_operators._statistics.change.stillness import Stillness

log = logging.getLogger("streamspec")
_VERSION = 3
_REPORTED = 0.99  # The score of what is still unusual, but has had its alerts.
_SHARE_FOR_SHAPE = 0.5  # Of --sensitivity, if the local tests run too.
_ONSETS, _EXPIRIES = 64, 256
_FADING = 1 / 5  # For this part of a lifetime, four half-lives, an incident still moves the shape.
_THIN = "the input ended within this window"
_ONE_EPOCH = "it compares epochs, and this job has only one; use `run` with --window or --every"
_NO_SPOOL = (
    "Without a spool, `change` tests only the graph's shape and size. It names no "
    "nodes, and --season has no effect. To test what appeared, what vanished and the volume, drop "
    "--no-spool."
)


@dataclass
class _Incidents:
    epochs: int = 0
    alerting: bool = False
    in_window_until: int = -1
    """The last epoch in which a sliding window holds or drops the updates of an incident."""
    expiries: list[int] = field(default_factory=list)
    """The coming epochs in which decay may drop the entries of an incident."""
    onsets: list[int] = field(default_factory=list)
    advised: bool = False
    """Whether the log has suggested --season."""


class Change(DerivedStatistic):
    """Whether the graph changed more than recent epochs explain, and at which nodes."""

    needs, has_history = ("density",), True
    names_nodes = True
    resolves_eigenvalues = True  # A community that splits moves only one.

    def __init__(self) -> None:
        self._shape, self._local, self._incidents = ShapeTests(), LocalState(), _Incidents()
        self._stillness = Stillness()
        self._warned = False

    def derive(self, given: Derivation) -> Answer:
        density = given.estimates["density"]
        if density.status == "failed":
            reason = f"the density failed: {density.reason}"
            return Answer(status="failed", reason=reason, alert=False)
        if given.options["until_end"] and not (given.period or given.options["state"]):
            return Answer(status="undefined", reason=_ONE_EPOCH, alert=False)
        time, length = local_time(given), given.options["season"]
        season = Season(length, given.period, time) if length and time is not None else None
        isolated = self._stillness.is_at_rest

        local, sensitivity = self._local_epoch(given, season), given.options["sensitivity"]
        for_shape = sensitivity * (_SHARE_FOR_SHAPE if local else 1)
        found = local.examine(sensitivity - for_shape, isolated=isolated) if local else []
        thin = given.unfinished and self._shape.is_thin(density)
        scores = _THIN if thin else self._shape.judge(given, for_shape, isolated=isolated)
        if isinstance(scores, Scores):
            size = Finding(Check.SIZE, scores.size, count_of(density), self._shape.count_before)
            found.append(Finding(Check.SHAPE, scores.shape))
            found.append(local.tempered(size, sensitivity - for_shape) if local else size)

        unusual, judged = self._excuse(found, given, season)
        alerting = {each.check for each in judged if each.score > 1}
        exceeded = {each.check for each in found if each.score > 1}
        # An incident or a seasonal job may pass. What has lasted is learnt.
        silent = bool(local and local.still and self._local.total == 0 < self._local.calm_total)
        passing = bool(alerting or exceeded - unusual or silent)
        if local:
            own = {check for check in exceeded if not check.is_spectral}
            local.settle(own, alerting, passing=passing, isolated=isolated)
        if not thin:
            self._shape.settle(passing=passing and given.window is not None)
        still = local.still if local else scores == Scores(0.0, 0.0)
        # Empty windows between batches of traffic are no topology at rest.
        self._stillness.follow(density, still=still and not (given.window and density.updates == 0))
        notes = [scores] if isinstance(scores, str) else []
        if unusual and not alerting:
            notes.append("an earlier change goes on")
        if silent:
            notes.append("there is still no traffic")
        notes += self._count(given, time, alert=bool(alerting), passing=passing)
        if not judged or (thin and not alerting):
            return Answer(status="undefined", reason=notes[0], alert=False)
        return _answer(judged, given, notes)

    def snapshot(self) -> Any:
        return {
            "v": _VERSION,
            **self._shape.snapshot(),
            "local": asdict(self._local),
            "incidents": asdict(self._incidents),
            "stillness": asdict(self._stillness),
        }

    def restore(self, saved: Any) -> None:
        try:
            if saved["v"] not in range(1, _VERSION + 1):
                raise ValueError
            self._shape.restore(saved)
            if saved["v"] >= 3:
                baseline = Baseline(**saved["local"]["baseline"])
                self._local = LocalState(**saved["local"] | {"baseline": baseline})
                self._incidents = _Incidents(**saved["incidents"])
                self._stillness = Stillness(**saved["stillness"])
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InputError(
                "The saved history of `change` is damaged or from another version of streamspec. "
                "Start again with an empty --state folder."
            ) from None

    def _local_epoch(self, given: Derivation, season: Season | None) -> LocalEpoch | None:
        if given.entries is None or given.storage is None:
            self._local = LocalState()
            # Rows are samples, and have no links to test.
            if not (self._warned or View(given.estimates["density"].matrix).of_rows):
                log.warning(_NO_SPOOL)
            self._warned = True
            return None
        if self._local.baseline.usual_links and given.storage.get("links") is None:
            self._local = LocalState()  # The arrays were damaged.
        return LocalEpoch(self._local, given, given.entries, given.storage, season)

    def _excuse(
        self, found: list[Finding], given: Derivation, season: Season | None
    ) -> tuple[set[Check], list[Finding]]:
        """The checks that fired beyond what is seasonal, and the findings as they are published."""
        if given.storage is None:
            return {each.check for each in found if each.score > 1}, found
        precedents = Precedents(given.storage, self._incidents.epochs, season)
        epoch, incidents = given.estimates["density"].epoch, self._incidents
        in_window = epoch <= incidents.in_window_until or epoch in incidents.expiries
        unusual, judged = set(), []
        for each in found:
            finding = precedents.without_seasonal(each) if each.score > 1 else each
            if finding.score > 1:
                unusual.add(finding.check)
                finding = precedents.without_lasting(finding)
                if finding.score <= 1 or (in_window and finding.check.is_spectral):
                    finding = replace(finding, score=_REPORTED)
            judged.append(finding)
        lasting = bool(unusual) and all(each.score <= 1 for each in judged)
        precedents.note(found, lasting=lasting)
        return unusual, judged

    def _count(
        self, given: Derivation, time: int | None, *, alert: bool, passing: bool
    ) -> list[str]:
        """Takes note of the epoch, and returns any advice."""
        incidents, advice = self._incidents, []
        if passing and given.window and given.window > given.period:
            overlapping = -(-given.window // given.period)
            incidents.in_window_until = given.estimates["density"].epoch + overlapping
        if passing and given.lifetime:
            epoch, lives = given.estimates["density"].epoch, given.lifetime / given.period
            incidents.in_window_until = max(
                incidents.in_window_until, epoch + ceil(lives * _FADING)
            )
            # Links that vanished had their last update in the epoch before.
            due = {*incidents.expiries, *range(epoch + int(lives) - 1, epoch + ceil(lives) + 1)}
            incidents.expiries = sorted(each for each in due if each > epoch)[:_EXPIRIES]
        if alert and not incidents.alerting and time is not None:
            incidents.onsets = [*incidents.onsets, time][-_ONSETS:]
            if not given.options["season"] and (gap := recurrence(incidents.onsets, given.period)):
                advice = [f"alerts recur every {gap}; if that is routine, give --season {gap}"]
                if not incidents.advised:
                    group = given.estimates["density"].group
                    log.warning("%s %s.", "The" if group is None else f"In {group!r},", advice[0])
                incidents.advised = True
        incidents.epochs, incidents.alerting = incidents.epochs + 1, alert
        return advice


def _answer(findings: list[Finding], given: Derivation, notes: list[str]) -> Answer:
    tests: dict[str, float] = {}
    for each in findings:
        tests[each.check.test] = max(_published(each), tests.get(each.check.test, 0.0))
    value = max(tests.values())
    answer = Answer(value, value, value, alert=value > 1, tests=tests)
    if given.estimates["density"].status == "unconverged":
        answer, notes = (
            replace(answer, status="unconverged"),
            ["the density is unconverged", *notes],
        )
    if answer.alert:
        cause, nodes = explain(findings, given.names, View(given.estimates["density"].matrix))
        answer = replace(answer, cause=cause, nodes=nodes)
    return replace(answer, reason="; ".join(notes) or None)


def _published(finding: Finding) -> float:
    """Below the limit, scores only rank epochs, and what appears or grows at a node says most.

    So a usual epoch gets ½ from those checks, and the other local ones stay low until near 1.
    """
    score = finding.score
    if score >= _REPORTED or finding.check.is_spectral:
        return score
    if finding.check.is_upward and finding.focus and finding.focus.strength:
        return (1 + score) / 2
    return max(score, 0.0) ** 2

"""How often the 95% intervals of every installed method hold the exact value.

The cases are real matrices, and families of generated ones of which each seed draws a member.
Runs are kept in the folder given, so the study resumes, and more seeds add to it. After a change to
a method, delete its subfolder. The exit status is 1 if a method misses a target.
"""

import argparse
import hashlib
import json
import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.stats import wasserstein_distance

import streamspec
from benchmarks import calibration_peers
from benchmarks.calibration_cases import CASES, LOGDETS, Case, options_for
from benchmarks.calibration_families import FAMILIES, Family
from benchmarks.calibration_large import LARGE_FAMILIES
from benchmarks.truth import matrix_of, spectrum_of, triangles_of, value_of
from streamspec_operators._exact import Exact
from streamspec_operators._lanczos.schedule import RoundSchedule

_OPERATORS = {point.name: point.load() for point in entry_points(group="streamspec.operators")}
# The sparsifiers are operators too, but what they give is a matrix.
METHODS = {name: kind for name, kind in _OPERATORS.items() if kind.stats & Exact.stats}
LEAST_IN_ALL, LEAST_IN_EACH, MOST_WIDTH = 0.94, 0.89, 4
_PEER_SEEDS = 50
_FORMAT = 2
_ROUNDING_OF_TRUTH = 1e-10
_FIGURES = "`ok`", "Held, of `ok`", "RMS error", "Median half-width"
_REFUSED = [math.nan] * 6


@dataclass(frozen=True)
class Outcome:
    """One statistic over the seeds. Errors and half-widths are on the scale of the tolerance."""

    label: str
    tolerance: float
    ok: np.ndarray
    held: np.ndarray
    errors: np.ndarray
    half_widths: np.ndarray
    passes: np.ndarray
    rounds: np.ndarray
    """How often `lanczos` went to its rounds of many probes, for any statistic of the run."""
    seconds: np.ndarray

    @property
    def rms_error(self) -> float:
        return float(np.sqrt(np.mean(self.errors[self._judged] ** 2)))

    @property
    def half_width(self) -> float:
        return float(np.median(self.half_widths[self._judged]))

    @property
    def meets_targets(self) -> bool:
        narrow = self.half_width <= max(MOST_WIDTH * self.rms_error, self.tolerance)
        return not self.ok.any() or (narrow and self.held[self.ok].mean() >= LEAST_IN_EACH)

    @property
    def _judged(self) -> np.ndarray:
        return self.ok if self.ok.any() else ~self.ok


class Study:
    def __init__(self, data: Path, folder: Path, seeds: int) -> None:
        self._data, self._folder, self._seeds = data, folder, seeds

    def of_method(self, method: str, cases: Iterable[Case | Family]) -> Iterator[Outcome]:
        offered = METHODS[method].stats
        for case in cases:
            names = {"function" if callable(s) else s.partition(":")[0] for s in case.stats}
            if not (names <= offered and method in (case.only or METHODS)):
                continue
            if isinstance(case, Family):
                yield from self._of_family(method, case)
            elif method != "exact" or case.view == "raw":  # The graphs are too large for it.
                yield from self._of_case(method, case)

    def of_peer(self, peer: str, case: Case) -> Outcome:
        matrix, seeds = matrix_of(self._data / case.file, case.view), min(self._seeds, _PEER_SEEDS)

        def run(seed: int) -> list[list[float]]:
            value, margin = calibration_peers.PEERS[peer](matrix, seed)
            return [[True, *_compare(truth, value, value - margin, value + margin), math.nan, 0]]

        truth = _truth("logdet", self._spectrum(case))
        (outcome,) = self._repeat(peer, _labels(case), {"tolerance": math.nan}, run, seeds)
        return outcome

    def _of_case(self, method: str, case: Case) -> list[Outcome]:
        options, values = options_for(method, case), self._spectrum(case)
        truths = {}
        if "triangles" in case.stats:
            truths["triangles"] = (_triangles(self._data / case.file),) * 2

        def run(seed: int) -> list[list[float]]:
            path = self._data / case.file
            return _scores(path, case.stats, values, truths, method=method, seed=seed, **options)

        seeds = 1 if method == "exact" else self._seeds
        try:
            return self._repeat(method, _labels(case), options, run, seeds)
        except streamspec.InputError:  # The method is not valid for the case, and says so.
            return []

    def _of_family(self, method: str, family: Family) -> list[Outcome]:
        options = options_for(method, family)

        def run(seed: int) -> list[list[float]]:
            member = family.draw(np.random.default_rng(seed))
            stats = [member.drawn.get(label, label) for label in family.stats]
            known = member.spectrum, member.truths
            try:
                return _scores(member.matrix, stats, *known, method=method, seed=seed, **options)
            except streamspec.InputError:  # The method refuses this member, and says so.
                return [_REFUSED] * len(stats)

        labels = [f"{family.name}, `{label}`" for label in family.stats]
        outcomes = self._repeat(method, labels, options, run, self._seeds)
        return [each for each in outcomes if len(each.ok)]

    def _repeat(
        self, method: str, labels: list[str], options: dict, run: Callable, seeds: int
    ) -> list[Outcome]:
        key = hashlib.sha256(json.dumps([_FORMAT, labels, options]).encode()).hexdigest()[:16]
        path = self._folder / method / f"{key}.json"
        runs = json.loads(path.read_text()) if path.exists() else []
        for seed in range(len(runs), seeds):
            started = time.process_time()
            rows = run(seed)
            runs.append([[*map(float, row), time.process_time() - started] for row in rows])
            if len(runs) % 20 == 0 or len(runs) == seeds:
                _write(path, json.dumps(runs))
        table = np.array(runs[:seeds])
        by_stat = table[~np.isnan(table[:, 0, 0])].transpose(1, 2, 0)
        return [
            Outcome(label, options["tolerance"], ok > 0, held > 0, *rest)
            for label, (ok, held, *rest) in zip(labels, by_stat, strict=True)
        ]

    def _spectrum(self, case: Case) -> np.ndarray:
        path = self._folder / "spectra" / f"{Path(case.file).name}.{case.view}.json"
        if not path.exists():
            values = spectrum_of(matrix_of(self._data / case.file, case.view))
            _write(path, json.dumps(values.tolist()))
        return _read_spectrum(path)


def _labels(case: Case) -> list[str]:
    name = Path(case.file).name.removeprefix("out.").partition(".")[0]
    name += "" if case.view == "raw" else f", {case.view}"
    name += f", {case.memory}" if case.memory else ""
    return [f"{name}, `{getattr(stat, '__name__', stat)}`" for stat in case.stats]


def _scores(source, stats, values: np.ndarray, truths: dict, **options) -> list[list[float]]:
    """One run. For each statistic, the fields of an `Outcome` from `ok` to `rounds`."""
    run = RoundSchedule.run
    with mock.patch.object(RoundSchedule, "run", autospec=True, side_effect=run) as rounds:
        results = streamspec.estimate(source, stats, threads=1, **options)
    scores = []
    for stat, result in zip(stats, results, strict=True):
        assert result.status != "failed", result.reason
        if result.value is None:
            found = [False, math.nan, math.inf]
        elif stat == "density":
            error = wasserstein_distance(result.points, values, result.masses) / np.ptp(values)
            bound = math.inf if result.w1_bound is None else result.w1_bound / np.ptp(values)
            found = [error <= bound + _ROUNDING_OF_TRUTH, error, bound]
        elif result.lows is not None:
            found = _compare_lists(stat, result, values)
        else:
            truth = truths.get(stat) or _truth(stat, values)
            found = _compare(truth, result.value, result.low, result.high)
        scores.append([result.status == "ok", *found, result.passes, rounds.call_count])
    return scores


def _truth(stat, values: np.ndarray) -> tuple[float, float]:
    """The exact value, and the scale of the tolerance."""
    truth = value_of(stat, values)
    if callable(stat):
        return truth, np.abs(stat(values)).sum() or 1.0
    if stat.partition(":")[0] in ("logdet", "pseudo-logdet"):
        shifted = values + float(stat.partition(":")[2] or 0)
        return truth, np.abs(np.log(shifted[shifted > 1e-11])).sum()
    return truth, abs(truth) if abs(truth) > 1e-11 else 1.0


def _compare(exact: tuple[float, float], value, low, high) -> list[float]:
    """Whether the interval holds the truth, the error, and the half-width."""
    truth, scale = exact
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    slack = _ROUNDING_OF_TRUTH * scale
    held = low - slack <= truth <= high + slack
    return [held, (value - truth) / scale, (high - low) / 2 / scale]


def _compare_lists(stat: str, result, values: np.ndarray) -> list[float]:
    """Whether every interval holds its eigenvalue, and the largest error and half-width."""
    count, zero = len(result.points), _ROUNDING_OF_TRUTH * np.abs(values).max()
    truths = np.sort(values)[-count:] if stat.startswith("top") else np.sort(values)[:count]
    scales = np.where(np.abs(truths) > zero, np.abs(truths), np.abs(values).max())
    sides = zip(truths, scales, result.points, result.lows, result.highs, strict=True)
    held, errors, half_widths = np.transpose([_compare(each[:2], *each[2:]) for each in sides])
    return [held.all(), np.abs(errors).max(), half_widths.max()]


@cache
def _read_spectrum(path: Path) -> np.ndarray:
    return np.array(json.loads(path.read_text()))


@cache
def _triangles(path: Path) -> float:
    return triangles_of(matrix_of(path, "adjacency"))


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".part").write_text(text)
    path.with_suffix(".part").replace(path)


def _row(*cells) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _head(*names: str) -> None:
    print(f"\n| {' | '.join(names)} |\n|{'---|' * len(names)}")


def _share(held: np.ndarray) -> str:
    return f"{held.mean():.1%}" if len(held) else "-"


def _count(flags: np.ndarray) -> str:
    return f"{flags.sum()}/{len(flags)}"


def _joined(outcomes: list[Outcome], *fields: str) -> list[np.ndarray]:
    return [np.concatenate([getattr(each, field) for each in outcomes]) for field in fields]


def _figures(outcome: Outcome) -> list:
    held = _share(outcome.held[outcome.ok])
    sizes = (f"{100 * size:.2g}%" for size in (outcome.rms_error, outcome.half_width))
    return [_count(outcome.ok), held, *sizes]


def report(study: Study, methods: list[str], cases: list[Case] | list[Family]) -> bool:
    """Prints a row for each case and then for each method. Says whether all met the targets."""
    _head("Method", "Case", "Tolerance", *_FIGURES, "Held, of all", "CPU s", "Targets")
    summary = []
    for method in methods:
        outcomes = []
        for each in study.of_method(method, cases):
            outcomes.append(each)
            more = _share(each.held), f"{each.seconds.sum():.0f}", _verdict(each.meets_targets)
            _row(f"`{method}`", each.label, each.tolerance, *_figures(each), *more)
        if outcomes:
            summary.append(_summary(method, outcomes))
    _head("Method", "Cases", "`ok`", "Held, of `ok`", "Worst case", "Held, of the rest", "Targets")
    for row in summary:
        _row(*row)
    return all(row[-1] == _verdict(True) for row in summary)


def _summary(method: str, outcomes: list[Outcome]) -> list:
    if not any(each.ok.any() for each in outcomes):
        return [f"`{method}`", len(outcomes), 0, "-", "-", "-", _verdict(False)]
    ok, held = _joined(outcomes, "ok", "held")
    worst = min((each.held[each.ok] for each in outcomes if each.ok.any()), key=np.mean)
    met = held[ok].mean() >= LEAST_IN_ALL and all(each.meets_targets for each in outcomes)
    shares = map(_share, (held[ok], worst, held[~ok]))
    return [f"`{method}`", len(outcomes), _count(ok), *shares, _verdict(met)]


def _verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def report_logdets(study: Study) -> None:
    _head("Matrix", "Tool", *_FIGURES, "Passes", "CPU s")
    for case in LOGDETS:
        outcomes = {"`lanczos`": next(study.of_method("lanczos", [case]))}
        outcomes |= {peer: study.of_peer(peer, case) for peer in calibration_peers.PEERS}
        for tool, each in outcomes.items():
            passes = "" if tool in calibration_peers.PEERS else f"{np.median(each.passes):.0f}"
            costs = passes, f"{np.median(each.seconds):.3f}"
            _row(Path(case.file).stem, tool, *_figures(each), *costs)


def report_few_probes(study: Study, families: list[Family]) -> None:
    _head("Family", "`ok`", "Held, of `ok`", "By a few probes", "Largest error over its bound")
    for family in families:
        outcomes = list(study.of_method("lanczos", [family]))
        ok, held, errors, half_widths = _joined(outcomes, "ok", "held", "errors", "half_widths")
        few, worst = outcomes[0].rounds == 0, max(abs(errors[ok]) / half_widths[ok], default=0)
        _row(f"`{family.name}`", _count(ok), _share(held[ok]), _count(few), f"{worst:.0%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with graphs/ and matrices/")
    parser.add_argument("folder", type=Path, help="where the runs are kept")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--methods", nargs="*", choices=sorted(METHODS), default=sorted(METHODS))
    parser.add_argument("--peers", action="store_true", help="add the table of log-dets")
    generated = [*FAMILIES, *LARGE_FAMILIES]
    names = [family.name for family in generated]
    parser.add_argument("--families", nargs="*", choices=names, default=names)
    parser.add_argument("--no-real", action="store_true", help="leave out the real matrices")
    arguments = parser.parse_args()
    study = Study(arguments.data, arguments.folder, arguments.seeds)
    met = arguments.no_real or report(study, arguments.methods, CASES)
    if families := [family for family in generated if family.name in arguments.families]:
        met &= report(study, arguments.methods, families)
    large = [family for family in families if family in LARGE_FAMILIES]
    if large and "lanczos" in arguments.methods:
        report_few_probes(study, large)
    if arguments.peers:
        report_logdets(study)
    raise SystemExit(not met)


if __name__ == "__main__":
    main()

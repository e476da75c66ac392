"""One epoch: from a cut to its estimates."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from itertools import count
from typing import Any

from streamspec._engine.actors import Shutdown
from streamspec._engine.ensemble import Ensemble, Outcome, failure
from streamspec._engine.passes import run_pass
from streamspec._engine.records import answer_fields
from streamspec._engine.setting import Setting
from streamspec._errors import StreamspecError
from streamspec._estimate import Estimate
from streamspec._options import Options
from streamspec._planner import plan
from streamspec._plugins import operators
from streamspec._spool.cut import Cut
from streamspec._spool.replay import Replay
from streamspec._spool.spool import Spool
from streamspec._views.census import take_census
from streamspec._views.scans import ReplayScan, SpoolScan
from streamspec._views.view import View
from streamspec.contracts import Batch, Fold, Matrix, Task

Progress = Callable[[str], None]
"""Is told, often and from an actor's thread, what the job is doing."""


class Epochs:
    def __init__(
        self,
        store: Spool | Replay,
        setting: Setting,
        options: Options,
        shutdown: Shutdown,
        progress: Progress,
    ) -> None:
        self._store, self._setting, self._options = store, setting, options
        self._shutdown, self._progress = shutdown, progress
        self._threads = options.thread_count
        self._pool = ThreadPoolExecutor(self._threads, "streamspec-scan")
        self._ensemble = Ensemble()
        self._number = -1
        self._previous: list[Estimate] = []

    def estimate(self, cut: Cut) -> list[Estimate]:
        self._number += 1
        self._shutdown.check()
        started, previous = time.perf_counter(), self._previous
        place: dict[str, Any] = {
            "epoch": self._number,
            "updates": cut.updates,
            "rejected": cut.rejected,
            "window_end": cut.until,
            "cut": {str(number): asdict(span) for number, span in cut.spans.items()},
        }
        if previous and all(e.updates == cut.updates and e.status != "failed" for e in previous):
            return [replace(e, **place, passes=0, seconds=0.0) for e in previous]

        try:
            matrix, outcomes = self._solve(cut)
        except StreamspecError:
            raise
        except Exception as error:
            matrix = None
            outcomes = {self._options.method: Outcome(failure(self._setting.stats, error))}
        by_stat = {
            stat: Estimate(
                job=self._setting.job,
                stat=stat.text,
                matrix=self._setting.view,
                method=method,
                seed=int(self._options.seed),
                confidence=float(self._options.confidence),
                rows=matrix.rows if matrix else None,
                cols=matrix.cols if matrix else None,
                nnz=matrix.nnz if matrix else None,
                passes=outcome.passes,
                state_bytes=outcome.state_bytes,
                seconds=time.perf_counter() - started,
                **answer_fields(answer, self._setting.view),
                **place,
            )
            for method, outcome in outcomes.items()
            for stat, answer in outcome.answers.items()
        }
        self._previous = [by_stat[stat] for stat in self._setting.stats]
        return self._previous

    def close(self) -> None:
        self._ensemble.stop()
        self._pool.shutdown()

    def _solve(self, cut: Cut) -> tuple[Matrix, dict[str, Outcome]]:
        store, options, budget = self._store, self._options, self._options.budget
        self._report(f"compacting {cut.updates:,} updates")
        store.pin(cut)
        view = self._view()
        scan: SpoolScan | ReplayScan
        if isinstance(store, Replay):
            scan = ReplayScan(store, view, budget.sorting)
        else:
            scan = SpoolScan(store, view, budget.sorting, self._threads, self._pool)

        task = Task(
            stats=self._setting.stats,
            matrix=view.matrix,
            seed=int(options.seed),
            tolerance=float(options.tolerance),
            confidence=float(options.confidence),
            memory=budget.state - view.nbytes,
            max_passes=int(options.max_passes),
            threads=self._threads,
        )
        numbers = count(1)

        def share_scan(subscribed: Mapping[str, Sequence[Fold]]) -> dict[str, Exception]:
            self._report(f"{' and '.join(subscribed)}, pass {next(numbers)}")
            return run_pass(scan, subscribed, self._pool, self._threads, self._shutdown)

        outcomes = self._ensemble.solve(plan(task, options.method, view.nbytes), share_scan)
        for method, outcome in outcomes.items():
            outcome.state_bytes += view.nbytes if operators()[method].indexed else 0
        return view.matrix, outcomes

    def _view(self) -> View:
        setting, store = self._setting, self._store
        undirected, memory = setting.rule.undirected, self._options.budget.state
        census = take_census(self._counted(store.entries()), memory, undirected=undirected)
        cancellation = store.cancellation if isinstance(store, Replay) else 1.0
        return View(setting.view, census, setting.declared, cancellation, undirected=undirected)

    def _counted(self, entries: Iterator[Batch]) -> Iterator[Batch]:
        total = 0
        for batch in entries:
            self._report(f"finding the nodes of {(total := total + len(batch)):,} entries")
            yield batch

    def _report(self, activity: str) -> None:
        self._shutdown.check()
        self._progress(f"epoch {self._number}: {activity}")

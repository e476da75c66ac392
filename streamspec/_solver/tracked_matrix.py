"""One matrix from its updates to its estimates. It knows no source, clock or sink."""

import logging
import time
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

from numpy.typing import NDArray

from streamspec._errors import InputError, StreamspecError
from streamspec._estimate import Estimate, with_fields
from streamspec._log.events import Arrival, Epoch
from streamspec._matrix.spec import MatrixSpec
from streamspec._options import Options, Written, default_stats
from streamspec._solver.attempts import solve_in_attempts
from streamspec._solver.driver import Driver, InlineHost, MakeHost, Outcome, failure
from streamspec._solver.kept_folds import KeptFolds
from streamspec._solver.planner import Explain, plan_again, plan_epoch
from streamspec._solver.records import Spell, answer_fields, epoch_fields, node_fields, size_fields
from streamspec._solver.statistics import (
    MethodChoice,
    Request,
    as_needed,
    choose_methods,
    definition_of,
    parse_request,
    parse_stat,
)
from streamspec._spool.scratch import Files
from streamspec._store.storage import LocalStorage
from streamspec._store.store import Admitted, MakeScan, Report, Store, no_report
from streamspec.contracts import Batch, Derivation, DerivedStatistic, Fold, Layout, Matrix, Stat

log = logging.getLogger("streamspec")
_BYTES_A_HELD_UPDATE = 128


class TrackedMatrix:
    """All calls block. `make_host` decides on which thread each operator runs."""

    def __init__(
        self,
        store: Store,
        spec: MatrixSpec,
        options: Options,
        job: str,
        *,
        make_host: MakeHost = InlineHost,
        report: Report = no_report,
        explain: Explain | None = None,
        spell: Spell = lambda ids: list(map(str, ids)),
    ) -> None:
        self._store, self.spec, self._options, self._job = store, spec, options, job
        self._make_host, self._report, self._explain = make_host, report, explain
        self.spell = spell
        self._methods = choose_methods(options.method)
        self._request = parse_request(options.stats or default_stats(spec.view), self._methods)
        self.derived = {text: _new_derived(text) for text in self._request.derived}
        """The derived statistics by text. An instance lasts, since it may have a history."""
        self._storage: dict[str, LocalStorage] = {}
        self.history_files: Files | None = None
        """Where the derived statistics keep their arrays, if not beside those of the store."""
        self._driver, self._kept = Driver(self._methods.operators, make_host), KeptFolds(spec)
        self._previous: dict[Stat, Estimate] = {}
        self._held: list[tuple[Layout, Batch]] | None = None
        """The first updates, until they show what size the folds of a one-pass method need."""
        self._held_updates = 0
        self._released = False
        """Whether the store has let go of the cut that was last pinned."""
        named = self._methods.named
        if store.passes_read_the_source and named and not named.indexed:
            self._held = [] if store.continuity().layouts else None
        if self._held is None:
            store.require_passes()

    def add(self, arrival: Arrival) -> None:
        self._admit(self._store.add(arrival))
        if self._held_updates * _BYTES_A_HELD_UPDATE > self._options.budget.sorting:
            self._start_kept_folds()

    def expire(self, pane: int) -> None:
        self._store.expire(pane)

    def staged_updates(self, start: int | None, end: int | None) -> int:
        return self._store.staged_updates(start, end)

    def faded_by(self, epoch: Epoch) -> bool:
        return self._store.faded_by(epoch)

    def pin(self, epoch: Epoch) -> None:
        self._admit(self._store.pin(epoch))

    def estimate(
        self, epoch: Epoch, pool: Executor, stats: Written | Iterable[Written] | None = None
    ) -> list[Estimate]:
        """A record for each statistic of the epoch's cut. `stats` replaces those of the options."""
        self._report("")
        request = parse_request(stats, self._methods) if stats else self._request
        before = self._previous
        reusable = tuple(before) == request.estimated and not _any_failed(before.values())
        if epoch.repeats and reusable and not self._options.half_life:
            again = epoch_fields(epoch) | {"passes": 0, "seconds": 0.0}
            estimated = {stat: with_fields(record, again) for stat, record in before.items()}
            if request.derived and self._released:  # They may read the cut.
                self.pin(epoch)
        else:
            self._previous = {}
            estimated = self._previous = self._estimate(epoch, request.estimated, pool)
        self._released = False
        if not estimated:
            return []
        records = {stat.text: record for stat, record in estimated.items()}
        derived = self._derive(request, records, epoch, pool)
        return [derived.get(stat.text) or estimated[stat] for stat in request.published]

    def live_ids(self) -> Iterator[NDArray[Any]]:
        """Blocks of the ids that a later record may name, with repeats."""
        yield from self._store.node_ids()
        for statistic in self.derived.values():
            yield from statistic.held_nodes()
        for storage in self._storage.values():
            yield from storage.node_ids()

    def snapshot(self) -> dict[str, Any]:
        histories = {text: each.snapshot() for text, each in self.derived.items()}
        arrays = {text: each.snapshot() for text, each in self._storage.items()}
        return {"spool": self._store.snapshot(), "derived": histories, "arrays": arrays}

    def restore(self, saved: Mapping[str, Any]) -> bool:
        """Whether the store is whole again. If not, it has to be given all arrivals once more."""
        self.restore_histories(saved.get("derived", saved))  # Format 1 has them at the top.
        for text in self.derived:
            if storage := self._storage_of(text):
                storage.restore(saved.get("arrays", {}).get(text, {}), text)
        return self._store.restore(saved["spool"])

    def release(self) -> None:
        """Free the buffers and caches, since another matrix needs the memory."""
        self._store.release()
        self._released = True
        for storage in self._storage.values():
            storage.release()
        self._kept = KeptFolds(self.spec)

    def take_histories(self) -> dict[str, Any]:
        """The snapshots of the derived statistics, which are blank until `restore_histories`."""
        histories = {text: each.snapshot() for text, each in self.derived.items()}
        histories = {text: saved for text, saved in histories.items() if saved is not None}
        self.derived |= {text: _new_derived(text) for text in histories}
        return histories

    def restore_histories(self, histories: Mapping[str, Any]) -> None:
        for text, statistic in self.derived.items():
            if histories.get(text) is not None:
                statistic.restore(histories[text])

    def forget_histories(self) -> None:
        self.derived = {text: _new_derived(text) for text in self.derived}
        self._storage.clear()

    def close(self) -> None:
        self._driver.close()
        self._storage.clear()
        del self._store  # Its files go now, even if a traceback still holds this object.

    def _admit(self, admitted: Admitted) -> None:
        for layout, batch in admitted:
            if self._held is None:
                self._kept.update(layout, batch)
            else:
                self._held.append((layout, batch))
                self._held_updates += len(batch) + 8  # A batch's headers take about 8 updates.

    def _start_kept_folds(self) -> None:
        """Plan for the updates so far, and keep the method's first folds if they are its last.

        If the first epoch asks for the same keys, they have seen it all, and nothing is read twice.
        """
        held, self._held, self._held_updates = self._held or [], None, 0
        scans, stats = self._store.scans().surveyed, self._request.estimated
        try:
            _, tasks = plan_epoch(scans, stats, self._methods, self.spec, self._options)
            ((name, task),) = tasks.items()
            operator = self._methods.operators[name]
            if not isinstance(cost := operator.cost(task), str) and cost.passes <= 1:
                request = next(operator().run(task), ())
                folds = request if isinstance(request, tuple) else (request,)
                self._kept.start_with(name, folds, self._store.continuity())
        except Exception as error:  # The epoch meets the same fault, and reports it.
            log.debug("No folds are kept from the start:", exc_info=error)
        if not self._kept:
            self._store.require_passes()
        self._admit(iter(held))

    def _estimate(
        self, epoch: Epoch, stats: tuple[Stat, ...], pool: Executor
    ) -> dict[Stat, Estimate]:
        started, sound = time.perf_counter(), False
        matrix: Matrix | None = None
        try:
            self._report(f"compacting {epoch.updates:,} updates")
            self.pin(epoch)
            matrix, outcomes = self._solve(stats, pool)
            sound = not any(_any_failed(each.answers.values()) for each in outcomes.values())
        except Exception as error:
            # A group that no method fits must not stop the others.
            alone = epoch.group is not None and isinstance(error, InputError)
            if isinstance(error, StreamspecError) and not alone:
                raise
            outcomes = {self._methods.text: Outcome(dict.fromkeys(stats, failure(error)))}
        finally:
            self._kept.end_epoch(sound=sound)
        shared = size_fields(matrix, self.spec.declared) | epoch_fields(epoch)
        records = {
            stat: Estimate(
                job=self._job,
                stat=stat.text,
                matrix=str(self.spec.view),
                method=self._methods.text if self._methods.named else method,
                seed=int(self._options.seed),
                confidence=float(self._options.confidence),
                passes=outcome.passes,
                state_bytes=outcome.state_bytes,
                seconds=time.perf_counter() - started,
                **answer_fields(answer, self.spec.view, matrix),
                **node_fields(answer, self.spell),
                **shared,
            )
            for method, outcome in outcomes.items()
            for stat, answer in outcome.answers.items()
        }
        return {stat: records[stat] for stat in stats if stat in records}

    def _solve(self, stats: tuple[Stat, ...], pool: Executor) -> tuple[Matrix, dict[str, Outcome]]:
        if self._held:
            self._start_kept_folds()
        covered = self._kept.cover_the_epoch
        self._kept.begin_epoch(self._store.continuity())
        scans = self._scans(stats, self._methods, pool, surveyed_first=covered and bool(self._kept))
        scan, tasks = plan_epoch(
            scans, stats, self._methods, self.spec, self._options, self._explain
        )
        numbers, check = count(1), partial(self._report, "")

        def run_pass(subscribed: Mapping[str, list[Fold]]) -> dict[str, Exception]:
            self._report(f"{' and '.join(subscribed)}, pass {next(numbers)}")
            unfed = self._kept.substitute(subscribed)
            return scan.scanner.run(unfed, pool, self._options.thread_count, check) if unfed else {}

        outcomes = solve_in_attempts(
            {} if self._explain else tasks,
            partial(self._driver.solve, run_pass=run_pass),
            partial(plan_again, scan, self._methods, self.spec, self._options),
        )
        for outcome in outcomes.values():
            outcome.state_bytes += scan.nbytes
        return scan.matrix, outcomes

    def _scans(
        self,
        stats: Iterable[Stat],
        methods: MethodChoice,
        pool: Executor,
        *,
        surveyed_first: bool = False,
    ) -> list[MakeScan]:
        """In the order of preference. A node table is built first, unless it would go unused."""
        offered = self._store.scans()
        named = any(each and each.names_nodes for each in map(definition_of, stats))
        indexed = partial((offered.by_node if named else None) or offered.indexed, pool)
        first = offered.surveyed if surveyed_first else ()
        if methods.named and not methods.named.indexed:
            return [*first, *offered.unindexed, indexed]
        return [*first, indexed, *offered.unindexed]

    def _derive(
        self, request: Request, records: Mapping[str, Estimate], epoch: Epoch, pool: Executor
    ) -> dict[str, Estimate]:
        derived = {}
        for text, fresh in request.derived.items():
            statistic = self.derived.setdefault(text, fresh)
            given = Derivation(
                estimates=records,
                options=self._options.by_keyword(),
                unfinished=epoch.unfinished,
                estimate_again=partial(self._estimate_again, records, pool),
                names=self.spell,
                entries=self._store.entries(epoch),
                storage=self._storage_of(text),
                period=self._options.schedule.period,
                window=self._options.schedule.window,
                lifetime=self._options.schedule.lifetime,
            )
            try:
                answer = statistic.derive(given)
            except StreamspecError:
                raise
            except Exception as error:
                answer = failure(error)
            fields = answer_fields(answer, self.spec.view) | node_fields(answer, self.spell)
            derived[text] = replace(records[statistic.needs[0]], stat=text, **fields)
        return derived

    def _storage_of(self, text: str) -> LocalStorage | None:
        if text not in self._storage and (files := self.history_files or self._store.files):
            self._storage[text] = LocalStorage(files, self._options.budget.total)
        return self._storage.get(text)

    def _estimate_again(
        self, records: Mapping[str, Estimate], pool: Executor, text: str, **changed: Any
    ) -> Estimate | None:
        """From the pinned cut, by operators of their own, and without touching the kept folds."""
        self._report(f"estimating {text} with other options too")
        try:
            options = replace(self._options, **changed)
            methods = choose_methods(options.method)
            stats = as_needed(parse_request(text, methods).estimated, self.derived)
            scan, tasks = plan_epoch(
                self._scans(stats, methods, pool), stats, methods, self.spec, options
            )
            threads, check = options.thread_count, partial(self._report, "")
            with closing(Driver(methods.operators, self._make_host)) as driver:
                run_pass = partial(scan.scanner.run, pool=pool, threads=threads, check=check)
                replan = partial(plan_again, scan, methods, self.spec, options)
                found = solve_in_attempts(tasks, partial(driver.solve, run_pass=run_pass), replan)
                ((method, outcome),) = (each for each in found.items() if each[1].answers)
        except Exception as error:
            if isinstance(error, StreamspecError) and not isinstance(error, InputError):
                raise  # The log or the disk is at fault.
            log.debug("No second estimate:", exc_info=error)
            return None
        fields = answer_fields(outcome.answers[stats[0]], self.spec.view)
        return replace(records[text], method=methods.text if methods.named else method, **fields)


def _new_derived(text: str) -> DerivedStatistic:
    definition = definition_of(parse_stat(text))
    assert isinstance(definition, DerivedStatistic)
    return definition


def _any_failed(results: Iterable[Any]) -> bool:
    return any(each.status == "failed" for each in results)

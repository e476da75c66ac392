"""Passes of ordinary folds: each worker feeds a twin of each, and the twins are merged here."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial

from streamspec._cluster.pickled_folds import PickledFolds
from streamspec._cluster.prepared import Prepared, Run
from streamspec._cluster.worker import scans
from streamspec._store.passes import Subscribed
from streamspec._store.store import Scanner
from streamspec.contracts import Fold


class ClusterScanner(Scanner):
    def __init__(self, prepared: Prepared, setup: Callable[[], object] | None = None) -> None:
        """`setup` runs only before the first pass, since no fold may need this scan."""
        self._prepared, self._setup = prepared, setup

    def run(
        self, subscribed: Subscribed, pool: Executor, threads: int, check: Callable[[], None]
    ) -> dict[str, Exception]:
        if not (subscribed := {name: folds for name, folds in subscribed.items() if folds}):
            return {}  # The operators have worked on the shards themselves.
        if self._setup:
            self._setup()
            self._setup = None
        sent: dict[str, PickledFolds] = {}
        errors: dict[str, Exception] = {}
        for name, folds in subscribed.items():
            try:
                sent[name] = PickledFolds.of([fold.spawn() for fold in folds])
            except Exception as error:
                errors[name] = error
        # The operators' own folds change only once the pass is complete, so it can be repeated.
        for name, found in self._prepared.attempt(partial(_whole_pass, sent)).items():
            if isinstance(outcome := _merged(list(subscribed[name]), found), Exception):
                errors[name] = outcome
        return errors


def _whole_pass(sent: dict[str, PickledFolds], run: Run) -> dict[str, list[Fold] | Exception]:
    totals: dict[str, list[Fold] | Exception] = {}
    for results in run(partial(scans.run_pass, sent=sent), bulky=True):
        for name, result in results.items():
            folds = result.unpickle(sent[name])
            totals[name] = _merged(totals[name], folds) if name in totals else folds
    return totals


def _merged(
    folds: list[Fold] | Exception, others: list[Fold] | Exception
) -> list[Fold] | Exception:
    if isinstance(folds, Exception):
        return folds
    if isinstance(others, Exception):
        return others
    try:
        for fold, other in zip(folds, others, strict=True):
            fold.merge(other)
    except Exception as error:
        return error
    return folds

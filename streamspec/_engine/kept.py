"""Folds with a key, kept between epochs and fed only the new updates."""

from collections.abc import Hashable, Mapping

from streamspec.contracts import Batch, Fold, Layout


class KeptFolds:
    def __init__(self) -> None:
        self._ready: dict[tuple[str, Hashable], Fold] = {}
        self._next: dict[tuple[str, Hashable], Fold] = {}
        self.sufficed = False
        """Whether all folds of the last epoch are kept."""

    def update(self, batch: Batch) -> None:
        for key, fold in list(self._ready.items()):
            try:
                fold.update(batch)
            except Exception:  # It is built again in a pass, where its error is reported.
                del self._ready[key]

    def begin_epoch(self, *, current: bool) -> None:
        """`current` says whether `update` has seen everything since the last epoch."""
        self._ready = self._ready if current else {}
        self._next, self.sufficed = {}, current

    def substitute(self, subscribed: Mapping[str, list[Fold]]) -> dict[str, list[Fold]]:
        """Put kept folds in place of their empty twins. Returns those that still need the pass."""
        needy: dict[str, list[Fold]] = {}
        for name, folds in subscribed.items():
            for place, fold in enumerate(folds):
                if (name, fold.key) in self._ready:
                    folds[place] = self._ready[name, fold.key]
                else:
                    needy.setdefault(name, []).append(fold)
                if fold.key is not None and fold.layout is Layout.UPDATES:
                    self._next[name, fold.key] = folds[place]
                else:
                    self.sufficed = False
        # What was not asked for again must go before its successor fills up.
        self._ready = {key: fold for key, fold in self._ready.items() if key in self._next}
        return needy

    def end_epoch(self, *, sound: bool) -> None:
        """After a failure, a fold may have seen only part of its pass."""
        self._ready, self._next = self._next if sound else {}, {}
        self.sufficed = self.sufficed and bool(self._ready)

    def __bool__(self) -> bool:
        return bool(self._ready)

"""`change`: this epoch's move of the spectrum, as a multiple of what recent epochs explain."""

import math
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any, ClassVar

from streamspec._change.history import LEAST_MOVES, REMEMBERED, score
from streamspec._change.profile import Axis, Move, Profile
from streamspec._change.sensitivity import check_sensitivity
from streamspec._errors import InputError
from streamspec._estimate import Estimate

_VERSION = 1
_UNSHARED = 0.1  # Of the noise, between epochs with the same probes. The history holds the rest.
_OF_THE_EPOCH = {
    *("v", "job", "epoch", "matrix", "method", "seed", "confidence", "rows", "cols", "nnz"),
    *("updates", "rejected", "late", "lag", "window_start", "window_end", "cut"),
    *("passes", "state_bytes", "seconds"),
}


class Change:
    needs: ClassVar[tuple[str, ...]] = ("density",)

    def __init__(self, sensitivity: float, saved: Any = None) -> None:
        check_sensitivity(sensitivity)
        self._sensitivity = float(sensitivity)
        self._before: Profile | None = None
        self._moves: list[Move] = []
        self._still = 0
        if saved is not None:
            self._restore(saved)

    def observe(self, estimates: Mapping[str, Estimate], *, unfinished: bool = False) -> Estimate:
        density = estimates["density"]
        shared = {
            f.name: getattr(density, f.name) for f in fields(density) if f.name in _OF_THE_EPOCH
        }
        shared |= {"stat": "change", "alert": False}
        if unfinished and self._is_thin(density):
            shared |= {"status": "undefined", "reason": "the input ended within this window"}
            return Estimate(**shared)
        return Estimate(**shared | self._verdict(density))

    def snapshot(self) -> Any:
        return {
            "v": _VERSION,
            "before": self._before and asdict(self._before),
            "moves": [vars(move).copy() for move in self._moves],
            "still": self._still,
        }

    def _restore(self, saved: Any) -> None:
        try:
            if saved["v"] != _VERSION:
                raise ValueError
            if before := saved["before"]:
                self._before = Profile(**before | {"axis": Axis(**before["axis"])})
            self._moves, self._still = [Move(**move) for move in saved["moves"]], saved["still"]
        except (KeyError, TypeError, ValueError):
            raise InputError(
                "The saved history of `change` is damaged or from another version of streamspec. "
                "Start again with an empty --state folder."
            ) from None

    def _is_thin(self, density: Estimate) -> bool:
        """Whether it has fewer updates than the epoch before, beyond three Poisson deviations."""
        before = self._before.updates if self._before else 0
        return density.updates < before - 3 * math.sqrt(before)

    def _verdict(self, density: Estimate) -> dict[str, Any]:
        if density.status == "failed":
            return {"status": "failed", "reason": f"the density failed: {density.reason}"}
        if not density.points and (self._before is None or (density.rows and density.cols)):
            return {"status": "undefined", "reason": f"there is no density: {density.reason}"}
        value = self._score(density)
        if value is None:
            return {"status": "undefined", "reason": "it is still learning the usual movement"}
        verdict = {"status": "ok", "value": value, "low": value, "high": value, "alert": value > 1}
        if density.status == "unconverged":
            verdict |= {"status": "unconverged", "reason": "the density is unconverged"}
        return verdict

    def _score(self, density: Estimate) -> float | None:
        before, self._before = self._before, Profile.of(density)
        if before is None:
            return None
        move = before.move_to(density)
        if not (any(move.under) or any(move.below) or move.growth):
            self._still = min(self._still + 1, LEAST_MOVES)
            return 0.0  # Remembered, idle epochs would make any later move look large.

        value = None
        if max(len(self._moves), self._still) >= LEAST_MOVES:
            noise = math.hypot(before.noise, self._before.noise)
            noise *= _UNSHARED if before.probes == self._before.probes else 1
            value = score(move, self._moves, noise, before.count, self._sensitivity)
        self._moves = [*self._moves, replace(move, alert=(value or 0) > 1)][-REMEMBERED:]
        return value

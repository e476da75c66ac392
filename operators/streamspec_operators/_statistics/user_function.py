"""The trace of a function that a user wrote, which may raise or take only single numbers."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamspec.contracts import Answer
from streamspec_operators._spectrum import Floats
from streamspec_operators._statistics.definitions import EigenvalueSum


class FunctionError(Exception):
    """A user's function raised. That fails its own statistic and no other."""


@dataclass(frozen=True)
class UserFunction(EigenvalueSum):
    """Σ f(λ) for a function given in Python, or for another package's `SpectralSum`."""

    function: Callable[[Any], Any]

    def f(self, x: Floats) -> Floats:
        """The function may be written for arrays or for single numbers. NaN outside its domain."""
        with np.errstate(all="ignore"):
            if (values := self._of_array(flat := x.ravel())) is None:
                return np.array([self._of_number(each) for each in flat.tolist()]).reshape(x.shape)
            few = slice(None, None, -max(len(flat) // 8, 2))
            slack = 1e-9 * np.abs(values).max(initial=0, where=np.isfinite(values))
            again = self._of_array(flat[few])
            if again is not None and not np.allclose(again, values[few], 0, slack, equal_nan=True):
                raise FunctionError(
                    "the function must map each number by itself, as numpy.cos does"
                )
        return values.reshape(x.shape)

    def of_zero_matrix(self, size: int) -> Answer:
        try:
            finite = not size or np.isfinite(self.f(np.zeros(1))).all()
            return super().of_zero_matrix(size) if finite else self.not_finite_at(0.0)
        except FunctionError as error:
            return Answer(status="failed", reason=str(error))

    @staticmethod
    def not_finite_at(point: float) -> Answer:
        reason = f"the function is not finite at {point:.6g}, within the range of the spectrum"
        return Answer(status="undefined", reason=reason)

    def _of_array(self, x: Floats) -> Floats | None:
        with suppress(Exception):
            values = np.asarray(self.function(x.copy()))
            if values.shape == x.shape and values.dtype.kind in "biuf":
                return values.astype(float)
        return None

    def _of_number(self, x: float) -> float:
        try:
            return float(self.function(x))
        except (ArithmeticError, ValueError):
            return np.nan
        except Exception as error:
            raise FunctionError(f"the function raised {error!r}") from error

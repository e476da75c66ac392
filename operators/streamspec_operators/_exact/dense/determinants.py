"""Log-dets and inverse traces: by the eigenvalues, or where rounding blurs those, by a factor."""

import math
from collections.abc import Callable

import numpy as np

from streamspec.contracts import Answer
from streamspec_operators._exact.dense.spectrum import DenseSpectrum, positive_diagonal
from streamspec_operators._factorizations import (
    CholeskyResults,
    by_cholesky,
    kirchhoff_pseudo_logdet,
    unit_diagonal,
    unscaled_pseudo_logdet,
)
from streamspec_operators._known_spectrum import KnownSpectrum
from streamspec_operators._spectrum import (
    EPSILON,
    GAP,
    HIDDEN_BY_SCALE,
    LEAST_NORMAL,
    LEAST_SUBNORMAL,
    NEGLIGIBLE,
    NO_GAP,
    NOT_POSITIVE_DEFINITE,
    ROUNDING_TOO_LARGE,
    SINGULAR,
    UNDERFLOW,
    Floats,
    has_tiny_rows,
    lacks_scales,
    masses_of,
)
from streamspec_operators._statistics import definitions


def logdet(dense: DenseSpectrum, definition: definitions.Logdet) -> Answer:
    answer = _logdet_by_eigenvalues(dense, definition.shift)
    return _or_by_cholesky(dense, answer, definition.shift, _logdet_by_cholesky)


def trace_inverse(dense: DenseSpectrum, definition: definitions.TraceInverse) -> Answer:
    answer = dense.of_values(KnownSpectrum.trace_inverse, definition)
    return _or_by_cholesky(dense, answer, definition.shift, _trace_inverse_by_cholesky)


def pseudo_logdet(dense: DenseSpectrum, definition: definitions.PseudoLogdet) -> Answer:
    """Rounding may get the nullity wrong. A graph's components give it; else a gap must."""
    answer, values = dense.of_values(KnownSpectrum.pseudo_logdet, definition), dense.values
    rounding = dense.rounding_of(values) + dense.skew
    zeros = int(np.count_nonzero(values <= rounding))
    if dense.matrix.view.laplacian:
        if zeros and zeros > dense.signs.nullity:
            answer = Answer(answer.value, status="unconverged", reason=ROUNDING_TOO_LARGE)
        return answer if answer.status == "ok" else _by_kirchhoff(dense) or answer
    if zeros and has_tiny_rows(dense.entries.diagonal(), rounding):
        answer = Answer(answer.value, status="unconverged", reason=ROUNDING_TOO_LARGE)
    elif zeros and (rescaled := _with_fewer_zeros(dense, zeros)):
        answer = rescaled
    elif zeros and not _has_gap(values, rounding, max(rounding / 4, dense.skew)):
        answer = Answer(answer.value, status="unconverged", reason=NO_GAP)
    return _or_by_cholesky(dense, answer, 0.0, _logdet_by_cholesky)


def _logdet_by_eigenvalues(dense: DenseSpectrum, shift: float) -> Answer:
    values = dense.values + shift
    offset = dense.zeros * math.log(shift) if dense.zeros else 0.0
    rounding = dense.rounding + EPSILON * abs(shift) + dense.skew
    diagonal = dense.entries.diagonal() + shift
    floor = math.nextafter(dense.matrix.bounds[0] + shift - dense.skew, -math.inf)
    if values.min(initial=np.inf) < 1e6 * rounding and diagonal.min() > 0:
        # log det A = Σ log dᵢ + log det D^-½ A D^-½, which may be far better conditioned.
        values = np.linalg.eigvalsh(unit_diagonal(dense.entries, diagonal)).astype(float)
        offset, floor = offset + np.log(diagonal).sum(), floor / diagonal.max()
        # A shift that cancels against the diagonal leaves its rounding error behind.
        rounding = dense.rounding_of(values) * max(1, abs(shift) / diagonal.min()) + _skew_at(
            dense, shift
        )
    if values.min(initial=np.inf) <= rounding and floor <= 0:
        return SINGULAR if values.min() >= -rounding else NOT_POSITIVE_DEFINITE
    logs = [np.log(np.maximum(values + moved, floor)) for moved in (0, -rounding, rounding)]
    value, low, high = (offset + terms.sum() for terms in logs)
    size = abs(offset) + np.abs(logs[0]).sum()
    slack = 8 * EPSILON * size
    answer = Answer(value, low - slack, high + slack)
    return dense.judged(answer, (high - low) / 2, max(size, NEGLIGIBLE * len(values)))


def _with_fewer_zeros(dense: DenseSpectrum, zeros: int) -> Answer | None:
    """The pseudo-log-det, if the unit-diagonal matrix shows that not all `zeros` are 0.

    It has the same nullity, and there no large row hides an eigenvalue of the small ones.
    """
    diagonal = positive_diagonal(dense.entries)
    if diagonal.max() <= 0 or diagonal.max() < 4 * diagonal.min():
        return None
    scaled = unit_diagonal(dense.entries, diagonal)
    np.fill_diagonal(scaled, dense.entries.diagonal() > 0)
    values = np.linalg.eigvalsh(scaled).astype(float)
    skew = 3 * dense.scaled_skew  # On the scale of `Matrix.asymmetry`.
    # A negative eigenvalue shows the noise of small entries that came from a cancellation.
    rounding = max(dense.rounding_of(values) + skew, -16 * values[0])
    positive = values[values > rounding]
    if not len(positive) or (nullity := len(values) - len(positive)) >= zeros:
        return None
    if nullity and _has_gap(values, rounding, max(rounding / 4, skew)):
        value, error = unscaled_pseudo_logdet(scaled, diagonal, positive, rounding)
        if math.isfinite(error):
            answer = Answer(value, value - error, value + error)
            return dense.judged(answer, error, _sum_of_absolute_logs(dense, value))
    value = float(np.log(dense.values[zeros:]).sum())
    reason = NO_GAP if nullity else HIDDEN_BY_SCALE
    return Answer(value, status="unconverged", reason=reason)


def _by_kirchhoff(dense: DenseSpectrum) -> Answer | None:
    """For a graph without negative weights: pdet L = Π (size · trees) over its components."""
    matrix, weights = dense.matrix, np.triu(-dense.entries, 1)
    # Updates that cancel in the dense matrix may leave a trace, which would count as a link.
    if weights.min(initial=0) < 0 or lacks_scales(matrix) or not matrix.entries_once:
        return None
    masses, components = masses_of(matrix), dense.signs.nullity
    inexact = (weights > 0) & (weights < LEAST_NORMAL) & matrix.view.normalized
    if (value := kirchhoff_pseudo_logdet(weights, masses, components)) is None:
        return None
    error = 8 * EPSILON * len(masses) * (len(masses) + 1000 + matrix.drift)
    if inexact.any():  # The value is concave in the weights, so lowering them moves it most.
        weights = np.triu(-dense.entries, 1)
        weights[inexact] -= LEAST_SUBNORMAL
        if (least := kirchhoff_pseudo_logdet(weights, masses, components)) is None:
            return Answer(value, status="unconverged", reason=UNDERFLOW)
        error += abs(value - least)
    return dense.judged(
        Answer(value, value - error, value + error), error, _sum_of_absolute_logs(dense, value)
    )


def _or_by_cholesky(
    dense: DenseSpectrum,
    answer: Answer,
    shift: float,
    formula: Callable[[DenseSpectrum, CholeskyResults, float], tuple[float, float, float]],
) -> Answer:
    """Where the eigenvalues fell short, a factorisation may yet show a definite matrix.

    `formula` gives the value, its error, and the size to which the tolerance is relative.
    """
    diagonal = dense.entries.diagonal() + shift
    if answer.status == "ok" or diagonal.min() <= 0:
        return answer
    drift, skew = _drift_at(dense, shift), _skew_at(dense, shift)
    found = by_cholesky(dense.entries, diagonal, drift, skew)
    # A symmetric part that is definite is not called singular for its asymmetry alone.
    unbounded = found is None and skew > 0 and answer.value is None
    if unbounded:
        found = by_cholesky(dense.entries, diagonal, drift, 0.0)
    if found is None:
        return answer
    value, error, size = formula(dense, found, shift)
    if unbounded:
        return Answer(value, status="unconverged", reason=ROUNDING_TOO_LARGE)
    return dense.judged(Answer(value, value - error, value + error), error, size)


def _logdet_by_cholesky(
    dense: DenseSpectrum, found: CholeskyResults, shift: float
) -> tuple[float, float, float]:
    value, error = found.logdet
    size = _sum_of_absolute_logs(dense, value, shift)
    value += dense.zeros * math.log(shift) if dense.zeros and shift else 0
    return value, error + 8 * EPSILON * abs(value), size


def _trace_inverse_by_cholesky(
    dense: DenseSpectrum, found: CholeskyResults, shift: float
) -> tuple[float, float, float]:
    value, error = found.trace_inverse
    value += dense.zeros / shift if dense.zeros else 0
    return value, error + 8 * EPSILON * value, value


def _drift_at(dense: DenseSpectrum, shift: float) -> float:
    """A shift that cancels against the diagonal leaves its rounding error behind."""
    return dense.matrix.drift * max(1, abs(shift) / (dense.entries.diagonal() + shift).min())


def _skew_at(dense: DenseSpectrum, shift: float) -> float:
    """The asymmetry of the shifted matrix, once it is scaled to a unit diagonal."""
    own = dense.entries.diagonal()
    if own.min() <= 0:
        return float(dense.skew / (own + shift).min())
    return dense.scaled_skew * float((own / (own + shift)).max())


def _sum_of_absolute_logs(dense: DenseSpectrum, logdet: float, shift: float = 0.0) -> float:
    """A lower bound on Σ |log λ|, which is twice the sum over λ > 1 less the log-det."""
    values = dense.values + shift - dense.rounding
    gains = float(np.log(values[values > 1]).sum())
    return max(abs(logdet), 2 * gains - logdet, NEGLIGIBLE * len(values))


def _has_gap(values: Floats, rounding: float, noise: float) -> bool:
    """Whether the ascending values up to `rounding` look like rounded zeros, well below the rest.

    `rounding` is the worst that rounding can do, and `noise` the most that it does in practice.
    """
    zeros, rest = values[values <= rounding], values[values > rounding]
    # Rounding scatters many zeros to both sides.
    lifted = len(zeros) > 16 and zeros[0] > (0 if len(zeros) > len(rest) else noise / 8)
    if lifted or zeros[-1] > max(noise, -4 * zeros[0]):
        return False
    # A spectrum that falls steeply, as a smooth kernel's does, may go on falling at that pace.
    pace = min(rest[1] / rest[0], rest[2] / rest[1]) if len(rest) > 2 else 1.0
    return not len(rest) or bool(rest[0] > max(GAP * rounding, pace * noise))

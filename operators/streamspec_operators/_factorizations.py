"""Determinants and inverses of dense matrices whose small eigenvalues are lost in rounding."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from streamspec_operators._spectrum import EPSILON, Floats

_BLOCK = 64


@dataclass(frozen=True)
class CholeskyResults:
    """Of a matrix that was shown to be positive definite: values, each with its error bound."""

    logdet: tuple[float, float]
    trace_inverse: tuple[float, float]


def unit_diagonal(dense: Floats, diagonal: Floats) -> Floats:
    """D^-½ A D^-½, where A has `diagonal` in place of its own. It may be far better conditioned."""
    scaled: Floats = dense / np.sqrt(diagonal)
    scaled /= np.sqrt(diagonal)[:, None]
    np.fill_diagonal(scaled, 1)
    return scaled


def by_cholesky(
    dense: Floats, diagonal: Floats, drift: float, skew: float
) -> CholeskyResults | None:
    """Factors B = D^-½ A D^-½ as LLᵀ + E, and measures E. None unless B is surely definite.

    Each entry of B is uncertain by `drift` roundoffs, and all together by `skew`. With
    r = ‖E‖·‖B⁻¹‖ < 1, the first-order errors over 1 - r bound the true ones.
    """
    scaled, lapack = unit_diagonal(dense, diagonal), scipy.linalg.lapack
    factor, failed = lapack.dpotrf(scaled, lower=True)
    if failed:
        return None
    backward_error = (4 + drift) * EPSILON * float(np.linalg.norm(scaled)) + skew
    for at in range(0, len(scaled), _BLOCK):
        scaled[at : at + _BLOCK] -= factor[at : at + _BLOCK] @ factor.T
    # The residual counts twice, for its own rounding.
    backward_error += 2 * float(np.linalg.norm(scaled))
    del scaled
    logs = np.log(diagonal) + 2 * np.log(factor.diagonal())
    inverse, _ = lapack.dpotri(factor, lower=True, overwrite_c=True)  # Its lower triangle.
    own = inverse.diagonal().copy()
    if not backward_error * own.max() < 0.5:
        return None
    squares = np.einsum("ij,ij->i", inverse, inverse) + np.einsum("ij,ij->j", inverse, inverse)
    squares -= own**2
    if (ratio := backward_error * np.linalg.eigvalsh(inverse)[-1]) >= 0.5:
        return None
    backward_error /= 1 - ratio
    with np.errstate(over="ignore"):
        trace = float((own / diagonal).sum()), backward_error * float((squares / diagonal).sum())
    slack = 8 * EPSILON * np.abs(logs).sum()
    return CholeskyResults(
        (float(logs.sum()), backward_error * math.sqrt(squares.sum()) + slack), trace
    )


def unscaled_pseudo_logdet(
    scaled: Floats, diagonal: Floats, positive: Floats, rounding: float
) -> tuple[float, float]:
    """Of A = D^½ B D^½, with its error bound. B is `scaled`, which is overwritten.

    B has the ascending `positive` eigenvalues, each within `rounding`, and otherwise zeros. With N
    an orthonormal basis of its null space, pdet A = pdet B · det D · det NᵀD⁻¹N.
    """
    nullity = len(scaled) - len(positive)
    null = scipy.linalg.eigh(scaled.T, subset_by_index=(0, nullity - 1), overwrite_a=True)[1]
    null /= np.sqrt(diagonal)[:, None]
    lengths = scipy.linalg.svdvals(null, overwrite_a=True)
    angle = 2 * rounding / positive[0]  # How far N may have turned (Davis and Kahan 1970).
    length_error = angle / math.sqrt(diagonal.min())
    if lengths[-1] <= length_error:
        return math.nan, math.inf
    logs = np.r_[np.log(positive), np.log(diagonal), 2 * np.log(lengths)]
    error = -np.log1p(-rounding / positive).sum() - 2 * np.log1p(-length_error / lengths).sum()
    return float(logs.sum()), float(error + 8 * EPSILON * np.abs(logs).sum())


def kirchhoff_pseudo_logdet(entries: Floats, masses: Floats, components: int) -> float | None:
    """pdet m^-½ L m^-½ = Π trees · Σ m / Π m over the components, given the negated upper triangle.

    It overwrites `entries`. None if they give another number of `components`, or if a pivot
    underflows.
    """
    graph = scipy.sparse.csr_array(entries)
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    del graph
    # The weights are recovered times 4^exponent, so that subnormal ones keep their digits.
    exponent = max(400 - math.frexp(max(masses.max(), entries.max()))[1] // 2, 0)
    roots = np.ldexp(np.sqrt(masses), exponent)
    entries *= np.outer(roots, roots)
    pivots = laplacian_log_pivots(entries) - exponent * math.log(4)
    if np.count_nonzero(np.isinf(pivots)) != components:
        return None
    logs = np.r_[pivots[~np.isinf(pivots)], np.log(np.bincount(labels, masses))]
    return float(logs.sum() - np.log(masses).sum())


def laplacian_log_pivots(weights: Floats) -> Floats:
    """Gaussian elimination on the Laplacian of non-negative `weights`, which it overwrites.

    A pivot is the sum of the weights left in its row (Grassmann, Taksar and Heyman 1985). Nothing
    is subtracted, so the weakest link keeps its digits. The last pivot of each component is 0, and
    the product of its others is the weight of its spanning trees. Only the upper triangle is read.
    """
    exponent = 900 - math.frexp(weights.max(initial=0))[1]  # This keeps clear of underflow.
    np.ldexp(weights, exponent, out=weights)
    pivots = np.zeros(len(weights))
    for start in range(0, len(weights), _BLOCK):
        end = min(start + _BLOCK, len(weights))
        for node in range(start, end):
            row = weights[node, node + 1 :]
            pivots[node] = row.sum()
            row /= math.sqrt(pivots[node]) or 1
            weights[node + 1 : end, node + 1 :] += np.outer(row[: end - node - 1], row)
        panel = weights[start:end, end:]
        weights[end:, end:] += panel.T @ panel
    with np.errstate(divide="ignore"):
        return np.log(pivots) - exponent * math.log(2)

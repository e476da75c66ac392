"""Kernels on stacks of Jacobi matrices, one for each probe."""

import math

import numpy as np

from streamspec.contracts import kernel
from streamspec_operators._spectrum import Floats

_EPSILON = float(np.finfo(float).eps)
_MOST_SWEEPS = 100


@kernel
def diagonalize(diagonal: Floats, beside: Floats, first_row: Floats) -> None:
    """Implicit QL with Wilkinson's shift, in place, rotating only one row of the eigenvectors.

    Golub and Welsch (1969) need no more. LAPACK would form all rows, in memory quadratic in the
    steps. `beside[:, i]` couples i and i + 1, and its last column is workspace.
    """
    size = diagonal.shape[1]
    for probe in range(len(diagonal)):
        d, e, z = diagonal[probe], beside[probe], first_row[probe]
        norm = 0.0
        for i in range(size):
            norm = max(norm, abs(d[i]) + (abs(e[i]) if i + 1 < size else 0))
        for top in range(size - 1):
            for sweep in range(_MOST_SWEEPS + 1):
                bottom = top
                while bottom < size - 1 and abs(e[bottom]) > _EPSILON * norm:
                    bottom += 1
                if bottom == top:
                    break
                if sweep == _MOST_SWEEPS:
                    raise ArithmeticError("the QL iteration did not converge")
                _chase(d, e, z, top, bottom)


@kernel
def _chase(d: Floats, e: Floats, z: Floats, top: int, bottom: int) -> None:
    """One QL sweep over an unreduced block: plane rotations chase the bulge upwards."""
    half_gap = (d[top + 1] - d[top]) / (2 * e[top])
    shift = d[top] - e[top] / (half_gap + math.copysign(math.hypot(half_gap, 1), half_gap))
    pivot, sine, cosine, carried = d[bottom] - shift, 1.0, 1.0, 0.0
    for i in range(bottom - 1, top - 1, -1):
        bulge, coupling = sine * e[i], cosine * e[i]
        e[i + 1] = length = math.sqrt(bulge * bulge + pivot * pivot)
        if length == 0:  # The block has split by underflow.
            d[i + 1] -= carried
            e[bottom] = 0
            return
        sine, cosine = bulge / length, pivot / length
        below = d[i + 1] - carried
        twist = (d[i] - below) * sine + 2 * cosine * coupling
        carried = sine * twist
        d[i + 1] = below + carried
        pivot = cosine * twist - coupling
        z[i], z[i + 1] = cosine * z[i] - sine * z[i + 1], sine * z[i] + cosine * z[i + 1]
    d[top] -= carried
    e[top], e[bottom] = pivot, 0


@kernel
def factor_below(alpha: Floats, beta: Floats, x: float, pivots: Floats, masses: Floats) -> None:
    """Factor T - x = LDLᵀ, for an x that should lie below the spectrum of T.

    Gives each probe's last pivot, and the Christoffel number 1 / Σ pⱼ(x)², which bounds its mass
    at or below x. Where x is not below the spectrum, they are 0 and 1.
    """
    for probe in range(len(alpha)):
        taken, square, total, pivot = 0.0, 1.0, 1.0, 1.0
        for j in range(alpha.shape[1]):
            pivot = alpha[probe, j] - x - taken
            if pivot <= 0:
                pivot, total = 0.0, 1.0
                break
            taken = beta[probe, j] ** 2 / pivot
            square = min(square * pivot / taken, 1e200) if taken > 0 else 1e200
            total += square
        pivots[probe], masses[probe] = pivot, 1 / total


@kernel
def christoffel(alpha: Floats, beta: Floats, points: Floats) -> Floats:
    """1 / Σ pⱼ(x)² for each probe and point, with pⱼ the probe's orthonormal polynomials."""
    masses = np.zeros((len(alpha), len(points)))
    for probe in range(len(alpha)):
        if beta[probe, -1] == 0:
            continue
        behind, current, total = np.zeros(len(points)), np.ones(len(points)), np.ones(len(points))
        for j in range(alpha.shape[1]):
            centre, inverse = alpha[probe, j], 1 / beta[probe, j]
            coupling = beta[probe, j - 1] if j else 0.0
            for i in range(len(points)):
                value = ((points[i] - centre) * current[i] - coupling * behind[i]) * inverse
                behind[i], current[i] = current[i], min(max(value, -1e100), 1e100)
                total[i] += current[i] * current[i]
        for i in range(len(points)):
            masses[probe, i] = 1 / total[i]
    return masses

"""Stochastic Lanczos quadrature: tr f(A) = n · E[zᵀ f(A) z] for a random unit vector z.

recurrence   blocks of probes → Jacobi matrices, one pass a step
measure      a Jacobi matrix → quadrature rules that bracket zᵀ f(A) z
statistics   rules → one row of numbers for each probe, and their average → an answer
operator     how many steps and how many probes
"""

from streamspec_operators._lanczos.operator import Lanczos

__all__ = ["Lanczos"]

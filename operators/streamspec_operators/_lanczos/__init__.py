"""Stochastic Lanczos quadrature: tr f(A) = n · E[zᵀ f(A) z] for a random unit vector z.

problems     a statistic → the operand to multiply by: the view, or a better conditioned matrix
recurrence   blocks of probes → Jacobi matrices, one pass a step
measure      a Jacobi matrix → quadrature rules that bracket zᵀ f(A) z
statistic    rules → one row of numbers for each probe, and their average → an answer
tally        rows → their average, with control variates
rounds       how many steps and how many probes, and when to deflate
"""

from streamspec_operators._lanczos.operator import Lanczos

__all__ = ["Lanczos"]

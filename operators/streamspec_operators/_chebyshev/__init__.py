"""Spectral densities from the Chebyshev moments τₖ = tr Tₖ(A) / n (Krishnan 2022, chapter 4).

operator     exact products → Jacobi matrices, in rounds of probes
sampled      the method `sampled-matvec`: how many rows to read, and for how many steps
chains       sampled products → moments
matching     moments → the distribution that fits them best
density      Jacobi matrices → moments; a distribution → an answer, with its Wasserstein bound

The damped series, which is the kernel polynomial method, is in `_damped_series`.
"""

from streamspec_operators._chebyshev.operator import KernelPolynomial, MomentMatching
from streamspec_operators._chebyshev.sampled import SampledMatvec

__all__ = ["KernelPolynomial", "MomentMatching", "SampledMatvec"]

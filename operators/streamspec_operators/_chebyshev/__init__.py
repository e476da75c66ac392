"""Spectral densities from the Chebyshev moments τₖ = tr Tₖ(A) / n (Krishnan 2022, chapter 4).

moments      exact products → moments, on an interval that is found along the way
chains       sampled products → moments
series       moments → the damped series, which is the kernel polynomial method
matching     moments → the distribution that fits them best
density      either distribution → an answer, with a bound on its Wasserstein error
"""

from streamspec_operators._chebyshev.operator import KernelPolynomial, MomentMatching
from streamspec_operators._chebyshev.sampled import SampledMatvec

__all__ = ["KernelPolynomial", "MomentMatching", "SampledMatvec"]

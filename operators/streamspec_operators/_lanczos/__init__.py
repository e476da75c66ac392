"""Stochastic Lanczos quadrature: tr f(A) = n · E[zᵀ f(A) z] for a random unit vector z.

operator    shares memory and passes among the operands
problems    a statistic → the operand to multiply by, and its estimator
operand     the view → a better conditioned matrix, with `connectivity` and `weak_links`
hubs        a Laplacian → one with a narrower spectrum, for its density
few_probes  the first try on a large matrix, with the sampling error bounded by `margins`
schedule    otherwise, how many steps and how many probes, and when to deflate
estimator   quadrature rules → numbers for each probe, and their mean → an answer; its kinds are
            in `sums`, `poles`, `norms`, `eigencount`, `density` and `function`
ends        the eigenvalues at one end of the spectrum, which take no probes
preconditioned  the second try for an ill-conditioned log-det or inverse trace
running     those numbers → their mean over the rounds, with control variates
"""

from streamspec_operators._lanczos.operator import Lanczos

__all__ = ["Lanczos"]

"""Other tools' log-dets and the half-widths of their 95% intervals, by their defaults."""

import numpy as np
from scipy import sparse
from scipy.stats import norm


def by_imate(matrix: sparse.csr_array, seed: int) -> tuple[float, float]:
    import imate

    options = {"method": "slq", "seed": seed, "num_threads": 1, "return_info": True}
    value, info = imate.logdet(sparse.csr_matrix(matrix), **options)
    return float(value), float(info["error"]["absolute_error"])


def by_primate(matrix: sparse.csr_array, seed: int) -> tuple[float, float]:
    from primate.operators import MatrixFunction
    from primate.trace import hutch

    logarithm = MatrixFunction(sparse.csc_matrix(matrix), fun=np.log, orth=0)
    value, info = hutch(logarithm, seed=seed, full=True)
    # The margin of its own stopping rule, which it gives out only in a message.
    variance = np.ravel(info.estimator.cov.covariance())[0] / len(info.estimator)
    return float(value), float(norm.ppf(0.975) * np.sqrt(variance))


PEERS = {"imate": by_imate, "scikit-primate": by_primate}

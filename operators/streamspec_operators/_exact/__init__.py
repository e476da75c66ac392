"""Direct methods, whose intervals are for rounding alone.

operator    which route serves each statistic
dense       the whole matrix, and LAPACK
factored    a sparse Cholesky factor: log-dets, inverse traces, and shift-invert eigenvalues
shift_invert  the inverse on which those eigenvalues are sought, and where its pole lies
triangles   lists of neighbours, intersected
"""

from streamspec_operators._exact.operator import Exact

__all__ = ["Exact"]

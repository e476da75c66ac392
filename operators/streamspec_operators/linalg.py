"""Products and ridge regression by sparsification, for matrices in memory."""

from streamspec_operators._linalg.product import approximate_product
from streamspec_operators._linalg.ridge import ridge

__all__ = ["approximate_product", "ridge"]

"""Sparse matrices Ã with E Ã = A and a small ‖Ã - A‖₂ (Krishnan 2022, chapter 3).

norms      one pass → the norms of rows and columns, and the numerical sparsity
samplers   one pass → Ã, within a budget of entries
error      further passes → bounds on ‖A‖₂ and ‖Ã - A‖₂
operator   the search for a budget that meets a target error
"""

from streamspec_operators._sparsify.operator import EntrySparsifier, RowSparsifier

__all__ = ["EntrySparsifier", "RowSparsifier"]

"""The dense matrix in one pass, then LAPACK. The interval is for rounding alone."""

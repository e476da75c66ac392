from streamspec_operators._row_sampling.operator import RowSampling

__all__ = ["RowSampling"]

from streamspec_operators._multi_seed.operator import MultiSeed

__all__ = ["MultiSeed"]

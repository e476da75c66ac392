"""Rolling Schatten norms, log-determinants and spectral densities of streamed matrices."""

from streamspec._api import estimate, run
from streamspec._errors import InputError, StreamspecError
from streamspec._estimate import Estimate

__all__ = ["Estimate", "InputError", "StreamspecError", "estimate", "run"]

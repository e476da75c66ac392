"""Rolling Schatten norms, log-determinants and spectral densities of streamed matrices."""

from streamspec._api import compare, estimate, run, sparsify
from streamspec._errors import InputError, StreamspecError
from streamspec._estimate import Estimate
from streamspec._frame import to_frame
from streamspec._sparsify import Sparsifier
from streamspec._tracker import Tracker

__version__ = "0.2.0"
__all__ = [
    "Estimate",
    "InputError",
    "Sparsifier",
    "StreamspecError",
    "Tracker",
    "compare",
    "estimate",
    "run",
    "sparsify",
    "to_frame",
]

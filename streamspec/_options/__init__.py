"""The options of a job, declared once for the functions, the commands and the config file."""

from streamspec._options.checked import Options, default_stats
from streamspec._options.declaration import Scope
from streamspec._options.keywords import options_of, showing_options
from streamspec._options.table import TIME_UNITS, Destination, Method, Written, declared

__all__ = [
    "TIME_UNITS",
    "Destination",
    "Method",
    "Options",
    "Scope",
    "Written",
    "declared",
    "default_stats",
    "options_of",
    "showing_options",
]

"""The errors that users see. Each message gives the cause and the cure."""


class StreamspecError(Exception):
    """A failure while running. The command exits with status 1."""


class InputError(StreamspecError, ValueError):
    """A wrong call or unreadable input. The command exits with status 2."""
